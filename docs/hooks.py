"""What the site generates as it is built: the command's help, and formulas as MathML."""

import html
import re
import subprocess
import sys
from typing import Any

from latex2mathml.converter import convert
from typer.main import get_command

from jaxccsi.cli import app

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown: str, **_: Any) -> str:
    if "<!-- commands -->" not in markdown:
        return markdown
    sections = []
    for name in get_command(app).commands:
        text = subprocess.check_output([sys.executable, "-m", "jaxccsi", name, "--help"], text=True)
        sections.append(f"## {name}\n\n```text\n{text}```")
    return markdown.replace("<!-- commands -->", "\n\n".join(sections))


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the pages need no script from elsewhere."""

    def typeset(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(typeset, content)

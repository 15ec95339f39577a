"""The examples in a page of the manual."""

import re
import shlex


def blocks(page, language="(?:sh|python)"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def run(page, start):
    """Its commands, and then its Python. Commands that need the reader's own files are text."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    scripts = [["-m", *shlex.split(line, comments=True)] for line in lines]
    for arguments in [*scripts, ["-c", "\n".join(blocks(page, "python"))]]:
        process = start(*arguments, MPLBACKEND="agg")
        output = process.communicate()[0]
        assert process.returncode == 0, output

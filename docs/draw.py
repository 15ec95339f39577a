"""Draw the recipes' pictures again: ``python docs/draw.py [NAME ...]``."""

import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parent

for name in sys.argv[1:] or sorted(page.stem for page in DOCS.glob("recipes/*.md")):
    blocks = re.findall(
        r"```python\n(.*?)```", (DOCS / f"recipes/{name}.md").read_text(), re.DOTALL
    )
    subprocess.run([sys.executable, "-c", "\n".join(blocks)], cwd=DOCS / "figures", check=True)

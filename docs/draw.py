"""Draw the recipes' pictures again: ``python docs/draw.py [NAME ...]``."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent

for name in sys.argv[1:] or sorted(page.stem for page in DOCS.glob("recipes/*.md")):
    blocks = re.findall(
        r"```python\n(.*?)```", (DOCS / f"recipes/{name}.md").read_text(), re.DOTALL
    )
    with tempfile.TemporaryDirectory() as scratch:  # a recipe may write other files too
        subprocess.run([sys.executable, "-c", "\n".join(blocks)], cwd=scratch, check=True)
        shutil.copy(Path(scratch, f"recipe-{name}.png"), DOCS / "figures")

"""Runs the Python in the README and the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def code_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run_page(page):
    """Run a page's blocks in order, and return the names that they define."""
    names = {"__name__": "page"}
    for number, block in enumerate(code_of(page), 1):
        exec(compile(block, f"{page}, block {number}", "exec"), names)
    return names

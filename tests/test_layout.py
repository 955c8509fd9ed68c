"""The architecture that the manual describes."""

import ast

from pages import ROOT

PACKAGE = ROOT / "control_sac"
LAYERS = ["linalg", "lqg", "problem", "solvers", "results"]


def imports():
    """Each file, with the level and first name of everything that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield path, node.level, (node.module or node.names[0].name).split(".")[0]
            elif isinstance(node, ast.Import):
                yield from ((path, 0, alias.name.split(".")[0]) for alias in node.names)


def test_imports_point_down():
    for path, level, name in imports():
        if level == 2:
            assert name in ["_errors", *LAYERS[: LAYERS.index(path.parent.name)]], path


def test_one_file_speaks_to_slycot():
    assert {path.name for path, _, name in imports() if name == "slycot"} == {"slicot.py"}

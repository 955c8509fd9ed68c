"""The architecture that the manual describes."""

import ast
import inspect

from pages import ROOT

import control_sac as sac

PACKAGE = ROOT / "control_sac"
BOTTOM = ["_errors", "_types", "_arguments", "_indexes"]
LAYERS = [
    "files",
    "linalg",
    "model",
    "driver",
    "projection",
    "lqg",
    "hardware",
    "problem",
    "controllers",
    "optimize",
    "subsets",
    "plots",
    "results",
]
TOP = [
    "_warnings",
    "_calls",
    "_evaluators",
    "_designing",
    "_equipped",
    "analysis",
    "configure",
    "tradeoff",
    "selection",
    "tuning",
    "_matlab_steps",
    "matlab",
]


def nodes(folder=""):
    for path in (PACKAGE / folder).rglob("*.py"):
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports(folder=""):
    """Each file, with the level and dotted name of everything that it imports."""
    for path, node in nodes(folder):
        if isinstance(node, ast.ImportFrom):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ((path, node.level, name) for name in names)
        elif isinstance(node, ast.Import):
            yield from ((path, 0, alias.name) for alias in node.names)


def imported_by(folder):
    return {name for _, level, name in imports(folder) if level == 2}


def test_imports_point_down():
    order = [*BOTTOM, *LAYERS, *TOP, "__init__"]
    for path, level, name in imports():
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        assert level or name.split(".")[0] != "control_sac", path
        if level == len(parts):
            assert name.split(".")[0] in order[: order.index(parts[0])], (path, name)


def test_one_file_speaks_to_slycot():
    assert {path.name for path, _, name in imports() if name.startswith("slycot")} == {"slicot.py"}


def test_the_model_needs_only_linear_algebra():
    assert {name.split(".")[0] for name in imported_by("model")} <= {*BOTTOM, "files", "linalg"}


def test_hardware_knows_no_plant():
    assert {name.split(".")[0] for name in imported_by("hardware")} <= {*BOTTOM, "files", "linalg"}


def test_the_searches_see_the_plant_only_through_their_interfaces():
    allowed = {"lqg.interface"}
    allowed |= {"problem.design", "problem.placement", "problem.diagnosis"}
    matrices = {"model", "plant", "poles", "columns", "A", "E", "Q", "R", "N", "P", "K"}
    for folder in ("optimize", "subsets"):
        upper = {name for name in imported_by(folder) if name.startswith(("lqg", "problem"))}
        assert upper <= allowed
        used = {node.attr for _, node in nodes(folder) if isinstance(node, ast.Attribute)}
        assert not used & matrices


def test_public_functions_are_typed_and_documented_in_full():
    public = [getattr(sac, name) for name in sac.__all__]
    public += [getattr(sac.matlab, name) for name in sac.matlab.__all__]
    for function in filter(inspect.isfunction, public):
        for name, parameter in inspect.signature(function).parameters.items():
            assert str(parameter.annotation) not in ("typing.Any", str(parameter.empty)), name
            assert name in function.__doc__, (function, name)
        for section in ("Parameters", "Returns", "Raises", "Examples"):
            assert f"{section}\n" in function.__doc__, (function, section)


def test_signatures_are_short_enough_to_read():
    """If one is not, its module needs `from __future__ import annotations`."""
    public = [getattr(module, name) for module in (sac, sac.matlab) for name in module.__all__]
    public = [item for item in public if BaseException not in getattr(item, "__mro__", ())]
    for kind in list(filter(inspect.isclass, public)):
        methods = inspect.getmembers(kind, inspect.isfunction)
        public += [method for name, method in methods if not name.startswith("_")]
    for item in filter(callable, public):
        signature = inspect.signature(item)
        assert len(str(signature)) < 100 + 60 * len(signature.parameters), item

"""The examples, the README and the manual stay true to the code."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest
from pages import ROOT, code_of, run_page

import control_sac as sac

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.name != "paper.py")


# A page's own loadmat cannot pass the option that SciPy 1.18 asks for, which 1.13 refuses.
@pytest.mark.filterwarnings("ignore:The default value for `spmatrix`:DeprecationWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page) and "harold" not in page])
def test_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = (sac.LQGDesign, sac.LQGSelection, sac.LQGTradeoff)
    assert any(isinstance(value, results) for value in run_page(page).values())


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_ends_in_a_picture(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.setattr(
        sys, "argv", [example.name] + ["--quick"] * (example.stem in ("paper_figures", "wake_flow"))
    )
    runpy.run_path(str(example), run_name="__main__")
    assert plt.imread(tmp_path / f"{example.stem}.png").std() > 0.05


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.rst").read_text()
    assert [name for name in sac.__all__ if not re.search(rf"\b{name}\b", reference)] == []


def test_the_tests_and_files_that_the_manual_names_exist():
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").glob("test_*.py"))
    text = "".join((ROOT / page).read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
    files = re.findall(r"`([\w/]+\.py)`", text)
    assert [
        name
        for name in files
        if not any((ROOT / top / name).exists() for top in (".", "control_sac"))
    ] == []


def test_the_readme_opens_with_the_example_that_its_first_command_runs():
    script = re.search(r"examples/\w+\.py", (ROOT / "README.md").read_text(encoding="utf-8"))[0]
    assert (ROOT / script).read_text().split()[-60:] == code_of("README.md")[0].split()[-60:]

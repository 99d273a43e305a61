"""The notebooks and the manual's programs run, and the manual agrees with the code."""

import ast
import importlib.util
import inspect
import json
import re
import runpy
from math import pi, sin
from pathlib import Path

import nbclient
import nbformat
import pytest

import fem_convect

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The programs of these pages refine their meshes, or solve whole benchmarks.
LONG_PAGES = ("first-model", "other-methods", "results")


def name_of(page):
    return str(page.relative_to(ROOT).with_suffix("")).removeprefix("docs/")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.long
def test_a_notebook_runs_and_shows_a_picture(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (folder := tmp_path / "notebooks").mkdir()
    resources = {"metadata": {"path": folder}}
    nbclient.NotebookClient(notebook, timeout=600, resources=resources).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)


# What the text beside a program promises: a result folder, a key of its summary, and the theory.
PROMISED = {
    "first-model": [("braked-onset", "critical_value", 4 * pi**2 * (2 * pi**2 + 10))],
    "own-physics": [
        ("feedback", "heat_flux_top", 2**0.5 / sin(2**0.5)),
        ("critical-friction", "critical_value", 1000 / (4 * pi**2) - 2 * pi**2),
        ("warmth", "upper_warmth", 0.25),
    ],
}


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * (page.stem in LONG_PAGES))
        for page in PAGES
        if blocks(page, "python")
    ],
    ids=name_of,
)
def test_the_python_of_a_page_runs_in_order_and_gives_what_it_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    for folder, key, exact in PROMISED.get(page.stem, ()):
        summary = json.loads(Path("results", folder, "summary.json").read_text("utf-8"))
        assert (summary | summary.get("diagnostics", {}))[key] == pytest.approx(exact, rel=2e-3)


def test_the_settings_page_is_that_of_the_schema():
    page = runpy.run_path(str(ROOT / "docs/make_settings.py"))["page"]()
    assert (ROOT / "docs/settings.md").read_text("utf-8") == page


def test_the_python_reference_has_every_public_name():
    text = (ROOT / "docs/python.md").read_text("utf-8")
    names = list(fem_convect.__all__)
    for each in (fem_convect.Case, fem_convect.Simulation, fem_convect.Result):
        names += [name for name, _ in inspect.getmembers(each) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`{name}[`(]", text)] == []


def test_the_index_lists_every_page():
    index = (ROOT / "docs/README.md").read_text("utf-8")
    assert [p.name for p in PAGES if p.name != "README.md" and f"({p.name})" not in index] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere_and_case_files_load(page, tmp_path):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target
    for target, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", text):
        assert anchor in anchors(page.parent / target if target else page), f"{target}#{anchor}"
    for block in blocks(page, "toml"):
        if "file = " not in block:
            (path := tmp_path / "case.toml").write_text(block, "utf-8")
            assert fem_convect.load(path).to_toml()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_paths_that_a_page_names_exist(page):
    """A path is from the top of the checkout, or from the package's folder."""
    homes = (ROOT, ROOT / "fem_convect")
    folders = {p.name for home in homes for p in home.iterdir() if p.is_dir()} - {"results"}
    paths = re.findall(
        r"(?<![\w/.(-])(\w+)(/[\w/.-]*\.\w+|/(?:\w+/)*(?=`))", page.read_text("utf-8")
    )
    named = [first + rest for first, rest in paths if first in folders or rest.endswith(".py")]
    assert [path for path in named if not any((home / path).exists() for home in homes)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("benchmarks/*.py")), ids=lambda path: path.stem)
def test_what_a_benchmark_imports_from_the_package_exists(path):
    """The benchmarks take too long to run here, and use names that are not public."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fem_convect"):
            module = importlib.import_module(node.module)
            for each in node.names:
                assert hasattr(module, each.name) or importlib.util.find_spec(
                    f"{node.module}.{each.name}"
                ), f"{node.module}.{each.name}"

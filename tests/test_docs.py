import ast
import doctest
import graphlib
import importlib
import re
from pathlib import Path

import pytest

from docs import make_reference
from jaxcov import Status

pytestmark = pytest.mark.usefixtures("padded_alike")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "jaxcov").rglob("*.py"))
LAYERS = [
    "_status",
    "_storage",
    "_runtime",
    "_numerics",
    "_operator",
    "_solvers",
    "_models",
    "_fits",
    "_estimators",
]


def read(path):
    return path.read_text(encoding="utf-8")


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=lambda page: page.name)
def test_the_snippets_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), namespace)


@pytest.mark.parametrize("source", [s for s in SOURCES if ">>>" in read(s)], ids=lambda s: s.stem)
def test_the_docstring_examples_hold(source):
    module = importlib.import_module(".".join(source.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted > failed == 0


def test_every_link_leads_to_a_file():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", read(p))]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_reference_is_current():
    assert read(make_reference.PAGE) == make_reference.reference()


def test_every_finding_is_documented():
    page = read(ROOT / "docs" / "status.md")
    assert [finding for finding in type(Status.OK) if f"`{finding.name}`" not in page] == []


def test_the_core_imports_only_from_the_layers_below():
    def level(name):
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    for source in SOURCES:
        own = level(source.relative_to(ROOT / "jaxcov").with_suffix("").parts[0])
        for node in ast.walk(ast.parse(read(source))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxcov":
                assert level([*node.module.split("."), ""][1]) <= own, (source, node.module)


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): source
        for source in SOURCES
    }

    def imported(source):
        """At any depth, so an import inside a function counts too."""
        for node in ast.walk(ast.parse(read(source))):
            if isinstance(node, ast.ImportFrom) and node.module in modules:
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in modules else node.module for name in inner)

    order = graphlib.TopologicalSorter({name: {*imported(s)} for name, s in modules.items()})
    assert len(list(order.static_order())) == len(SOURCES)

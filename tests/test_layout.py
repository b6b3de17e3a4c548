"""The architecture that docs/contributing.md draws."""

import ast
import graphlib
import re

import diffxi
from tests.support import ROOT

PACKAGE = ROOT / "diffxi"


def rows():
    """Each module's row in the page's table, from the top."""
    text = (ROOT / "docs/contributing.md").read_text().split("## Architecture")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_module_imports_only_from_rows_above_it():
    row = rows()
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        targets = {name.split(".")[1] for name in imported(path) if name.startswith("diffxi.")}
        against = {name for name in targets - {own} if row[name] >= row[own]}
        assert not against, f"{path} imports {against}"


def test_no_files_import_each_other_in_a_circle():
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {
        name: {each if each in paths else each.rpartition(".")[0] for each in imported(path)}
        for name, path in paths.items()
    }
    graphlib.TopologicalSorter(graph).prepare()  # which raises, and names the circle


def test_every_public_name_exists():
    assert all(getattr(diffxi, name) is not None for name in diffxi.__all__)

"""Data flows one way: each folder imports only those that docs/architecture.md allows it."""

import ast
import re
from pathlib import Path

import pytest

import pymc_vbdiag

PACKAGE = Path(pymc_vbdiag.__file__).parent
ALLOWED = {
    "core": set(),
    "native": {"core"},
    "numerics": {"core", "native"},
    "methods": {"core", "numerics"},
    "refine": {"core", "native", "numerics", "methods", "arviz_compat"},
    "parallel": {"core"},
    "rows": {"core"},
    "bridge": {"core", "native", "rows", "arviz_compat", "pymc", "pytensor"},
    "result": {"core", "arviz_compat"},
    "report": {"core", "result", "diagnosis", "arviz_compat", "version"},
    "plots": {"core", "result", "options", "arviz_compat"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
            top, _, rest = name.partition(".")
            if top in ("pymc_vbdiag", "pymc", "pytensor"):
                yield rest.partition(".")[0] if top == "pymc_vbdiag" else top


@pytest.mark.parametrize("folder", ALLOWED)
def test_a_folder_keeps_to_its_layer(folder):
    found = {name for path in (PACKAGE / folder).rglob("*.py") for name in imports(path)}
    assert found - {folder} <= ALLOWED[folder]


def test_every_folder_has_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ALLOWED)


def test_no_attribute_of_an_op_and_no_private_one_has_a_default():
    """If a library renamed it, the default would take its place in silence."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "getattr" and node.args[2:]:
                owner, name, _ = map(ast.unparse, node.args)
                assert not re.search(r"\bop$", owner) and not re.match(r"'_[a-z]", name), path

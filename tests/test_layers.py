"""The package's design: which part may import which, no cycle, and no function beyond following."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_vbdiag

PACKAGE = Path(pymc_vbdiag.__file__).parent
# From the ground up, as docs/architecture.md draws them. A part may import any that it names, and
# all that those may.
BENEATH = {
    "core": [],
    "jit": [],
    "rows": ["core"],
    "numerics": ["core", "jit"],
    "sample": ["core"],
    "laplace": ["numerics"],
    "methods": ["laplace"],
    "maps": ["methods", "sample"],
    "modes": ["methods", "sample"],
    "probes": ["maps", "modes"],
    "judge": ["probes"],
    "samplers": ["judge"],
    "engine": ["samplers", "rows"],
    "comparison": ["engine"],
    "result": ["core"],
    "report": ["comparison", "result"],
    "plots": ["result"],
    "bridge.model": ["core", "jit"],
    "bridge.wrappers": ["bridge.model"],
    "bridge.density": ["bridge.wrappers", "numerics"],
    "bridge.rows": ["bridge.density", "rows"],
    "bridge.compiled": ["bridge.rows"],
    "bridge.fits": ["bridge.compiled"],
    "api": ["bridge.fits", "report"],
    "page": ["api", "plots"],
    "": ["page"],
}
MAY_IMPORT_PYMC = ("api", "bridge", "jit.lowering")
MAX_BRANCHES = 15


def name_of(path):
    return (
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        .removesuffix("__init__")
        .strip(".")
    )


TREES = {name_of(path): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def imported(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(module):
    for name in imported(module):
        if (inner := name.removeprefix("pymc_vbdiag.")) != name:
            yield inner if inner in TREES else inner.rpartition(".")[0]


def part_of(module):
    return next(part for part in BENEATH if f"{module}.".startswith(f"{part}."))


def allowed(part):
    return {part}.union(*map(allowed, BENEATH[part]))


@pytest.mark.parametrize("folder", sorted({module.partition(".")[0] for module in TREES}))
def test_every_file_keeps_to_its_layer(folder):
    for module in TREES.keys() - {"bridge"}:
        if module.partition(".")[0] == folder:
            assert set(map(part_of, own_imports(module))) <= allowed(part_of(module)), module


def test_only_the_bridge_and_the_lowering_know_pymc():
    for module in TREES:
        libraries = {name.partition(".")[0] for name in imported(module)} & {"pymc", "pytensor"}
        assert not libraries or module.startswith(MAY_IMPORT_PYMC), module


def test_the_imports_have_no_cycle():
    order = TopologicalSorter({module: set(own_imports(module)) for module in TREES}).static_order()
    assert set(order) == set(TREES)


def test_only_the_verdict_defines_what_is_reliable():
    def defines(node):
        is_property = isinstance(node, ast.FunctionDef) and node.name == "reliable"
        return is_property and not isinstance(node.body[-1].value, ast.Attribute)

    assert [k for k, tree in TREES.items() if any(map(defines, ast.walk(tree)))] == [
        "judge.verdicts"
    ]


def branches(node):
    if isinstance(node, ast.BoolOp):
        return len(node.values) - 1
    if isinstance(node, ast.comprehension):
        return 1 + len(node.ifs)
    return int(isinstance(node, ast.If | ast.IfExp | ast.For | ast.While | ast.ExceptHandler))


def test_no_function_has_more_branches_than_a_reader_can_follow():
    counts = {
        f"{module}.{node.name}": sum(map(branches, ast.walk(node)))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
    }
    assert not {name: count for name, count in counts.items() if count > MAX_BRANCHES}


def test_no_attribute_of_an_op_and_no_private_one_has_a_default():
    """If a library renamed it, the default would take its place in silence."""
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "getattr" and node.args[2:]:
                owner, name, _ = map(ast.unparse, node.args)
                assert not re.search(r"\bop$", owner) and not re.match(r"'_[a-z]", name), module

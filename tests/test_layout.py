"""Imports point one way, and the reproduction needs nothing but the public API."""

import ast
from pathlib import Path

import pytest

import jaxccsi as cs

PACKAGE = Path(cs.__file__).parent
LAYERS = [
    "errors version limits host precision shapes geometry measurements phantoms",
    "operators",
    "problem result",
    "cost terms",
    "forward",
    "solvers stages",
    "checks io",
    "plotting inversion optimization",
    "reproduce",
    "cli __init__ __main__",
]
LEVEL = {name: level for level, layer in enumerate(LAYERS) for name in layer.split()}


def imported(nodes):
    """The parts of the package that these statements import."""
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxccsi"):
            yield from node.module.split(".")[1:2] or (alias.name for alias in node.names)


@pytest.mark.parametrize("part", LEVEL)
def test_a_layer_imports_only_earlier_ones(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.py")]
    assert files
    names = {name for file in files for name in imported(ast.parse(file.read_text()).body)}
    assert [name for name in names if LEVEL[name] > LEVEL[part]] == []


def test_the_reproduction_uses_only_public_names():
    sources = [file.read_text() for file in PACKAGE.glob("reproduce/*.py")]
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    assert set(imported(nodes)) == {"reproduce"}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "cs"}
    assert "invert" in used
    assert used <= set(cs.__all__)

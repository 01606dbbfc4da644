"""Imports point one way, from the edges of the package to its numerics."""

import ast
from pathlib import Path

import pytest

import bvarjax

ROOT = Path(bvarjax.__file__).parent
BASE = {"errors", "runtime", "hyper", "spec"}
MAY_IMPORT = {
    "errors": set(),
    "runtime": {"errors"},
    "hyper": {"errors"},
    "spec": {"errors", "hyper"},
    "numerics": set(),
    "data": {"errors"},
    "models": BASE | {"numerics", "data"},
    "analysis": BASE | {"numerics", "data", "models"},
    "inference": BASE | {"numerics", "data", "models"},
    "results": BASE | {"numerics", "data", "models", "inference", "analysis", "codec", "identify"},
}


def imported(path):
    """The top-level parts of the package that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [f"{prefix}{alias.name}.".split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "bvarjax")


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_beneath_it(layer):
    files = [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]
    assert files
    for path in files:
        assert set(imported(path)) <= MAY_IMPORT[layer] | {layer}, path

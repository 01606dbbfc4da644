"""Imports point one way, from the edges of the package to its core, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import bvarjax

ROOT = Path(bvarjax.__file__).parent
LAYERS = [
    {"core"},
    {"numerics", "statespace", "data", "datasets"},
    {"inference"},
    {"priors", "volatility", "tails", "drift"},
    {"analysis", "identify", "parts"},
    {"models"},
    {"results", "pure"},
    {"backtesting", "batch", "verbs"},
    {"cli"},
]
LEVELS = {folder: level for level, folders in enumerate(LAYERS) for folder in folders}
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(module):
    """The package's modules that one imports, anywhere in it: in functions and for type checking too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [name if name in MODULES else node.module for name in names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name in MODULES)


def folder(module):
    return f"{module}.".split(".")[1]


IMPORTS = {module: set(imported(module)) for module in MODULES}


def test_a_folder_imports_none_above_it():
    assert {folder(module) for module in MODULES} - LEVELS.keys() == {"", "__main__"}
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if folder(module) in LEVELS and LEVELS.get(folder(other), len(LAYERS)) > LEVELS[folder(module)]
    ]
    assert not upward


@pytest.mark.parametrize("unit", [str, folder], ids=["modules", "folders"])
def test_there_is_no_circle(unit):
    graph = {}
    for module, others in IMPORTS.items():
        graph.setdefault(unit(module), set()).update({unit(other) for other in others} - {unit(module)})
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_folders_of_the_models_form_no_circle_and_the_assembler_knows_no_family():
    def family(module):
        return f"{module}..".split(".")[2] if folder(module) == "models" else None

    graph = {}
    for module, others in IMPORTS.items():
        if family(module):
            graph.setdefault(family(module), set()).update(set(map(family, others)) - {family(module), None, ""})
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) and not graph["var"]

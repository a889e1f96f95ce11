"""Imports point down the list of rooms in docs/architecture.md, and never go round in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import rcdh_keras as rk
from tests import samples

PACKAGE = Path(rk.__file__).parent
FLOORS = [
    "__main__ cli app demo",
    "library",
    "workers",
    "experiments",
    "training",
    "serving",
    "evaluation",
    "models",
    "methods backbones",
    "layers losses metrics",
    "catalogue",
    "data search",
    "cache codes cores errors memory outputs storage progress quiet _version _registration",
]
DEPTH = {room: depth for depth, floor in enumerate(FLOORS) for room in floor.split()}
FILES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
    if file != PACKAGE / "__init__.py"
}


def imports_of(file):
    """Those inside functions too. The top package is "", since its names come from every room."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            inside = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [n if n.partition(".")[2] in FILES else node.module for n in inside]
        else:
            continue
        yield from (n.partition(".")[2] for n in names if n.partition(".")[0] == "rcdh_keras")


IMPORTS = {name: set(imports_of(file)) for name, file in FILES.items()}


def depth(module):
    return DEPTH[module.partition(".")[0]] if module else 0


def test_imports_point_down():
    upward = [
        f"{name} imports {other or 'rcdh_keras'}"
        for name, others in IMPORTS.items()
        for other in others
        if depth(other) < depth(name)
    ]
    assert not upward and "models.network" in IMPORTS["serving.export"]


def test_no_files_import_each_other():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= FILES.keys()


def test_the_package_uses_none_of_its_former_paths():
    assert set().union(*IMPORTS.values()) - FILES.keys() == {""}


def test_the_manual_shows_every_room():
    page = (PACKAGE.parent / "docs/architecture.md").read_text()
    folders = [folder.name for folder in PACKAGE.glob("[a-z]*/")]
    places = {folder: page.index(f"`{folder}/`") for folder in folders if folder in DEPTH}
    depths = [DEPTH[folder] for folder in sorted(places, key=places.get)]
    assert depths == sorted(depths)


@pytest.mark.parametrize("name", ["open_index", "evaluate", "Library", "methods.names()"])
def test_searching_and_scoring_need_no_tensorflow(name):
    code = f"import sys, rcdh_keras as rk; rk.{name}; print('tensorflow' in sys.modules)"
    assert samples.python("-c", code).stdout == "False\n"

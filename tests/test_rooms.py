"""What imports what. `make lint` checks the order of the rooms."""

import graphlib

import grimp
import pytest

from tests import samples


@pytest.mark.parametrize("name", ["open_index", "evaluate", "Library", "methods.names()"])
def test_searching_and_scoring_need_no_tensorflow(name):
    code = f"import sys, rcdh_keras as rk; rk.{name}; print('tensorflow' in sys.modules)"
    assert samples.python("-c", code).stdout == "False\n"


def test_no_files_import_each_other():
    graph = grimp.build_graph("rcdh_keras", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules

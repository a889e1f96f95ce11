"""Every public import path of every release leads to something that takes the same arguments."""

import ast
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras import _moved
from tests import samples
from tests.releases.released_code import RELEASES, unpack

# In the first two releases, the inner paths counted as public too.
PUBLIC = {f"rcdh_keras{room}" for room in ("", ".data", ".layers", ".losses", ".methods")}


def public_names(tree, is_package):
    """Each with its definition, if it is a function or a class."""
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name, node
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in getattr(node, "targets", None) or [node.target]:
                yield from ((n.id, None) for n in ast.walk(target) if isinstance(n, ast.Name))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("rcdh_keras"):
            yield from ((a.name, None) for a in node.names if is_package or a.asname == a.name)


def faults(path, definition, found):
    if isinstance(definition, ast.ClassDef) and inspect.isclass(found):
        for node in definition.body:
            if isinstance(node, ast.FunctionDef) and (
                node.name[0] != "_" or node.name == "__init__"
            ):
                if hasattr(found, node.name):
                    yield from faults(f"{path}.{node.name}", node, getattr(found, node.name))
                else:
                    yield f"{path}.{node.name} is gone"
    elif isinstance(definition, ast.FunctionDef) and (
        inspect.isfunction(found) or inspect.ismethod(found)
    ):
        then = [a.arg for a in definition.args.args if a.arg not in ("self", "cls")]
        now = [name for name in inspect.signature(found).parameters if name not in ("self", "cls")]
        if now[: len(then)] != then or any(a.arg not in now for a in definition.args.kwonlyargs):
            yield f"{path} took {then}, and now takes {now}"


@pytest.mark.parametrize("release", RELEASES)
def test_every_public_name_is_still_there(release, tmp_path):
    found = []
    for file in unpack(release, tmp_path).glob("rcdh_keras/**/*.py"):
        if file.stem[0] == "_" and file.stem != "__init__":
            continue
        path = ".".join(file.relative_to(tmp_path).with_suffix("").parts).removesuffix(".__init__")
        if release not in RELEASES[:2] and path not in PUBLIC:
            continue
        module = importlib.import_module(path)
        for name, definition in public_names(ast.parse(file.read_text()), file.stem == "__init__"):
            if name[0] != "_" and not hasattr(module, name):
                found.append(f"{path}.{name} is gone")
            elif name[0] != "_" and release != RELEASES[0]:  # The second changed some inner ones.
                found += faults(f"{path}.{name}", definition, getattr(module, name))
    assert not found, "\n".join(found)


def test_an_old_path_gives_the_very_module_in_any_form_of_import():
    program = """if True:
        import rcdh_keras.serving.indexing as old, rcdh_keras.baselines.ksh, rcdh_keras as rk, sys
        from rcdh_keras.training import benchmark
        from rcdh_keras.library import indexing
        from rcdh_keras.experiments.baselines import ksh
        assert old is indexing is rk.serving.indexing and rk.baselines.KSH is ksh.KSH
        assert sys.modules["rcdh_keras.baselines.ksh"] is ksh and "tensorflow" not in sys.modules
        print(benchmark.__name__, old.__spec__.name)
    """
    printed = samples.python("-c", program).stdout
    assert printed == "rcdh_keras.experiments.benchmark rcdh_keras.library.indexing\n"


def test_no_room_holds_a_stub():
    folder = rk.__path__[0]
    modules = [old for old, new in _moved.MOVED.items() if ":" not in (new or "")]
    assert not [old for old in modules if Path(folder, *old.split(".")).with_suffix(".py").exists()]


def test_records_of_settings_still_make_their_parts():
    from rcdh_keras.models import methods, objective, projections, schemes

    x, y = samples.feature_set()
    settings = methods.resolve("c-rcdh", 16, gamma=8)
    assert isinstance(settings, methods.Method) and (settings.gamma, settings.margin) == (8, 0.5)
    assert settings.for_data(1600, 6)["batch_size"] == 100 and methods.Method("lsh").closed_form
    terms = objective.Objective(settings, 16, 6)([objective.HeadOutput(x[:, :16], x)], y)
    assert list(terms) == ["rank", "classification", "clustering", "quantization"]
    assert len(schemes.scheme_for(methods.LabelFirst(), 16, 6, None).heads) == 3
    model = rk.HashingModel(None, 16, 6, "cca-itq")
    model.solve(x, y)
    fitted = projections.fit_projection("cca-itq", x, y, 16, 0)
    np.testing.assert_allclose(model.heads[0].kernel, fitted[0], atol=1e-6)


def test_the_writers_of_single_codes_store_what_a_library_does(label_encoder, photos, tmp_path):
    from rcdh_keras.serving.index_writer import Coded, IndexWriter, codes_from_tags

    from rcdh_keras.library.entries import put

    some = photos.subset(slice(2))
    (batch,) = label_encoder.outputs(some)
    coded = [Coded.of(batch.outputs, row, "all") for row in range(2)]
    index, files = (
        rk.open_index(tmp_path / "index", label_encoder.bits),
        [(p, "") for p in some.paths],
    )
    writer = IndexWriter(index, label_encoder, some, files)
    writer.put(0, coded[0])
    writer.commit()
    put(index, lambda: label_encoder, some.ids[1], some.labels_of(1), None, coded[1])
    due, predictions = label_encoder.encode(some, "all").code, [one.prediction for one in coded]
    np.testing.assert_equal([entry.code for entry in index.get(some.ids)], due)
    np.testing.assert_equal(codes_from_tags(label_encoder, predictions, lambda: some.labels), due)


@pytest.mark.parametrize(
    ("name", "arguments", "due"),
    [
        ("byte_values", (b"abc", 1, 3), [98, 99, 0]),
        ("byte_values", (b"abc", 9, 2), [0, 0]),
        ("number", (b"a\x01\x00\x00\xff", 1, 4), 0xFF000001),
        ("number", (b"a\x01\x02", 1, 2, True), 0x0102),
        ("has_text", (b"abc", 1, b"bc"), True),
        ("has_text", (b"abc", 9, b" "), False),
        ("exif_orientation", (b"",), 1),
        ("exif_orientation", (b"II*\x00", 5), 5),
        ("xmp_orientation", (b"",), 1),
    ],
)
def test_the_readers_of_headers_answer_as_released(name, arguments, due):
    from rcdh_keras.data import headers

    assert getattr(headers, name)(*arguments).numpy().tolist() == due

"""A new part takes one file and one line, as docs/architecture.md says."""

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras import backbones
from rcdh_keras.backbones import records
from rcdh_keras.backbones.hub_files import WeightsSource
from rcdh_keras.data import readers
from rcdh_keras.data.readers import formats
from rcdh_keras.encoding import opening, runtimes

RUNTIME = """
import numpy as np
import xxhash

from rcdh_keras.encoding.encoder import Encoder, Runtime


class Checksums(Runtime):
    def run(self, signature, rows):
        codes = np.array([[*xxhash.xxh64_digest(file)] for file in rows], np.uint8)
        return {"code": codes, "query_code": codes}


def open_address(address):
    if address == "checksums://":
        return Encoder(runtime=Checksums(), id="checksums", bits=64, location=address)
"""
BACKBONE = """
import keras


def with_weights(record, weights, size):
    pooling = keras.layers.GlobalAveragePooling2D()
    return keras.Sequential([keras.Input((size, size, 3)), pooling])
"""
READER = """
from rcdh_keras.data.readers.source import Tagging


def recognises(source):
    return source.path.suffix == ".arrows"


def read(source):
    pairs = (line.split(" -> ") for line in source.lines())
    return Tagging.from_lists(source.path.parent, [(photo, [label]) for photo, label in pairs])
"""


@pytest.fixture
def add_file(tmp_path, monkeypatch):
    def add_file(package, name, code):
        (tmp_path / name).write_text(code)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])

    return add_file


def test_a_new_backbone_gives_features(add_file, monkeypatch):
    add_file(backbones, "mean_colour.py", BACKBONE)
    line = records.Record("mean_colour", "mean_colour", WeightsSource(""), image_size=8)
    monkeypatch.setattr(records, "RECORDS", (*records.RECORDS, line))
    features = rk.backbone("mean_colour")(np.full((1, 8, 8, 3), 7.0))
    assert np.asarray(features).tolist() == [[7, 7, 7]]


def test_a_new_label_format_is_recognised(add_file, tmp_path, monkeypatch):
    add_file(readers, "arrows.py", READER)
    monkeypatch.setattr(formats, "_OF_FILES", {"arrows": "arrows"} | formats._OF_FILES)
    monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, "arrows"))  # Made from that table.
    (tmp_path / "a.arrows").write_text("a.jpg -> cat\nb.jpg -> dog\n")
    photos = rk.data.load(tmp_path / "a.arrows")
    assert (photos.ids, photos.labels_of(1)) == (["a.jpg", "b.jpg"], ["dog"])


def test_a_new_runtime_indexes_and_searches(add_file, plain_folder, tmp_path, monkeypatch):
    add_file(runtimes, "checksums.py", RUNTIME)
    monkeypatch.setattr(opening, "RUNTIMES", ("checksums", *opening.RUNTIMES))
    rk.Library(tmp_path / "index", "checksums://").add(plain_folder)
    (found,) = rk.Library(tmp_path / "index").search(plain_folder / "007.jpg", k=1)
    assert (found["id"], found["distance"]) == ("007.jpg", 0)

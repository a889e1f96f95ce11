"""The path without TensorFlow gives what the SavedModel gives."""

import json
import shutil
import struct
import zlib

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.backbones.litert import lite_conversion
from rcdh_keras.backbones.litert.lite_network import LiteBackbone
from rcdh_keras.data.decoding import photo_files, pixels
from rcdh_keras.data.decoding.images import decode_batch
from rcdh_keras.encoding.runtimes import saved_model
from rcdh_keras.encoding.runtimes.litert import LiteRT
from rcdh_keras.errors import PhotoError
from rcdh_keras.models import features
from tests import samples
from tests.data import test_deep_and_turned as deep
from tests.data.test_images import CLEAR, CONVERTED, GREY, NATIVE, PHOTO, PIXELS, oriented
from tests.samples import encoded

WORDS = np.dstack(
    [PIXELS.astype(np.uint16) << 4, np.asarray(CLEAR)[..., 3].astype(np.uint16) * 200]
)
CMYK = encoded(PHOTO.convert("CMYK"), "JPEG")


def with_clear_colour(png, colour):
    chunk = b"tRNS" + struct.pack(f">{len(colour)}H", *colour)
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return png[:33] + framed + png[33:]


FORMS = {
    **NATIVE,
    **CONVERTED,
    **deep.TURNED,
    **{
        f"{bits}-bit {kind}": deep.deep(bits, kind) for bits in (10, 16) for kind in ("PNG", "TIFF")
    },
    **{
        f"12-bit, channels {kept}": tf.io.encode_png(WORDS[..., kept]).numpy()
        for kept in ([0, 3], [0, 1, 2], [0, 1, 2, 3])
    },
    "12-bit, a clear colour": with_clear_colour(
        tf.io.encode_png(WORDS[..., :3]).numpy(), [4080] * 3
    ),
    "12-bit, a clear grey": with_clear_colour(deep.deep(12), [16]),
    "float": encoded(Image.fromarray(GREY / np.float32(255)), "TIFF"),
    "1-bit": encoded(Image.fromarray(GREY > 99), "PNG"),
    "grey, a clear level": encoded(Image.fromarray(GREY), "PNG", transparency=16),
    "grey and alpha": encoded(CLEAR.convert("LA"), "PNG"),
    **{f"turned {n}{end}": oriented(n, "JPEG", end) for n in range(10) for end in "<>"},
    **{
        f"jpeg of {side}": encoded(PHOTO.resize((side + 33, side)), "JPEG") for side in (1, 65, 300)
    },
    "progressive": encoded(PHOTO, "JPEG", progressive=True),
    "grey jpeg": encoded(Image.fromarray(GREY), "JPEG"),
    "cmyk": CMYK,
    "cmyk, not Adobe's": CMYK.replace(b"Adobe", b"Other"),
    "broken exif": encoded(PHOTO, "JPEG", exif=b"Exif\0\0II*\0\xff\xff\xff\xff"),
    "lossy webp": encoded(CLEAR, "WEBP"),
    "avif": oriented(6, "AVIF"),
}


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_form_decodes_as_in_the_graph(version):
    files = list(map(photo_files.prepare, FORMS.values()))
    for name, file, expected in zip(FORMS, files, decode_batch(files, 32, version), strict=True):
        off = np.abs(pixels.decode(file, 32, version) - expected)
        assert off.max() <= 1 and off.mean() < 0.02, name  # A half may round either way.


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
def test_every_form_gets_the_saved_models_bits(label_export, label_encoder):
    files = list(map(photo_files.prepare, FORMS.values()))
    ours, theirs = label_encoder.run(files), saved_model.of_export(label_export).run(files)
    assert isinstance(label_encoder.runtime, LiteRT) and ours.keys() == theirs.keys()
    for name in ("code", "query_code", "look_code"):
        assert np.mean(np.unpackbits(ours[name] ^ theirs[name])) <= 0.001


@pytest.mark.parametrize("file", [b"", b"<html>", CMYK[:-100], NATIVE["rgb.png"][:-17] + bytes(17)])
def test_broken_files_are_refused(file, encoder):
    with pytest.raises(PhotoError):
        encoder.run([file])


def test_local_commands_load_neither_tensorflow_nor_numba(label_export, labels_file, tmp_path):
    first, second = (labels_file.with_name(f"00{number}.jpg") for number in (1, 2))
    for command in (
        ["index", label_export, labels_file, "--out", tmp_path],
        ["search", tmp_path, first, second, "--look", 1, "--json"],
    ):
        done = samples.python("-X", "importtime", "-m", "rcdh_keras", *command)
        imported = {
            line.rpartition("| ")[2].strip().split(".")[0] for line in done.stderr.splitlines()
        }
        assert imported & {"ai_edge_litert", "tensorflow", "keras", "numba"} == {"ai_edge_litert"}
        said = [line for line in done.stderr.splitlines() if not line.startswith("import time")]
        assert [line[:10] for line in said] == ["Running on"] * (command[0] == "index")
    assert [hits[0]["id"] for hits in json.loads(done.stdout)] == ["001.jpg", "002.jpg"]


def test_tensorflow_can_be_asked_for_and_damage_is_named(exported, tmp_path, monkeypatch):
    file = shutil.copytree(exported, tmp_path / "1") / "assets.extra/head.tflite"
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    with pytest.raises(rk.InputError, match=r"head\.tflite is damaged"):
        rk.open_encoder(tmp_path)
    monkeypatch.setenv("RCDH_RUNTIME", "tensorflow")
    assert isinstance(rk.open_encoder(tmp_path).runtime, saved_model.SavedModel)


@pytest.mark.slow
@pytest.mark.versions
def test_a_model_that_litert_cannot_run_falls_back(photos, tmp_path):
    rare = keras.layers.Lambda(lambda x: tf.math.bessel_i0e(x), output_shape=(8, 8, 3))
    model = rk.HashingModel(keras.Sequential([keras.Input((8, 8, 3)), rare]), 8, 2, hidden_units=8)
    with pytest.warns(UserWarning, match="LiteRT cannot run this model.*BesselI0e"):
        assert isinstance(
            rk.open_encoder(rk.export(model, tmp_path)).runtime, saved_model.SavedModel
        )
    with pytest.raises(rk.InputError, match="without int8"):
        rk.export(model, tmp_path, int8=photos)
    assert [version.name for version in tmp_path.iterdir()] == ["1"]


def test_a_conversion_that_computes_something_else_is_left_out(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(pixels, "decode", lambda file, size, version: np.zeros((size, size, 3)))
    with pytest.warns(UserWarning, match="differ from the model's"):
        assert not list(rk.export(trained, tmp_path).rglob("*.tflite"))


def test_int8_is_an_encoder_of_its_own(label_run, label_encoder, photos, tmp_path, monkeypatch):
    assert samples.rcdh("export", label_run, "--to", tmp_path / "int8", "--int8").status == 0
    monkeypatch.setenv("RCDH_RUNTIME", "tensorflow")
    int8 = rk.open_encoder(tmp_path / "int8")
    assert saved_model.of_export(tmp_path / "int8/1").id == label_encoder.id != int8.id
    ours, exact = int8.encode(photos), label_encoder.encode(photos)
    assert 0 < np.abs(ours.label_scores - exact.label_scores).mean() < 0.02
    rk.Library(tmp_path / "index", label_encoder).add(photos.paths[0])
    with pytest.raises(rk.InputError, match="build a new index"):
        rk.Library(tmp_path / "index", int8)
    alone = samples.rcdh("export", label_run / "model.keras", "--to", tmp_path / "more", "--int8")
    assert "--calibrate" in alone.err


@pytest.mark.parametrize("converts", [True, False])
def test_many_photos_features_come_from_litert(trained, photos, tmp_path, monkeypatch, converts):
    def refuse(*arguments, **options):
        raise lite_conversion.NotConvertibleError

    monkeypatch.setenv("RCDH_CACHE", str(tmp_path))
    monkeypatch.setattr(features, "_PHOTOS_WORTH_CONVERTING", 100)
    if not converts:
        monkeypatch.setattr(lite_conversion, "converted", refuse)
    cache = features.FeatureCache(trained)
    found = cache.features(photos)(np.arange(120))
    assert isinstance(cache._extract, LiteBackbone) == converts
    ((images, _),) = photos.to_dataset(120, image_size=32)
    np.testing.assert_allclose(found, trained.features(images), atol=1e-3)


def test_an_encoder_without_a_text_tower_says_how_to_get_one(encoder):
    with pytest.raises(rk.InputError, match=r"has no text tower.*siglip2_base"):
        encoder.encode_text(["a red bus"])

"""Sound photos that a decoder refuses, or that it would turn wrongly."""

import io
import struct
import tracemalloc

import numpy as np
import pytest
import rawpy
import tensorflow as tf
import tifffile
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.data.decoding import images, photo_files, pixels, turns
from rcdh_keras.data.decoding.conventions import BILINEAR, DECODER_VERSION
from rcdh_keras.errors import PhotoError
from tests.data.readers.writers import put, xmp
from tests.data.test_raw import dng
from tests.samples import encoded

PHOTO = Image.fromarray(np.random.default_rng(0).integers(0, 256, (4, 6, 3), np.uint8)).resize(
    (96, 64)
)


def decoded(data, size=32, version=DECODER_VERSION):
    """By both decoders, which must agree."""
    photo_files.check(data)
    ours = pixels.decode(prepared := photo_files.prepare(data), size, version)
    np.testing.assert_allclose(
        images.decode_batch(tf.constant([prepared]), size, version)[0], ours, atol=2
    )
    return ours


def assert_shows(data, image, tolerance=4):
    assert np.abs(decoded(data) - decoded(encoded(image, "PNG"))).mean() < tolerance


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_may_lack_its_end_but_no_pixel(options):
    data = encoded(PHOTO, "JPEG", quality=95, **options)
    for cut in (1, 2):
        np.testing.assert_equal(decoded(data[:-cut]), decoded(data))
    ends = [data.rfind(b"\xff\xd2")] if "restart_marker_rows" in options else []
    for end in (len(data) // 2, len(data) * 3 // 4, *ends):
        with pytest.raises(PhotoError, match="damaged"):
            photo_files.check(data[:end])


@pytest.mark.parametrize(("mode", "block"), [("RGB", 16), ("L", 8)])
def test_a_panorama_as_wide_as_jpeg_allows(mode, block):
    """Pillow cannot write one, so each row of blocks is written as two, and the size changed."""
    wide = PHOTO.convert(mode).resize((65_536, 64))
    halves = [
        half for row in np.vsplit(np.asarray(wide), 64 // block) for half in np.hsplit(row, 2)
    ]
    data = encoded(Image.fromarray(np.vstack(halves)), "JPEG")
    assert_shows(
        data.replace(struct.pack(">HH", 128, 32_768), struct.pack(">HH", 64, 65_535)), wide
    )


@pytest.mark.parametrize("version", [DECODER_VERSION, BILINEAR])
@pytest.mark.parametrize("size", [(200_000, 1), (2, 200_000), (1_100_000, 1)])
def test_a_thin_strip_takes_memory_by_its_pixels(size, version):
    data = encoded(PHOTO.resize(size, Image.Resampling.NEAREST), "PNG")
    assert decoded(data, 32, version).std() > 10
    tracemalloc.start()
    pixels.decode(photo_files.prepare(data), 224, version)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzw", "predictor": True}, {"planarconfig": 2}]
)
def test_a_tiff_of_floats_in_colour(dtype, options):
    def tiff(values):
        values = np.moveaxis(values, 2, 0) if "planarconfig" in options else values
        tifffile.imwrite(file := io.BytesIO(), values.astype(dtype), photometric="rgb", **options)
        return file.getvalue()

    assert_shows(tiff(np.asarray(PHOTO) / 255), PHOTO, tolerance=0.1)
    assert "not from 0 to 1" in photo_files.blank_cause(tiff(np.asarray(PHOTO)))


def test_a_raw_file_that_cannot_be_developed_gives_its_preview(monkeypatch):
    large = PHOTO.resize((600, 400))

    class Undevelopable(rawpy.RawPy):
        preview = large

        def postprocess(self, **options):
            raise rawpy.LibRawFileUnsupportedError("compression")

        def extract_thumb(self):
            return rawpy.Thumbnail(rawpy.ThumbFormat.JPEG, encoded(self.preview, "JPEG"))

    monkeypatch.setattr(rawpy, "RawPy", Undevelopable)
    assert_shows(dng(6), turns.upright(large, 6))
    Undevelopable.preview = PHOTO
    with pytest.raises(PhotoError, match="compression"):
        photo_files.check(dng())


def sidecar(turn):
    return xmp(
        f'<tiff:Orientation xmlns:tiff="http://ns.adobe.com/tiff/1.0/">{turn}</tiff:Orientation>'
    )


@pytest.mark.parametrize("format", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize(("own", "stated"), [(1, 6), (6, 6), (6, 1), (8, 3), (2, 7)])
def test_a_sidecars_orientation_replaces_the_photos_own(format, own, stated, tmp_path):
    (exif := Image.Exif())[0x0112] = own
    photo = put(
        tmp_path / "a.img",
        encoded(PHOTO, format, exif=exif, quality=95)
        if format != "TIFF"
        else encoded(PHOTO, format, exif=exif),
    )
    put(tmp_path / ("a.xmp" if own > 2 else "a.img.xmp"), sidecar(stated))
    assert_shows(photo_files.read_photo(str(photo)), turns.upright(PHOTO, stated))


def test_a_raws_sidecar_turns_the_raw_alone(tmp_path):
    put(tmp_path / "a.xmp", sidecar(8))
    raw, jpeg = put(tmp_path / "a.dng", dng(6)), put(tmp_path / "a.jpg", encoded(PHOTO, "JPEG"))
    np.testing.assert_equal(decoded(photo_files.read_photo(str(raw))), decoded(dng(8)))
    assert photo_files.read_photo(str(jpeg)) == jpeg.read_bytes()


def test_a_photo_that_its_sidecar_turns_keeps_its_edits_and_gets_new_codes(
    encoder, photos, tmp_path
):
    photo = put(tmp_path / "photos/a.png", encoded(image := Image.open(photos.paths[0]), "PNG"))
    (library := rk.Library(tmp_path / "index", encoder)).add(photo.parent)
    library.relabel("a.png", ["mine"])
    before = library.entry("a.png").code
    put(tmp_path / "photos/a.png.xmp", sidecar(3))
    library.update()
    entry, due = library.entry("a.png"), encoder.run([encoded(image.rotate(180), "PNG")])["code"][0]
    assert entry.labels == ["mine"] and entry.code.tolist() == due.tolist() != before.tolist()

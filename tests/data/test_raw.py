import io
import struct
import sys

import numpy as np
import pytest
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.errors import PhotoError
from tests.data.readers.writers import bag, jpeg, put, xmp

WIDTH, HEIGHT = 96, 64


def directory(tags):
    """Of values that fit into four bytes, each as `(type, count, value)`."""
    entries = (struct.pack("<HHII", tag, *tags[tag]) for tag in sorted(tags))
    return struct.pack("<H", len(tags)) + b"".join(entries) + bytes(4)


def dng(orientation=1):
    """Red on the left and blue on the right, behind a grey thumbnail of 4 x 4 pixels."""
    sensor = np.full((HEIGHT, WIDTH), 500, "<u2")
    sensor[::2, : WIDTH // 2 : 2] = sensor[1::2, WIDTH // 2 + 1 :: 2] = 50_000
    thumbnail, pixels = bytes([128] * 48), sensor.tobytes()

    def image(reduced, width, height, bits, photometric, samples, offset, size):
        longs = {254: reduced, 256: width, 257: height, 273: offset, 278: height, 279: size}
        shorts = {258: bits, 259: 1, 262: photometric, 277: samples}
        return {tag: (4, 1, longs[tag]) for tag in longs} | {t: (3, 1, shorts[t]) for t in shorts}

    pattern = {33421: (3, 2, 0x20002), 33422: (1, 4, 0x02010100)}
    inner = directory(image(0, WIDTH, HEIGHT, 16, 32803, 1, 56, len(pixels)) | pattern)
    start = 56 + len(pixels)
    about = {271: (2, 4, 0x414141), 272: (2, 4, 0x424242), 274: (3, 1, orientation)}
    about |= {330: (4, 1, start), 50706: (1, 4, 0x0401)}
    first = directory(image(1, 4, 4, 8, 2, 3, 8, 48) | about)
    return b"II*\0" + struct.pack("<I", start + len(inner)) + thumbnail + pixels + inner + first


@pytest.mark.parametrize(("orientation", "size"), [(1, (WIDTH, HEIGHT)), (6, (HEIGHT, WIDTH))])
def test_a_dng_is_developed_and_not_read_from_its_thumbnail(orientation, size):
    assert Image.open(io.BytesIO(dng())).size == (4, 4)
    photo = Image.open(io.BytesIO(photo_files.prepare(dng(orientation)))).convert("RGB")
    assert photo.size == size == photo_files.thumbnail(dng(orientation), 200).size
    first, last = photo.getpixel((8, 8)), photo.getpixel((size[0] - 8, size[1] - 8))
    assert first[0] > 2 * first[2] and last[2] > 2 * last[0]


def test_limits_and_damage_hold_for_raw_files():
    with pytest.raises(photo_files.TooManyPixelsError):
        photo_files.check(dng(), max_pixels=1000)
    with pytest.raises(PhotoError, match="damaged"):
        photo_files.check(b"FUJIFILMCCD-RAW " + bytes(200))


def test_without_the_extra_each_raw_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rawpy", None)
    put(tmp_path / "a.jpg", jpeg()), put(tmp_path / "b.DNG", dng())
    assert list(rk.data.load(tmp_path).problems().values()) == [
        'RAW needs the `raw` extra: pip install ".[raw]"'
    ]


def test_a_raw_beside_its_jpeg_is_one_photo_with_its_keywords(tmp_path, encoder):
    put(tmp_path / "a.JPG", jpeg()), put(tmp_path / "a.dng", dng()), put(tmp_path / "b.dng", dng())
    put(tmp_path / "a.dng.xmp", xmp(bag("dc:subject", ["fern"])))
    photos = rk.data.load(tmp_path)
    assert photos.ids == ["a.JPG", "b.dng"] and photos.labels_of(0) == ["fern"]
    assert photos.passed_over == {"RAW files beside the same photo": ["a.dng"]}
    assert len(encoder.encode(photos).code) == 2
    listed = rk.data.load(put(tmp_path / "labels.csv", "image,label\na,fern\nb,moss"))
    assert [path[-5:] for path in listed.paths] == ["a.JPG", "b.dng"]

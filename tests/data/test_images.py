"""One photo in many forms gets one set of pixels, and so one code."""

import struct
import zlib

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.codes import pack
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.data.decoding.conventions import BILINEAR, sides
from rcdh_keras.data.decoding.images import decode_batch, photo_errors, resize
from rcdh_keras.errors import PhotoError
from tests import samples
from tests.samples import encoded

RANDOM = np.random.default_rng(0)
PALETTE = np.array([[255, 255, 255], *RANDOM.integers(0, 255, (15, 3))], np.uint8)
INDICES = RANDOM.integers(0, 16, (5, 7), np.uint8).repeat(8, 0).repeat(8, 1)
PIXELS, GREY = PALETTE[INDICES], INDICES * 16
PHOTO = Image.fromarray(PIXELS)
# White is stored as transparent black.
CLEAR = Image.fromarray(
    np.dstack([PIXELS * (INDICES > 0)[..., None], (INDICES > 0) * np.uint8(255)])
)
T = Image.Transpose
STORED_AS = {
    2: T.FLIP_LEFT_RIGHT,
    3: T.ROTATE_180,
    4: T.FLIP_TOP_BOTTOM,
    5: T.TRANSPOSE,
    6: T.ROTATE_90,
    7: T.TRANSVERSE,
    8: T.ROTATE_270,
}


def paletted(first=255):
    image = Image.fromarray(INDICES)
    image.putpalette([first] * 3 + PALETTE[1:].ravel().tolist())
    return image


def oriented(orientation, format, endian="<", **options):
    exif = Image.Exif()
    exif.endian = endian
    exif.update({0x010F: "A phone", 0x0112: orientation})
    image = PHOTO.transpose(STORED_AS[orientation]) if orientation in STORED_AS else PHOTO
    return encoded(image, format, exif=exif, **options)


NATIVE = {
    "rgb.png": encoded(PHOTO, "PNG"),
    "png named.JPG": encoded(PHOTO, "PNG"),
    "palette.png": encoded(paletted(), "PNG"),
    "clear palette.png": encoded(paletted(0), "PNG", transparency=0),
    "alpha.png": encoded(CLEAR, "PNG"),
    "16-bit.png": tf.io.encode_png(PIXELS.astype(np.uint16) * 257).numpy(),
    "turned.png": oriented(6, "PNG"),
    "rgb.webp": encoded(PHOTO, "WEBP", lossless=True),
    "alpha.webp": encoded(CLEAR, "WEBP", lossless=True),
    "turned.webp": oriented(8, "WEBP", lossless=True),
    "still.gif": encoded(paletted(), "GIF"),
    "clear.gif": encoded(paletted(0), "GIF", transparency=0),
    "moving.gif": encoded(paletted(), "GIF", save_all=True, append_images=[paletted(0)]),
    "rgb.bmp": encoded(PHOTO, "BMP"),
    "32-bit.bmp": encoded(PHOTO.convert("RGBA"), "BMP"),
    "palette.bmp": encoded(paletted(), "BMP"),
}
CONVERTED = {
    "rgb.tif": encoded(PHOTO, "TIFF", compression="tiff_lzw"),
    "alpha.tiff": encoded(CLEAR, "TIFF"),
    "turned.tif": oriented(6, "TIFF"),
    "moving.webp": encoded(
        PHOTO, "WEBP", lossless=True, save_all=True, append_images=[PHOTO.rotate(180)]
    ),
}


def raw(data, size=32):
    with photo_errors():
        return decode_batch(tf.constant([data]), size)[0].numpy()


def prepared(data):
    photo_files.check(data)
    return raw(photo_files.prepare(data))


@pytest.mark.parametrize("name", NATIVE | CONVERTED)
def test_lossless_forms_give_the_same_pixels(name):
    np.testing.assert_array_equal(prepared((NATIVE | CONVERTED)[name]), resize(PIXELS, 32))
    if name in NATIVE:
        np.testing.assert_array_equal(raw(NATIVE[name]), resize(PIXELS, 32))


@pytest.mark.slow
@pytest.mark.versions
def test_one_code_through_training_the_command_and_the_saved_model(trained, exported, tmp_path):
    for name, data in (NATIVE | CONVERTED).items():
        (tmp_path / name).write_bytes(data)
    in_training = pack(trained.predict(rk.data.load(tmp_path).to_dataset(image_size=32), verbose=0))
    assert samples.rcdh("encode", exported, tmp_path, "--out", tmp_path / "codes.npz").status == 0
    served = tf.saved_model.load(str(exported)).signatures["serving_default"](
        tf.constant(list(NATIVE.values()))
    )
    codes = np.concatenate([in_training, np.load(tmp_path / "codes.npz")["code"], served["code"]])
    assert len(codes) == 3 * len(NATIVE) + 2 * len(CONVERTED) and len(np.unique(codes, axis=0)) == 1


@pytest.mark.parametrize("format", ["PNG", "TIFF"])
@pytest.mark.parametrize(
    "grey", [GREY, GREY.astype(np.uint16) * 257, GREY > 99], ids=["8", "16", "1"]
)
def test_grey(format, grey):
    expected = grey * np.uint8(255) if grey.dtype == bool else GREY
    np.testing.assert_array_equal(
        prepared(encoded(Image.fromarray(grey), format)), resize(np.dstack([expected] * 3), 32)
    )


@pytest.mark.parametrize("mode", ["RGBA", "LA"])
def test_half_transparent_black_is_grey(mode):
    assert (
        raw(encoded(Image.new("RGBA", (4, 4), (0, 0, 0, 128)).convert(mode), "PNG")) == 127
    ).all()


@pytest.mark.parametrize("endian", "<>")
@pytest.mark.parametrize("orientation", range(10))
def test_the_graph_turns_jpegs_upright(orientation, endian):
    data = oriented(orientation, "JPEG", endian, quality=98, subsampling=0)
    assert np.abs(raw(data) - resize(PIXELS, 32)).mean() < 2


@pytest.mark.parametrize(
    "data",
    [
        encoded(PHOTO, "JPEG", quality=98, subsampling=0, progressive=True),
        encoded(PHOTO.convert("CMYK"), "JPEG", quality=98),
        encoded(PHOTO.resize((1400, 1000), Image.NEAREST), "JPEG", quality=95),
        encoded(PHOTO, "JPEG", quality=98, subsampling=0, exif=b"Exif\0\0II*\0\xff\xff\xff\xff"),
        encoded(PHOTO, "WEBP", quality=98),
        oriented(6, "AVIF", quality=98, subsampling="4:4:4"),
        oriented(1, "HEIF", quality=98, chroma=444),
    ],
    ids=["progressive", "cmyk", "large", "broken exif", "webp", "avif", "heic"],
)
def test_lossy_forms_come_close(data):
    assert np.abs(prepared(data) - resize(PIXELS, 32)).mean() < 8


@pytest.mark.parametrize("size", [7, 40, 70, (98, 33)])
def test_the_bilinear_decoder_is_pillows_to_the_last_bit(size):
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (40, 56, 3), np.uint8))
    due = noise.resize(sides(size)[::-1], Image.Resampling.BILINEAR)
    np.testing.assert_array_equal(resize(tf.constant(np.array([noise])), size, BILINEAR)[0], due)


def test_grey_jpeg():
    data = encoded(Image.fromarray(GREY), "JPEG", quality=98)
    assert np.abs(raw(data) - resize(np.dstack([GREY] * 3), 32)).mean() < 2


def claiming_to_be_huge(name):
    if name == "jpeg":
        data = bytearray(encoded(PHOTO, "JPEG"))
        struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, 20_000, 20_000)
        return bytes(data)
    data = bytearray(NATIVE[name])
    if name.endswith("png"):
        struct.pack_into(">II", data, 16, 12_000, 12_000)
        struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    else:
        fields = {
            "gif": ("<HH", 6, 12_000, 12_000),
            "bmp": ("<ii", 18, 12_000, -12_000),
            "ebp": ("<I", 21, 12_000 << 14 | 12_000),
        }
        layout, *values = fields[name[-3:]]
        struct.pack_into(layout, data, *values)
    return bytes(data)


@pytest.mark.parametrize("name", ["jpeg", "rgb.png", "still.gif", "rgb.bmp", "rgb.webp"])
@pytest.mark.parametrize("read", [raw, photo_files.prepare])
def test_too_many_pixels_are_refused_from_the_header(name, read):
    with pytest.raises(PhotoError, match="megapixels"):
        read(claiming_to_be_huge(name))


def test_a_file_past_the_size_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.jpg").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(PhotoError, match="256 MiB"):
        photo_files.read_photo(str(tmp_path / "huge.jpg"))


@pytest.mark.parametrize(
    "data", [b"", b"<html>", encoded(PHOTO, "JPEG")[:-100], NATIVE["rgb.png"][:150]], ids=range(4)
)
@pytest.mark.parametrize("read", [raw, photo_files.check])
def test_broken_files_are_refused(data, read):
    with pytest.raises(PhotoError):
        read(data)

"""Photos with more than 8 bits, and orientation outside EXIF."""

import json
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image, PngImagePlugin

import rcdh_keras as rk
from rcdh_keras.data.decoding import images, photo_files
from tests import samples

GREY = np.linspace(0, 255, 256).reshape(16, 16).astype(np.uint8)
XMP = '<x tiff:Orientation="6"/>'


def decoded(file, version=images.DECODER_VERSION):
    return images.decode_batch([photo_files.prepare(file)], 16, version).numpy()[0, ..., 0]


def shown(file):
    return np.asarray(photo_files.thumbnail(file, 16))[..., 0]


def deep(bits, format="PNG"):
    return samples.encoded(Image.fromarray(GREY.astype(np.uint16) << bits - 8), format)


@pytest.mark.parametrize("format", ["PNG", "TIFF"])
@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_deep_grey_is_scaled_by_the_bits_that_it_uses(bits, format):
    np.testing.assert_equal(decoded(deep(bits, format)), GREY)
    np.testing.assert_equal(shown(deep(bits, format)), GREY)
    np.testing.assert_equal(decoded(deep(bits, format), version=1), GREY >> 16 - bits)


@pytest.mark.parametrize("channels", [3, 4])
def test_deep_colour(channels):
    pixels = np.stack([GREY.astype(np.uint16) << 4] * 3 + [np.full((16, 16), 65535, np.uint16)], 2)
    np.testing.assert_equal(decoded(tf.io.encode_png(pixels[..., :channels]).numpy()), GREY)


@pytest.mark.parametrize(
    "values", [GREY.astype("float32"), GREY / np.float32(1e4), GREY.astype("int32") * 8 - 1024]
)
def test_a_tiff_without_a_known_scale_is_named(values, encoder, tmp_path):
    Image.fromarray(values).save(tmp_path / "odd.tif")
    Image.fromarray(GREY / np.float32(255)).save(tmp_path / "fine.tif")
    np.testing.assert_equal(decoded((tmp_path / "fine.tif").read_bytes()), GREY)
    photos = rk.data.load(tmp_path)
    for use in (photos.readable, photos.to_dataset, lambda: encoder.encode(photos)):
        with pytest.warns(UserWarning, match=r"^1 photos decode nearly blank.*\n.*odd\.tif: its"):
            use()


def png_with(add):
    text = PngImagePlugin.PngInfo()
    add(text)
    return samples.encoded(Image.fromarray(GREY), "PNG", pnginfo=text)


def exif(orientation):
    block = Image.Exif()
    block[0x0112] = orientation
    return block.tobytes()


def lossless(format, **options):
    return samples.encoded(Image.fromarray(GREY), format, quality=100, lossless=True, **options)


RAW = f"\nexif\n{len(exif(6))}\n{exif(6).hex()}\n"
TURNED = {
    "jpeg": lossless("JPEG", xmp=XMP.encode()),
    "jpeg, as an element": lossless("JPEG", xmp=b"<tiff:Orientation>6</tiff:Orientation>"),
    "jpeg with other EXIF": lossless("JPEG", xmp=XMP.encode(), exif=Image.Exif().tobytes()),
    "webp": lossless("WEBP", xmp=XMP.encode()),
    "png": png_with(lambda text: text.add_itxt("XML:com.adobe.xmp", XMP)),
    "png, compressed": png_with(lambda text: text.add_itxt("XML:com.adobe.xmp", XMP, zip=True)),
    "png, raw profile": png_with(lambda text: text.add_text("Raw profile type exif", RAW, True)),
}


@pytest.mark.parametrize("form", TURNED)
def test_orientation_outside_exif(form):
    for picture in (decoded(TURNED[form]), shown(TURNED[form])):
        np.testing.assert_allclose(picture.astype(int), np.rot90(GREY, -1), atol=3)
    np.testing.assert_allclose(decoded(TURNED[form], version=1), GREY, atol=3)


def test_exif_overrules_xmp():
    np.testing.assert_allclose(
        decoded(lossless("JPEG", xmp=XMP.encode(), exif=exif(1))), GREY, atol=3
    )


def test_an_export_decodes_as_its_model_was_trained(trained, encoder, tmp_path):
    trained.save(tmp_path / "new.keras")
    with (
        zipfile.ZipFile(tmp_path / "new.keras") as new,
        zipfile.ZipFile(tmp_path / "old.keras", "w") as old,
    ):
        config = json.loads(new.read("config.json"))
        del config["config"]["decoder_version"]
        for name in new.namelist():
            old.writestr(name, json.dumps(config) if name == "config.json" else new.read(name))
    earlier = rk.open_encoder(tmp_path / "old.keras")
    eight, dark = (samples.encoded(Image.fromarray(GREY >> shift), "PNG") for shift in (0, 4))
    for coder, same in ((encoder, eight), (earlier, dark)):
        np.testing.assert_allclose(*coder.run([deep(12), same])["embedding"], atol=1e-5)
    assert earlier.id != encoder.id
    assert keras.saving.load_model(tmp_path / "old.keras").get_config()["decoder_version"] == 1

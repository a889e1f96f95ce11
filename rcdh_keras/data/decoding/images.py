"""The SavedModel's decoder, in TensorFlow. `pixels` gives the same without it."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from rcdh_keras.data.decoding.conventions import (
    BILINEAR,
    DECODER_VERSION,
    MAX_FILE_BYTES,
    MAX_JPEG_PIXELS,
    MAX_PIXELS,
    STRIP_LENGTH,
    Size,
    least_jpeg_side,
    sides,
)
from rcdh_keras.data.decoding.unusual_files import DEPTH_LIMITS
from rcdh_keras.errors import PhotoError

_JPEG_RATIOS = (1, 2, 4, 8)
_PILLOWS_ONE = 2**22
# For each orientation from 1 on, whether rows and columns are reversed. From 5 on, they swap first.
_REVERSED = [[False, False], [False, True], [True, True], [True, False]] * 2
_EXIF_ORIENTATION_TAG = 0x0112
_EXIF_ENTRIES, _SHORTS_AN_ENTRY = 64, 6  # Tags are sorted, and few can come before the orientation.
_EXIF_BYTES = 2**16


class _Stored(NamedTuple):
    """A photo as its file holds it."""

    pixels: tf.Tensor  # RGB or RGBA.
    exif: tf.Tensor | bytes = b""
    with_xmp: tf.Tensor | bytes = b""  # The part of the file in which to look for that.


def decode(data: tf.Tensor, size: Size, version: int = DECODER_VERSION) -> tf.Tensor:
    """An encoded photo as upright RGB on white, resized whole: float32 `[h, w, 3]`, 0-255."""
    message = f"The file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB."
    data = _guarded(data, tf.strings.length(data) <= MAX_FILE_BYTES, message)
    longer = least_jpeg_side(max(sides(size)), version)  # It is turned upright only afterwards.
    readers = {
        (0, b"\xff\xd8\xff"): lambda: _jpeg(data, longer),
        (0, b"\x89PNG"): lambda: _png(data, version),
        (8, b"WEBP"): lambda: _webp(data),
        (0, b"GIF8"): lambda: _gif(data),
        (0, b"BM"): lambda: _bmp(data),
    }
    kind = which_text(data, *readers)
    message = "Not a JPEG, PNG, WebP, GIF or BMP file. Convert it to one of these."
    stored = tf.switch_case(_guarded(kind, kind < len(readers), message), [*readers.values()])
    pixels = _upright(_on_white(stored.pixels), _orientation(stored, version))
    return resize(
        _without_length(tf.ensure_shape(pixels, [None, None, 3]), size, version), size, version
    )


def _without_length(pixels: tf.Tensor, size: Size, version: int) -> tf.Tensor:
    """A strip whose short side `resize` would enlarge first is shrunk along its long one."""
    (height, width), shape = sides(size), tf.shape(pixels)
    if version == BILINEAR:
        is_strip = (shape[1] < width) & (shape[0] > STRIP_LENGTH)
        return tf.cond(is_strip, lambda: _as_pillow(pixels, height, 0), lambda: pixels)

    def shrunk() -> tf.Tensor:
        narrow = tf.image.resize(pixels, [shape[0], width], "bicubic", antialias=True)
        return tf.cast(tf.clip_by_value(tf.round(narrow), 0, 255), tf.uint8)

    return tf.cond((shape[0] < height) & (shape[1] > STRIP_LENGTH), shrunk, lambda: pixels)


def decode_batch(files: tf.Tensor, size: Size, version: int = DECODER_VERSION) -> tf.Tensor:
    """`decode` for a vector of files, several at a time."""
    return _traced_decoder(size, version)(files)


@functools.cache
def _traced_decoder(size: Size, version: int) -> Callable[[tf.Tensor], tf.Tensor]:
    """Traced once for each size, since that takes a second."""

    @tf.function(input_signature=[tf.TensorSpec([None], tf.string)], autograph=False)
    def decode_files(files: tf.Tensor) -> tf.Tensor:
        one = functools.partial(decode, size=size, version=version)
        image = tf.TensorSpec([*sides(size), 3])
        return tf.map_fn(one, files, fn_output_signature=image, parallel_iterations=8)

    decode_files.get_concrete_function()
    return decode_files


def resize(pixels: tf.Tensor, size: Size, version: int = DECODER_VERSION) -> tf.Tensor:
    """Resize one photo or a batch without cropping, to whole grey levels."""
    if version == BILINEAR and pixels.dtype == tf.uint8:
        narrow = _as_pillow(pixels, sides(size)[1], len(pixels.shape) - 2)
        return tf.cast(_as_pillow(narrow, sides(size)[0], len(pixels.shape) - 3), tf.float32)
    method = "bilinear" if version == BILINEAR else "bicubic"
    resized = tf.image.resize(pixels, sides(size), method, antialias=True)
    return tf.clip_by_value(tf.round(resized), 0, 255)


def _as_pillow(pixels: tf.Tensor, size: int, axis: int) -> tf.Tensor:
    """One bilinear pass in Pillow's whole numbers, since SigLIP notices even their rounding."""
    length = tf.shape(pixels)[axis]
    step = tf.cast(length, tf.float64) / size
    centres, reach = (tf.range(size, dtype=tf.float64)[:, None] + 0.5) * step, tf.maximum(step, 1)
    taken = tf.floor(centres - reach) + tf.range(2 * tf.math.ceil(reach) + 1)
    inside = tf.cast((taken >= 0) & (taken < tf.cast(length, tf.float64)), tf.float64)
    weights = tf.maximum(1 - tf.abs(taken + 0.5 - centres) / reach, 0) * inside
    whole = tf.cast(weights / tf.reduce_sum(weights, 1, True) * _PILLOWS_ONE + 0.5, tf.int32)
    near = tf.gather(pixels, tf.clip_by_value(tf.cast(taken, tf.int32), 0, length - 1), axis=axis)
    whole = tf.reshape(whole, [size, -1] + [1] * (len(pixels.shape) - 1 - axis))
    total = tf.reduce_sum(tf.cast(near, tf.int32) * whole, axis + 1) + _PILLOWS_ONE // 2
    return tf.cast(tf.minimum(total // _PILLOWS_ONE, 255), tf.uint8)


@contextlib.contextmanager
def photo_errors() -> Iterator[None]:
    """Turn the decoder's failures, which come with pages of graph context, into `PhotoError`."""
    try:
        yield
    except tf.errors.InvalidArgumentError as error:
        cause = re.findall(r"^(\S.*)\n\s*\[\[", error.message, re.MULTILINE) or ["unknown cause"]
        raise PhotoError(f"the file is damaged or cannot be decoded ({cause[-1][:120]})") from None


def _jpeg(data: tf.Tensor, size: int) -> _Stored:
    shape = tf.io.extract_jpeg_shape(data, tf.int64)
    data = _within(data, shape[0] * shape[1], MAX_JPEG_PIXELS)
    # The strongest reduction that still leaves `size` pixels on the shorter side.
    fits = tf.reduce_min(shape[:2]) >= size * tf.constant(_JPEG_RATIOS[1:], tf.int64)
    decoders = [
        functools.partial(
            tf.io.decode_jpeg, data, channels=3, ratio=ratio, dct_method="INTEGER_ACCURATE"
        )
        for ratio in _JPEG_RATIOS
    ]
    pixels = tf.switch_case(tf.reduce_sum(tf.cast(fits, tf.int32)), decoders)
    start = tf.strings.substr(data, 0, 2**18)
    return _Stored(pixels, after(start, b"Exif\x00\x00"), start)


def _png(data: tf.Tensor, version: int) -> _Stored:
    width, height, depth, kind = numbers(data, (16, 4), (20, 4), (24, 1), (25, 1), big=True)
    data = _within(data, tf.minimum(width, 2**31) * tf.minimum(height, 2**31), MAX_PIXELS)
    behind = [tf.strings.length(after(data, chunk)) for chunk in (b"tRNS", b"IDAT")]
    # Not always four channels: under 8 bits a pixel, TensorFlow adds an alpha that is nearly clear.
    has_alpha = tf.cast((kind >= 4) | (behind[0] > behind[1]), tf.int32)
    decoders = [functools.partial(tf.io.decode_png, data, channels) for channels in (3, 4)]
    choice = tf.where(depth == 16, 2, has_alpha) if version > 1 else has_alpha
    pixels = tf.switch_case(choice, [*decoders, lambda: _deep_png(data)])
    return _Stored(pixels, after(data, b"eXIf"), data)


def _deep_png(data: tf.Tensor) -> tf.Tensor:
    """Scaled as by `deep_grey.as_bytes`."""
    pixels = tf.io.decode_png(data, channels=4, dtype=tf.uint16)
    brightest = tf.cast(tf.reduce_max(pixels[..., :3]), tf.int32)
    shift = 2 * tf.reduce_sum(tf.cast(brightest >= DEPTH_LIMITS, tf.int32))
    shifts = tf.cast(tf.stack([shift, shift, shift, 8]), tf.uint16)
    return tf.cast(tf.bitwise.right_shift(pixels, shifts), tf.uint8)


def _webp(data: tf.Tensor) -> _Stored:
    data = _within(data, webp_pixels(data), MAX_PIXELS)
    # DecodeImage, unlike DecodeWebP, exists on older servers, so the graph still loads there.
    pixels = tf.io.decode_image(data, expand_animations=False)
    chunk = after(data, b"EXIF") + b" " * 10
    start = tf.where(tf.strings.substr(chunk, 4, 4) == b"Exif", 10, 4)
    return _Stored(pixels, tf.strings.substr(chunk, start, -1), data)


def _gif(data: tf.Tensor) -> _Stored:
    width, height = numbers(data, (6, 2), (8, 2))
    data = gif_on_white(_within(data, width * height, MAX_PIXELS))
    return _Stored(tf.io.decode_image(data, channels=3, expand_animations=False))


def _bmp(data: tf.Tensor) -> _Stored:
    fields = ((start, 4) for start in (14, 18, 22, 30, 54, 66))
    info_bytes, width, height, compression, red_mask, alpha_mask = numbers(data, *fields)
    height = tf.minimum(height, 2**32 - height)  # Negative when rows run from the top.
    data = _within(data, tf.minimum(width, 2**31) * height, MAX_PIXELS)
    plain = (compression == 0) | (red_mask == 0xFF0000)
    data = _guarded(data, plain, "A compressed BMP file. Convert it to PNG.")
    pixels = tf.io.decode_image(data, expand_animations=False)

    def from_palette() -> tf.Tensor:
        palette = tf.reshape(byte_values(data, 14 + info_bytes, 1024), [256, 4])
        return tf.gather(tf.cast(palette[:, 2::-1], tf.uint8), tf.cast(pixels[..., 0], tf.int32))

    channels = tf.where((compression != 0) & (info_bytes >= 56) & (alpha_mask != 0), 4, 3)
    return _Stored(tf.cond(tf.shape(pixels)[2] == 1, from_palette, lambda: pixels[..., :channels]))


def _on_white(pixels: tf.Tensor) -> tf.Tensor:
    def blend() -> tf.Tensor:
        # 16-bit integers hold this exactly, in half the memory of floats.
        ink = tf.cast(255 - colours, tf.uint16) * tf.cast(alpha, tf.uint16)
        return 255 - tf.cast((ink + 127) // 255, tf.uint8)

    colours, alpha = pixels[..., :3], pixels[..., 3:]
    return tf.cond(tf.reduce_any(alpha < 255), blend, lambda: colours)


def _orientation(stored: _Stored, version: int) -> tf.Tensor:
    if version == 1:
        return exif_orientation(stored.exif)
    stated = exif_orientation(stored.exif, absent=0)
    return tf.cond(stated > 0, lambda: stated, lambda: xmp_orientation(stored.with_xmp))


def _upright(pixels: tf.Tensor, orientation: tf.Tensor) -> tf.Tensor:
    def turned() -> tf.Tensor:
        swapped = tf.transpose(pixels, tf.where(orientation > 4, [1, 0, 2], [0, 1, 2]))
        axes = tf.reshape(tf.where(tf.gather(_REVERSED, orientation - 1)), [-1])
        return tf.reverse(swapped, tf.cast(axes, tf.int32))

    return tf.cond(orientation > 1, turned, lambda: pixels)


def _within(data: tf.Tensor, pixels: tf.Tensor, limit: int) -> tf.Tensor:
    message = f"The photo has more than the limit of {limit // 10**6} megapixels. Scale it down."
    return _guarded(data, pixels <= limit, message)


def _guarded(data: tf.Tensor, condition: tf.Tensor, message: str) -> tf.Tensor:
    with tf.control_dependencies([tf.debugging.Assert(condition, [message])]):
        return tf.identity(data)


# Reads sizes, orientation and palettes from encoded photos, with graph operations only.
# They are kept few: TensorFlow optimizes each one anew for every epoch and every loaded model.


def byte_values(data: tf.Tensor, start: tf.Tensor | int, count: int) -> tf.Tensor:
    """`count` bytes from `start` as int64, with zeros past the end of the data."""
    if tf.is_tensor(start) or start:
        start = tf.minimum(tf.cast(start, tf.int32), tf.strings.length(data))
    piece = tf.strings.substr(data, start, count)
    return tf.cast(tf.io.decode_raw(piece, tf.uint8, fixed_length=count), tf.int64)


def numbers(data: tf.Tensor, *fields: tuple[int, int], big: bool = False) -> list[tf.Tensor]:
    """The unsigned number in each field, which is a start and a count of bytes."""
    weights = np.zeros((len(fields), max(map(sum, fields))), np.int64)
    for row, (start, count) in zip(weights, fields, strict=True):
        row[start : start + count] = 256 ** np.arange(count)[:: -1 if big else 1]
    return list(tf.unstack(tf.reduce_sum(byte_values(data, 0, weights.shape[1]) * weights, 1)))


def which_text(data: tf.Tensor, *texts: tuple[int, bytes]) -> tf.Tensor:
    """The number of the first text that stands at its start; their count if none does."""
    starts, wanted = zip(*texts, (0, b""), strict=True)
    lengths = list(map(len, wanted))
    head = tf.strings.substr(data, 0, max(starts) + max(lengths)) + b" " * max(starts)
    stands = tf.equal(tf.strings.substr(head, starts, lengths), wanted)
    return tf.argmax(tf.cast(stands, tf.int32), output_type=tf.int32)


def after(data: tf.Tensor, marker: bytes) -> tf.Tensor:
    """What follows the first `marker`, or nothing."""
    parts = tf.raw_ops.StringSplitV2(input=[data], sep=marker, maxsplit=1).values
    return tf.gather(tf.concat([parts, ["", ""]], axis=0), 1)


def webp_pixels(data: tf.Tensor) -> tf.Tensor:
    fields = (24, 3), (27, 3), (21, 4), (26, 2), (28, 2)
    width, height, lossless, lossy_width, lossy_height = numbers(data, *fields)
    sides = [
        tf.stack([width, height]) + 1,
        tf.stack([lossless, lossless // 2**14]) % 2**14 + 1,
        tf.stack([lossy_width, lossy_height]) % 2**14,
    ]
    return tf.reduce_prod(tf.gather(sides, which_text(data, (12, b"VP8X"), (12, b"VP8L"))))


def exif_orientation(exif: tf.Tensor, absent: int = 1) -> tf.Tensor:
    """The orientation, 1 to 8, in a TIFF-structured EXIF block; `absent` if it has none."""
    order = which_text(exif, (0, b"MM\x00*"), (0, b"II*\x00"))

    def read() -> tf.Tensor:
        block = tf.strings.substr(exif, 0, _EXIF_BYTES)
        offsets = [*numbers(block, (4, 4), big=True), *numbers(block, (4, 4))]
        offset = tf.minimum(tf.gather(offsets, order), _EXIF_BYTES)
        pairs = byte_values(block, offset, 2 * (1 + _EXIF_ENTRIES * _SHORTS_AN_ENTRY))
        weights = tf.gather(np.array([[256, 1], [1, 256]], np.int64), order)
        shorts = tf.reduce_sum(tf.reshape(pairs, [-1, 2]) * weights, 1)
        count, entries = tf.split(shorts, [1, -1])
        tags, *_, values, _ = tf.unstack(tf.reshape(entries, [-1, _SHORTS_AN_ENTRY]), axis=1)
        is_orientation = (tags == _EXIF_ORIENTATION_TAG) & (count > np.arange(_EXIF_ENTRIES))
        value = tf.cast(tf.reduce_max(values * tf.cast(is_orientation, tf.int64)), tf.int32)
        return tf.where((value >= 1) & (value <= 8), value, absent)

    return tf.cond(order < 2, read, lambda: tf.constant(absent))


def xmp_orientation(data: tf.Tensor) -> tf.Tensor:
    """That of `tiff:Orientation="6"` or `<tiff:Orientation>6`; 1 if there is none."""
    first, second, third = tf.unstack(byte_values(after(data, b"tiff:Orientation"), 0, 3))
    value = tf.cast(tf.where(first == ord(">"), second, third), tf.int32) - ord("0")
    return tf.where((value >= 1) & (value <= 8), value, 1)


def gif_on_white(data: tf.Tensor) -> tf.Tensor:
    """Rewrite a GIF so that its transparent colour is white; TensorFlow would paint it black."""
    (flags,) = numbers(data, (10, 1))
    palette_bytes = flags // 128 * 3 * tf.bitwise.left_shift(tf.constant(2, tf.int64), flags % 8)
    length = tf.strings.length(data)
    start = tf.minimum(13 + tf.cast(palette_bytes, tf.int32), length)
    blocks = tf.strings.substr(data, start, _EXIF_BYTES)
    control = after(blocks, b"\x21\xf9\x04")
    control_flags, clear, next_block, image_flags = numbers(
        control, (0, 1), (3, 1), (5, 1), (14, 1)
    )

    def rewrite() -> tf.Tensor:
        at = start + tf.strings.length(blocks) - tf.strings.length(control)
        has_own_palette = (next_block == ord(",")) & (image_flags >= 128)
        colour = tf.where(has_own_palette, at + 15, 13) + 3 * tf.cast(clear, tf.int32)
        return _overwrite(_overwrite(data, at, b"\x00"), colour, b"\xff\xff\xff")

    return tf.cond(control_flags % 2 == 1, rewrite, lambda: data)


def _overwrite(data: tf.Tensor, start: tf.Tensor, text: bytes) -> tf.Tensor:
    rest = tf.strings.substr(data, start + len(text), -1)
    return tf.strings.join([tf.strings.substr(data, 0, start), text, rest])

"""Reads sizes, orientation and palettes from encoded photos, with graph operations only.

They are kept few: TensorFlow optimizes each one anew for every epoch and every loaded model.
"""

import numpy as np
import tensorflow as tf

_EXIF_ORIENTATION_TAG = 0x0112
_EXIF_ENTRIES, _SHORTS_AN_ENTRY = 64, 6  # Tags are sorted, and few can come before the orientation.
_EXIF_BYTES = 2**16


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

"""Reads sizes, orientation and palettes from encoded photos, with graph operations only."""

import tensorflow as tf

_EXIF_ORIENTATION_TAG = 0x0112
_EXIF_ENTRY_BYTES = 12
_EXIF_BYTES = 2**16


def byte_values(data: tf.Tensor, start: tf.Tensor | int, count: int) -> tf.Tensor:
    """`count` bytes from `start` as int64, with zeros past the end of the data."""
    start = tf.minimum(tf.cast(start, tf.int32), tf.strings.length(data))
    piece = tf.strings.substr(data, start, count)
    return tf.cast(tf.io.decode_raw([piece], tf.uint8, fixed_length=count)[0], tf.int64)


def number(data: tf.Tensor, start: tf.Tensor | int, count: int, big: bool = False) -> tf.Tensor:
    """The unsigned number in `count` bytes from `start`."""
    places = [256**place for place in range(count)]
    weights = tf.constant(places[::-1] if big else places, tf.int64)
    return tf.reduce_sum(byte_values(data, start, count) * weights)


def has_text(data: tf.Tensor, start: int, text: bytes) -> tf.Tensor:
    start = tf.minimum(start, tf.strings.length(data))
    return tf.equal(tf.strings.substr(data, start, len(text)), text)


def after(data: tf.Tensor, marker: bytes) -> tf.Tensor:
    """What follows the first `marker`, or nothing."""
    parts = tf.raw_ops.StringSplitV2(input=[data], sep=marker, maxsplit=1).values
    return tf.concat([parts, ["", ""]], axis=0)[1]


def webp_pixels(data: tf.Tensor) -> tf.Tensor:
    lossless = number(data, 21, 4)
    return tf.case(
        [
            (
                has_text(data, 12, b"VP8X"),
                lambda: (number(data, 24, 3) + 1) * (number(data, 27, 3) + 1),
            ),
            (
                has_text(data, 12, b"VP8L"),
                lambda: (lossless % 2**14 + 1) * (lossless // 2**14 % 2**14 + 1),
            ),
        ],
        default=lambda: (number(data, 26, 2) % 2**14) * (number(data, 28, 2) % 2**14),
    )


def exif_orientation(exif: tf.Tensor, absent: int = 1) -> tf.Tensor:
    """The orientation, 1 to 8, in a TIFF-structured EXIF block; `absent` if it has none."""
    big = has_text(exif, 0, b"MM\x00*")

    def read() -> tf.Tensor:
        block = tf.strings.substr(exif, 0, _EXIF_BYTES)
        offset = tf.where(big, number(block, 4, 4, big=True), number(block, 4, 4))
        offset = tf.minimum(offset, _EXIF_BYTES)
        count = tf.where(big, number(block, offset, 2, big=True), number(block, offset, 2))
        # Tags are sorted, and few can come before the orientation.
        entries = tf.reshape(byte_values(block, offset + 2, 64 * _EXIF_ENTRY_BYTES), [64, 6, 2])
        shorts = tf.reduce_sum(entries * tf.cast(tf.where(big, [256, 1], [1, 256]), tf.int64), 2)
        is_orientation = (shorts[:, 0] == _EXIF_ORIENTATION_TAG) & (
            tf.range(64, dtype=tf.int64) < count
        )
        value = tf.cast(tf.reduce_max(shorts[:, 4] * tf.cast(is_orientation, tf.int64)), tf.int32)
        return tf.where((value >= 1) & (value <= 8), value, absent)

    return tf.cond(big | has_text(exif, 0, b"II*\x00"), read, lambda: tf.constant(absent))


def xmp_orientation(data: tf.Tensor) -> tf.Tensor:
    """That of `tiff:Orientation="6"` or `<tiff:Orientation>6`; 1 if there is none."""
    following = tf.cast(byte_values(after(data, b"tiff:Orientation"), 0, 3), tf.int32)
    value = tf.where(following[0] == ord(">"), following[1], following[2]) - ord("0")
    return tf.where((value >= 1) & (value <= 8), value, 1)


def gif_on_white(data: tf.Tensor) -> tf.Tensor:
    """Rewrite a GIF so that its transparent colour is white; TensorFlow would paint it black."""
    flags = number(data, 10, 1)
    palette_bytes = flags // 128 * 3 * tf.bitwise.left_shift(tf.constant(2, tf.int64), flags % 8)
    length = tf.strings.length(data)
    blocks = tf.strings.substr(data, tf.minimum(13 + tf.cast(palette_bytes, tf.int32), length), -1)
    control = after(tf.strings.substr(blocks, 0, _EXIF_BYTES), b"\x21\xf9\x04")
    transparent = number(control, 0, 1) % 2 == 1

    def rewrite() -> tf.Tensor:
        searched = tf.minimum(tf.strings.length(blocks), _EXIF_BYTES)
        at = length - tf.strings.length(blocks) + searched - tf.strings.length(control)
        has_own_palette = has_text(control, 5, b",") & (number(control, 14, 1) >= 128)
        palette = tf.where(has_own_palette, at + 15, 13)
        colour = palette + 3 * tf.cast(number(control, 3, 1), tf.int32)
        return _overwrite(_overwrite(data, at, b"\x00"), colour, b"\xff\xff\xff")

    return tf.cond(transparent, rewrite, lambda: data)


def _overwrite(data: tf.Tensor, start: tf.Tensor, text: bytes) -> tf.Tensor:
    rest = tf.strings.substr(data, start + len(text), -1)
    return tf.strings.join([tf.strings.substr(data, 0, start), text, rest])

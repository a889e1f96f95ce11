"""Readers of one field of a photo's header."""

import tensorflow as tf

from rcdh_keras.data.decoding.headers import byte_values


def number(data: tf.Tensor, start: tf.Tensor | int, count: int, big: bool = False) -> tf.Tensor:
    """The unsigned number in `count` bytes from `start`."""
    places = [256**place for place in range(count)]
    return tf.reduce_sum(byte_values(data, start, count) * (places[::-1] if big else places))


def has_text(data: tf.Tensor, start: int, text: bytes) -> tf.Tensor:
    start = tf.minimum(start, tf.strings.length(data))
    return tf.equal(tf.strings.substr(data, start, len(text)), text)

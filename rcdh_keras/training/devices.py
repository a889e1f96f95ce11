"""Chooses the distribution strategy and the precision for the machine."""

import contextlib
import json
import os
from collections.abc import Iterator

import keras
import tensorflow as tf

from rcdh_keras.errors import InputError


def choose_strategy() -> tf.distribute.Strategy:
    """The caller's own; else several workers if `TF_CONFIG` lists them; else all GPUs."""
    if tf.distribute.has_strategy():
        return tf.distribute.get_strategy()
    try:
        cluster = json.loads(os.environ.get("TF_CONFIG") or "{}").get("cluster")
    except (ValueError, AttributeError):
        raise InputError("TF_CONFIG is not a JSON object. Mend it or unset it.") from None
    if cluster:
        return tf.distribute.MultiWorkerMirroredStrategy()
    if len(tf.config.list_logical_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy()
    return tf.distribute.get_strategy()


def policy_name(mixed_precision: str) -> str:
    """`auto` is bfloat16 from Ampere on, float16 from Volta on, and off elsewhere."""
    if mixed_precision == "auto":
        capabilities = [
            tf.config.experimental.get_device_details(gpu).get("compute_capability") or (0, 0)
            for gpu in tf.config.list_physical_devices("GPU")
        ]
        major = min(capabilities, default=(0, 0))[0]
        mixed_precision = "bfloat16" if major >= 8 else "float16" if major == 7 else "off"
    return "float32" if mixed_precision == "off" else f"mixed_{mixed_precision}"


@contextlib.contextmanager
def dtype_policy(mixed_precision: str) -> Iterator[None]:
    before = keras.config.dtype_policy()
    keras.config.set_dtype_policy(policy_name(mixed_precision))
    try:
        yield
    finally:
        keras.config.set_dtype_policy(before)

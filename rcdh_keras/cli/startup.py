"""Keeps TensorFlow's start-up chatter off the terminal, without importing it early."""

import os
import platform

from rcdh_keras.quiet import silence_tensorflow

_ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
_USER_CHOSE_KERNELS = _ONEDNN in os.environ


def configure_tensorflow() -> None:
    os.environ["KERAS_BACKEND"] = "tensorflow"
    if platform.machine() == "x86_64":
        # TensorFlow leaves oneDNN off without AVX-512, though it runs networks much faster there.
        os.environ.setdefault(_ONEDNN, "1")
    if os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "0":
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
        silence_tensorflow()


def prepare_for_fine_tuning() -> None:
    """Leave oneDNN to TensorFlow again: forced on, it halves the speed of a fine-tuning step."""
    if not _USER_CHOSE_KERNELS:
        os.environ.pop(_ONEDNN, None)

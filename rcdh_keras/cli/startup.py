"""Chooses the back end and keeps its chatter off the terminal, without importing it early."""

import importlib.util
import logging
import os
import platform

from rcdh_keras import devices
from rcdh_keras.errors import InputError
from rcdh_keras.quiet import silence_tensorflow

_BACK_ENDS = "tensorflow", "jax", "torch"
_ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
_USER_CHOSE_KERNELS = _ONEDNN in os.environ


def configure_back_end() -> None:
    installed = next(filter(importlib.util.find_spec, _BACK_ENDS), "tensorflow")
    os.environ.setdefault("KERAS_BACKEND", installed)
    # Or the first command would reserve the whole GPU.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    devices.LOG.addHandler(logging.StreamHandler())
    devices.LOG.setLevel(logging.INFO)
    devices.LOG.propagate = False
    if platform.machine() == "x86_64":
        # TensorFlow leaves oneDNN off without AVX-512, though it runs networks much faster there.
        os.environ.setdefault(_ONEDNN, "1")
    if os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "0":
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
        silence_tensorflow()


def choose_tensorflow() -> None:
    """For a command that exports."""
    if not importlib.util.find_spec("tensorflow"):
        raise InputError(
            "An export needs TensorFlow. Install it, or run this where it is installed. A run "
            "folder or a .keras file of any back end opens there."
        )
    os.environ["KERAS_BACKEND"] = "tensorflow"


def prepare_for_an_export() -> None:
    choose_tensorflow()
    devices.hide_gpus()


def prepare_for_one_query() -> None:
    """Starting a GPU takes longer than a CPU takes for it."""
    devices.hide_gpus()
    devices.LOG.setLevel(logging.WARNING)


def prepare_for_fine_tuning() -> None:
    """Leave oneDNN to TensorFlow again: forced on, it halves the speed of a fine-tuning step."""
    if not _USER_CHOSE_KERNELS:
        os.environ.pop(_ONEDNN, None)

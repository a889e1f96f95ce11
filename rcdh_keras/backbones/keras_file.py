"""Loads a `.keras` file, and says what is wrong with one that does not load."""

import re
import textwrap
import zipfile
from pathlib import Path
from typing import Any

from rcdh_keras.errors import InputError, import_extra


def load_keras_file(file: Path) -> Any:
    from rcdh_keras.backbones import later_keras

    try:
        with zipfile.ZipFile(file) as archive:
            if b'"keras_hub.' in archive.read("config.json"):
                import_extra("keras_hub", "hub")
        return later_keras.load_model(file)
    except (ValueError, TypeError, KeyError, OSError, zipfile.BadZipFile) as error:
        raise InputError(_explained(file, error)) from None


def _explained(file: Path, error: BaseException) -> str:
    """Keras wraps what `from_config` raises in messages that quote the whole config."""
    while not isinstance(error, InputError) and _is_wrapper(error) and error.__context__:
        error = error.__context__
    cause = " ".join(str(error).partition("Full object config")[0].split())
    in_python = "and give the model to rk.backbone or rk.export."
    if isinstance(error, InputError):
        return f"{file}: {error}"
    if "safe_mode" in cause:
        return (
            f"{file} holds a Lambda layer or other Python code, which Keras does not run from a "
            "file. Save it with a stock layer in its place, such as keras.layers.Rescaling. Or, if "
            "you trust the file, load it with keras.saving.load_model(FILE, safe_mode=False) "
            + in_python
        )
    if missing := re.match(r"Could not locate (\w+ '[^']*')", cause):
        return (
            f"{file} needs the {missing[1]}, which is not loaded. Register it with "
            "keras.saving.register_keras_serializable in a file that you give as --plugin. Or load "
            f"the file in Python with `custom_objects` {in_python}"
        )
    cause = textwrap.shorten(cause, 400, placeholder=" ...")
    return f"{file} is damaged, or needs a later Keras or code that is not installed: {cause}"


def _is_wrapper(error: BaseException) -> bool:
    return "Exception encountered" in str(error)

"""Loads a `.keras` file, and says what is wrong with one that does not load."""

import zipfile
from pathlib import Path
from typing import Any

from rcdh_keras.errors import InputError, import_extra


def load_keras_file(file: Path) -> Any:
    import keras

    try:
        with zipfile.ZipFile(file) as archive:
            if b'"keras_hub.' in archive.read("config.json"):
                import_extra("keras_hub", "hub")
        return keras.saving.load_model(file, compile=False)
    except (ValueError, TypeError, KeyError, OSError, zipfile.BadZipFile) as error:
        if ours := _our_cause(error):
            raise InputError(f"{file}: {ours}") from None
        cause = str(error).splitlines()[-1][:200]
        raise InputError(
            f"{file} is damaged, or needs a later Keras or code that is not installed: {cause}"
        ) from None


def _our_cause(error: BaseException | None) -> InputError | None:
    """Keras wraps what `from_config` raises in a message that quotes the whole config."""
    while error is not None and not isinstance(error, InputError):
        error = error.__context__
    return error

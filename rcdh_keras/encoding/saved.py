"""Loads the model of a `.keras` file or a run folder."""

import json
from pathlib import Path
from typing import Any

from rcdh_keras.backbones.keras_file import load_keras_file
from rcdh_keras.errors import InputError, require_version

RUN_FORMAT_VERSION = 4
RUN_RECORD, RUN_MODEL = "run.json", "model.keras"


def read_run_record(folder: Path) -> dict[str, Any]:
    file = folder / RUN_RECORD
    try:
        record: dict[str, Any] = json.loads(file.read_bytes())
    except ValueError:
        raise InputError(f"{file} is damaged. Train again with --overwrite.") from None
    require_version(folder, record.get("format_version"), RUN_FORMAT_VERSION)
    return record


def holds_a_model(path: Path) -> bool:
    return (path / RUN_RECORD).is_file() or (path.suffix == ".keras" and path.is_file())


def load_model(path: Path) -> Any:
    """The model of a run folder or a `.keras` file."""
    file = path / RUN_MODEL if path.is_dir() else path
    if (path / RUN_RECORD).is_file():
        read_run_record(path)
        if not file.is_file():
            raise InputError(f"{path} has no model yet. Finish it with `rcdh train --resume`.")
    if not file.is_file() or file.suffix != ".keras":
        raise InputError(f"{path} is not a run folder, a .keras file or an export.")
    return load_keras_file(file)

"""The numbered versions under an export's base folder."""

import json
from pathlib import Path
from typing import Any

from rcdh_keras.errors import InputError, require_version

FORMAT_VERSION = 4
INFO_FILE = "assets.extra/rcdh.json"
ROLES_FILE = "assets.extra/photo_roles.json"


def numbers(base: Path) -> dict[int, Path]:
    return {int(child.name): child for child in base.glob("*") if child.name.isdecimal()}


def find(path: Path) -> Path | None:
    """`path` if it is one version, else the highest version under it."""
    candidates = [path, *(child for _, child in sorted(numbers(path).items(), reverse=True))]
    return next((folder for folder in candidates if (folder / "saved_model.pb").is_file()), None)


def upgraded(info: dict[str, Any]) -> dict[str, Any]:
    """With what earlier versions left out. They showed an encoder's abilities by its settings."""
    settings = info["settings"]
    hashes_labels = "code_steps" in settings
    absent = {
        "patch_grid": 0,
        "text": None,
        "vector_width": 0,
        "vector_lengths": None,
        "tag_completeness": 1.0,
        "asymmetric": hashes_labels or bool(settings.get("dual")),
        "relevance": settings.get("relevance") if hashes_labels else None,
    }
    return absent | info


def read_info(version: Path) -> dict[str, Any]:
    try:
        info: dict[str, Any] = json.loads((version / INFO_FILE).read_bytes())
    except (FileNotFoundError, ValueError):
        raise InputError(
            f"{version} has no readable {INFO_FILE}. Write it again with `rcdh export`."
        ) from None
    require_version(version, info.get("format_version"), FORMAT_VERSION)
    return info

"""An export's folder: its numbered versions, and what each says about its encoder."""

import functools
import json
import os
from pathlib import Path
from typing import Any

from rcdh_keras import storage
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.backbones.records import Tokenizing
from rcdh_keras.data.collection import positional_names
from rcdh_keras.encoding.encoder import Encoder, Runtime
from rcdh_keras.errors import InputError, require_version
from rcdh_keras.models.roles import Roles

FORMAT_VERSION = 4
INFO_FILE = "assets.extra/rcdh.json"
ROLES_FILE = "assets.extra/photo_roles.json"
# Those that an `Encoder` has under the same names.
_FACTS = (
    *("bits", "asymmetric", "relevance", "tag_completeness"),
    *("patch_grid", "vector_width", "vector_lengths"),
)


def numbers(base: Path) -> dict[int, Path]:
    return {int(child.name): child for child in base.glob("*") if child.name.isdecimal()}


def find(path: Path) -> Path | None:
    """`path` if it is one version, else the highest version under it."""
    candidates = [path, *(child for _, child in sorted(numbers(path).items(), reverse=True))]
    return next((folder for folder in candidates if (folder / "saved_model.pb").is_file()), None)


def _upgraded(info: dict[str, Any]) -> dict[str, Any]:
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


def checked_file(version: Path, name: str, checksum: str) -> Path:
    file = version / "assets.extra" / name
    if not file.is_file() or storage.checksum(file) != checksum:
        raise InputError(f"{file} is damaged or missing. Export it again.")
    return file


def text_tower(version: Path, info: dict[str, Any]) -> TextEncoder:
    checksums = info["text"].get("files", {})
    files = {name: checked_file(version, name, checksums[name]) for name in checksums}
    return TextEncoder.on_litert(Tokenizing(**info["text"]["tokenizing"]), files)


def encoder_of(info: dict[str, Any], runtime: Runtime, location: Path | str = "") -> Encoder:
    """The one that `info` describes. `location` is a path on this machine, or an address."""
    info = _upgraded(info)
    unnamed = positional_names(info["num_labels"]) if info["relevance"] else None
    is_local = isinstance(location, Path)
    return Encoder(
        runtime=runtime,
        id=info["encoder_id"],
        location=os.path.realpath(location) if is_local else str(location),
        label_names=info["label_names"] or unnamed,
        text_width=info["text"]["width"] if info["text"] else 0,
        _read_roles=functools.partial(_roles, Path(location, ROLES_FILE)) if is_local else None,
        **{name: info[name] for name in _FACTS},
    )


def _roles(file: Path) -> Roles | None:
    try:
        return Roles.from_config(json.loads(file.read_bytes())) if file.is_file() else None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged. Export it again.") from None

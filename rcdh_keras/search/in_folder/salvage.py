"""What is left of a damaged index folder."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

from rcdh_keras.search.in_folder import index_folder
from rcdh_keras.search.in_folder.guards import DamagedIndexError
from rcdh_keras.search.in_folder.segment import Segment

_COMPUTED = ("by_", "cell_")
_IN_THE_CATALOGUE = ("label", "histories")
_DAMAGE = (DamagedIndexError, FileNotFoundError)


class Salvage(NamedTuple):
    manifest: dict[str, Any]
    segments: tuple[Segment, ...]
    is_whole: bool  # Nothing is missing but what is computed from the rest.


def salvage(folder: Path) -> Salvage | None:
    """None if the manifest and its copy are both lost."""
    for name in (index_folder.MANIFEST, index_folder.MANIFEST_COPY):
        with contextlib.suppress(*_DAMAGE):
            return _listed_in(folder, index_folder.read_manifest(folder, name))
    return None


def _listed_in(folder: Path, manifest: dict[str, Any]) -> Salvage:
    segments, is_whole, follows = [], True, dict(manifest.get("follows", {}))
    try:
        coder = index_folder.read_text_coder(folder, manifest)
    except _DAMAGE:  # No text code can be read without it, nor those in the notes of removals.
        return Salvage(manifest | {"notes": follows, "text_coder": None}, (), False)
    for parts in manifest["segments"]:
        segment = _without(folder, parts, ()) or _without(folder, parts, _COMPUTED)
        if not segment:
            segment, is_whole = _without(folder, parts, _COMPUTED + _IN_THE_CATALOGUE), False
        if segment:
            segments.append(segment)
    try:
        notes = index_folder.read_notes(folder, manifest)
    except _DAMAGE:
        notes, is_whole = follows, False
    return Salvage(manifest | {"notes": notes, "text_coder": coder}, tuple(segments), is_whole)


def _without(folder: Path, parts: dict[str, Any], unused: tuple[str, ...]) -> Segment | None:
    kept = {n: part for n, part in parts.items() if not (n.startswith(unused) or "_sums" in n)}
    try:
        segment = index_folder.read_segment(folder, kept)
    except _DAMAGE:
        return None
    if unused:
        segment.rows.stored = {}
    return segment

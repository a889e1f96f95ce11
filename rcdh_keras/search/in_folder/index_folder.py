"""An index on disk: files that never change, and `index.json`, which lists and checksums them.

A write adds files and then replaces `index.json` in one rename, so whatever stops it, the folder
holds the old index or the new one. docs/formats.md describes the format.
"""

import contextlib
import io
import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import xxhash

from rcdh_keras import storage
from rcdh_keras.errors import InputError, require_version
from rcdh_keras.search.in_folder import columns, stored_labels
from rcdh_keras.search.in_folder.guards import (
    DamagedIndexError,
    Guard,
    Guards,
    Watch,
    block_sums,
    is_mapped,
    loaded,
)
from rcdh_keras.search.in_folder.segment import Rows, Segment
from rcdh_keras.search.interface import FOLLOWS
from rcdh_keras.search.scans.cells import Arrays, Cells
from rcdh_keras.search.text_codes.coder import TextCoder

FORMAT_VERSION = 4
MANIFEST, MANIFEST_COPY, CATALOGUE = "index.json", "index.copy.json", "catalogue.sqlite"
_LOCK, _BEGUN = ".lock", ".begun"
# Each table's part that a segment must have, and the fewest entries for which it pays to store it.
_TABLES = {
    "by_id": ("ids", 1024),
    "by_file": ("files", 1024),
    "by_name": ("files", 50_000),
    "by_score": ("predictions", 50_000),
}
# A segment of more bytes is verified as it is read, but for its small files and these.
_MOST_VERIFIED_AT_ONCE, _SMALL_FILE = 2**29, 2**20
_ALWAYS_AT_ONCE = ("alive", "has_look", "cell_centres", "cell_radii", "cell_rings", "cell_ring_of")
_OUR_FILES = re.compile(r"[0-9a-f]{32}\.\w+\.npy|\.partial-[0-9a-f]{32}\.json")
_COMPUTED = ("by_", "cell_")
_IN_THE_CATALOGUE = ("label", "histories")
_DAMAGE = (DamagedIndexError, FileNotFoundError)


def holds_an_index(folder: Path) -> bool:
    """Also one that has lost its manifest, but not what a killed first write left."""
    if any((folder / name).exists() for name in (MANIFEST, MANIFEST_COPY, CATALOGUE)):
        return True
    arrays = map(_OUR_FILES.fullmatch, (file.name for file in folder.glob("*.codes.npy")))
    return any(arrays) and not (folder / _BEGUN).exists()


def read_manifest(folder: Path, name: str = MANIFEST) -> dict[str, Any]:
    file = folder / name
    if not file.is_file() and holds_an_index(folder):
        raise DamagedIndexError(file, "it is missing")
    if not file.is_file():
        raise FileNotFoundError(
            f"{folder} is not an index (no {MANIFEST}). `rcdh index` makes one."
        )
    try:
        manifest = json.loads(file.read_bytes())
        version, checksum = manifest["format_version"], manifest.pop("checksum", None)
    except (ValueError, KeyError, TypeError):
        raise DamagedIndexError(file, "not an index's JSON") from None
    is_whole = checksum == _manifest_checksum(manifest)
    if is_whole or checksum != _manifest_checksum(manifest | {"format_version": FORMAT_VERSION}):
        require_version(folder, version, FORMAT_VERSION)
    if not is_whole:
        raise DamagedIndexError(file, "wrong checksum")
    return manifest


def is_at(folder: Path, generation: str | None) -> bool:
    """Without reading all of the manifest, whose labels may be many."""
    with contextlib.suppress(OSError), (folder / MANIFEST).open("rb") as file:
        return f'"generation": "{generation}"'.encode() in file.read(100)
    return False


def read(folder: Path, known: Sequence[Segment] = ()) -> tuple[dict[str, Any], tuple[Segment, ...]]:
    """Open the files, and verify all but those of very large segments. Takes no lock.

    Args:
        known: Segments that are open already, whose files need not be read again.
    """
    while True:
        manifest = read_manifest(folder)
        try:
            segments = tuple(read_segment(folder, parts, known) for parts in manifest["segments"])
            notes, coder = read_notes(folder, manifest), read_text_coder(folder, manifest)
            return manifest | {"notes": notes, "text_coder": coder}, segments
        except FileNotFoundError as error:
            if read_manifest(folder)["generation"] == manifest["generation"]:
                raise DamagedIndexError(Path(error.filename), "it is missing") from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One writer at a time, who may ask again. The system frees the lock of one that is killed."""
    require_usable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder / _LOCK, is_singleton=True):
        yield


def require_usable(folder: Path) -> None:
    if folder.exists() and not holds_an_index(folder):
        names = [folder.name] if folder.is_file() else [file.name for file in folder.iterdir()]
        if any(name not in (_LOCK, _BEGUN) and not _OUR_FILES.fullmatch(name) for name in names):
            raise InputError(f"{folder} exists and is not an index. Choose a new or empty folder.")


def write(folder: Path, header: dict[str, Any], segments: Sequence[Segment]) -> str:
    """Write what the folder lacks, under `locked`. Returns the new generation."""
    if not holds_an_index(folder):
        (folder / _BEGUN).touch()
    before, generation = {file.name for file in folder.iterdir()}, uuid.uuid4().hex
    notes = dict(header.get("notes") or {})
    # These change with each write, and the others seldom.
    follows = {key: notes.pop(key) for key in list(notes) if key.startswith(FOLLOWS)}
    try:
        listed = [_write_segment(folder, segment) for segment in segments]
        noted = _write_once(folder, "notes", json.dumps(notes).encode()) if notes else None
        coder = header.get("text_coder")
        coder = coder and _write_once(folder, "text_coder", coder.as_bytes())
        manifest = {"format_version": FORMAT_VERSION, "generation": generation}
        manifest |= header | {"segments": listed, "notes": noted, "follows": follows}
        manifest["text_coder"] = coder
        storage.sync(folder)
    except OSError:
        _sweep(folder, keep=before)  # On a full disk, give the room back.
        raise
    text = json.dumps(manifest | {"checksum": _manifest_checksum(manifest)})
    storage.write_text(folder / MANIFEST, text)
    with contextlib.suppress(OSError):  # The write is done, and only a repair reads the copy.
        (folder / MANIFEST_COPY).write_text(text, encoding="utf-8")
    storage.discard(folder / _BEGUN)
    kept = {name for parts in listed for name, _ in parts.values()}
    _sweep(folder, keep=kept | {*(noted or ()), *(coder or ())})
    return generation


def _write_once(folder: Path, part: str, text: bytes) -> list[str]:
    """The file is named after its content, so it is not written again while that stays."""
    file = folder / f"{xxhash.xxh3_128_hexdigest(text)}.{part}.npy"
    content = _header(array := np.frombuffer(text, np.uint8)) + text
    if not file.exists() or file.read_bytes() != content:
        written, _ = _write_array(folder, part, array)
        storage.replace(folder / written, file)
    return [file.name, xxhash.xxh3_64_hexdigest(content)]


def read_notes(folder: Path, manifest: Mapping[str, Any]) -> dict[str, str]:
    notes = dict(manifest.get("follows", {}))
    if listed := manifest.get("notes"):
        notes |= json.loads(_content(folder, *listed))
    return notes


def read_text_coder(folder: Path, manifest: Mapping[str, Any]) -> TextCoder | None:
    listed = manifest.get("text_coder")
    return TextCoder.of_bytes(_content(folder, *listed)) if listed else None


def _content(folder: Path, name: str, checksum: str) -> bytes:
    _verify(folder, name, checksum)
    return bytes(np.load(folder / name, allow_pickle=False))


def _write_segment(folder: Path, segment: Segment) -> dict[str, list[str]]:
    rows, stamps = segment.rows, segment.rows.guards.stamps
    if not _is_stored(folder, rows.stored, stamps):
        rows.guards.verify_anew()
        arrays: dict[str, Any] = {"codes": rows.words.view(np.uint8)} | rows.labels.arrays()
        arrays |= {} if rows.looks is None else {"looks": rows.looks.view(np.uint8)}
        arrays |= {} if rows.has_look is None else {"has_look": rows.has_look}
        arrays |= {} if rows.text_codes is None else {"text_codes": rows.text_codes}
        for part in ("ids", "files", "predictions", "query_codes", "histories"):
            if (column := getattr(rows, part)) is not None:
                arrays |= columns.as_arrays(part, column)
        rows.stored = {part: _write_array(folder, part, array) for part, array in arrays.items()}
    for part, (needed, fewest) in _TABLES.items():  # Also for an earlier release's rows.
        if part not in rows.stored and needed in rows.stored and segment.size >= fewest:
            rows.stored[part] = _write_array(folder, part, rows.table(part))
    if rows.cells and "cell_rows" not in rows.stored:
        cells = rows.cells.arrays._asdict().items()
        rows.stored |= {f"cell_{n}": _write_array(folder, f"cell_{n}", a) for n, a in cells}
    _write_block_sums(folder, rows.stored)
    if segment.alive is not None and not _is_stored(folder, segment.stored, stamps):
        segment.stored["alive"] = _write_array(folder, "alive", segment.alive)
    parts = rows.stored | segment.stored
    rows.guards.stamps = {
        name: stamps.get(name) or _stamp(folder, name) for name, _ in parts.values()
    }
    return parts


def _write_block_sums(folder: Path, parts: dict[str, list[str]]) -> None:
    sizes = {part: (folder / name).stat().st_size for part, (name, _) in parts.items()}
    for part, size in sizes.items() if sum(sizes.values()) > _MOST_VERIFIED_AT_ONCE else ():
        is_due = size > _SMALL_FILE and part not in _ALWAYS_AT_ONCE and not part.endswith("_sums")
        if is_due and f"{part}_sums" not in parts:
            sums = block_sums(folder / parts[part][0])
            _verify(folder, *parts[part])  # Or damage since it was opened would become the truth.
            parts[f"{part}_sums"] = _write_array(folder, f"{part}_sums", sums)


def _is_stored(folder: Path, parts: dict[str, list[str]], stamps: dict[str, str]) -> bool:
    """Whether the files are there and whole. If not, they are written again from memory."""
    for name, checksum in parts.values():
        if (stamp := _stamp(folder, name)) != stamps.get(name):
            if not stamp or storage.checksum(folder / name) != checksum:
                return False
            stamps[name] = stamp
    return bool(parts)


def _stamp(folder: Path, name: str) -> str:
    return storage.file_stamp(os.path.join(folder, name))


def _header(array: np.ndarray | columns.Stream) -> bytes:
    if isinstance(array, columns.Stream):
        array = np.broadcast_to(np.uint8(0), array.size)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    return header.getvalue()


def _write_array(folder: Path, part: str, array: np.ndarray | columns.Stream) -> list[str]:
    file = folder / f"{uuid.uuid4().hex}.{part}.npy"
    with file.open("xb") as stream:  # Not numpy.save, which hides the cause of a failed write.
        stream.write(_header(array))
        stream.writelines(
            array.chunks if isinstance(array, columns.Stream) else [array.reshape(-1).data]
        )
    storage.sync(file)
    return [file.name, storage.checksum(file)]


def read_segment(
    folder: Path, parts: dict[str, list[str]], known: Sequence[Segment] = ()
) -> Segment:
    own = {part: entry for part, entry in parts.items() if part != "alive"}
    same = [segment for segment in known if segment.rows.stored == own]
    is_saved = same and (same[0].alive is None or "alive" in same[0].stored)
    if is_saved and same[0].stored.get("alive") == parts.get("alive"):
        return same[0]
    rows = same[0].rows if same else _read_rows(folder, own)
    if "alive" not in parts:
        return Segment(rows)
    _verify(folder, *parts["alive"])
    return Segment(rows, np.load(folder / parts["alive"][0]), {"alive": parts["alive"]})


def _read_rows(folder: Path, parts: dict[str, list[str]]) -> Rows:
    stamps = {name: _stamp(folder, name) for name, _ in parts.values()}
    files = {part: folder / name for part, (name, _) in parts.items()}
    for part, (name, checksum) in parts.items():
        if not (f"{part}_sums" in parts and _OUR_FILES.fullmatch(name) and is_mapped(files[part])):
            _verify(folder, name, checksum)

    def array(part: str) -> np.ndarray:
        return loaded(files[part])

    def column(part: str) -> columns.StoredColumn:
        offsets = f"{part}_offsets"
        own = guards.get(part), guards.get(offsets)
        return columns.StoredColumn(files[part], files.get(offsets), own)

    on_disk = [part for part in files if is_mapped(files[part])]
    guarded = [part for part in on_disk if f"{part}_sums" in files]
    guards = Guards({part: Guard(files[part], array(f"{part}_sums")) for part in guarded})
    guards.watches, guards.stamps = [Watch(files[p], parts[p][1]) for p in on_disk], stamps
    codes = array("codes")
    rows = Rows(
        words=codes.view(f"u{min(codes.shape[1], 8)}"),
        ids=column("ids"),
        files=column("files") if "files" in files else None,
        labels=stored_labels.read(array, list(files), guards),
        looks=array("looks").view(np.uint64) if "looks" in files else None,
        has_look=np.array(array("has_look")) if "has_look" in files else None,
        predictions=column("predictions") if "predictions" in files else None,
        query_codes=column("query_codes") if "query_codes" in files else None,
        stored=parts,
        tables={part: array(part) for part in _TABLES if part in files},
        histories=column("histories") if "histories" in files else None,
        guards=guards,
        text_codes=array("text_codes") if "text_codes" in files else None,
    )
    if "cell_rows" in files:
        rows.cells = Cells(Arrays(*(array(f"cell_{name}") for name in Arrays._fields)), guards)
    return rows


def _verify(folder: Path, name: str, checksum: str) -> None:
    if not _OUR_FILES.fullmatch(name) or storage.checksum(folder / name) != checksum:
        raise DamagedIndexError(folder / name, "wrong checksum")


def _sweep(folder: Path, keep: set[str]) -> None:
    for file in folder.iterdir():
        if _OUR_FILES.fullmatch(file.name) and file.name not in keep:
            storage.discard(file)


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(manifest, sort_keys=True).encode())


# What is left of a damaged index folder.


class Salvage(NamedTuple):
    manifest: dict[str, Any]
    segments: tuple[Segment, ...]
    is_whole: bool  # Nothing is missing but what is computed from the rest.


def salvage(folder: Path) -> Salvage | None:
    """None if the manifest and its copy are both lost."""
    for name in (MANIFEST, MANIFEST_COPY):
        with contextlib.suppress(*_DAMAGE):
            return _listed_in(folder, read_manifest(folder, name))
    return None


def _listed_in(folder: Path, manifest: dict[str, Any]) -> Salvage:
    segments, is_whole, follows = [], True, dict(manifest.get("follows", {}))
    try:
        coder = read_text_coder(folder, manifest)
    except _DAMAGE:  # No text code can be read without it, nor those in the notes of removals.
        return Salvage(manifest | {"notes": follows, "text_coder": None}, (), False)
    for parts in manifest["segments"]:
        segment = _without(folder, parts, ()) or _without(folder, parts, _COMPUTED)
        if not segment:
            segment, is_whole = _without(folder, parts, _COMPUTED + _IN_THE_CATALOGUE), False
        if segment:
            segments.append(segment)
    try:
        notes = read_notes(folder, manifest)
    except _DAMAGE:
        notes, is_whole = follows, False
    return Salvage(manifest | {"notes": notes, "text_coder": coder}, tuple(segments), is_whole)


def _without(folder: Path, parts: dict[str, Any], unused: tuple[str, ...]) -> Segment | None:
    kept = {n: part for n, part in parts.items() if not (n.startswith(unused) or "_sums" in n)}
    try:
        segment = read_segment(folder, kept)
    except _DAMAGE:
        return None
    if unused:
        segment.rows.stored = {}
    return segment

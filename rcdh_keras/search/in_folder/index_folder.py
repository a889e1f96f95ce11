"""An index on disk: files that never change, and `index.json`, which lists and checksums them.

A write adds files and then replaces `index.json` in one rename, so whatever stops it, the folder
holds the old index or the new one. docs/formats.md describes the format.
"""

import contextlib
import json
import re
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xxhash

from rcdh_keras import storage
from rcdh_keras.errors import InputError, require_version
from rcdh_keras.search.in_folder import columns, stored_labels
from rcdh_keras.search.in_folder.guards import DamagedIndexError as DamagedIndexError
from rcdh_keras.search.in_folder.guards import Guard, Guards, block_sums
from rcdh_keras.search.in_folder.segment import Rows, Segment
from rcdh_keras.search.scans.cells import Arrays, Cells

FORMAT_VERSION = 3
MANIFEST = "index.json"
_LOCK = ".lock"
_TABLES = ("by_id", "by_file")
_FEWEST_FOR_TABLES = 1024  # Smaller ones are made as quickly as they are read.
# A segment of more bytes is verified as it is read, but for its small files and these.
_MOST_VERIFIED_AT_ONCE, _SMALL_FILE = 2**29, 2**20
_ALWAYS_AT_ONCE = ("alive", "has_look", "cell_centres", "cell_radii", "cell_rings", "cell_ring_of")
_OUR_FILES = re.compile(r"[0-9a-f]{32}\.\w+\.npy|\.partial-[0-9a-f]{32}\.json")


def read_manifest(folder: Path) -> dict[str, Any]:
    file = folder / MANIFEST
    if not file.is_file():
        raise FileNotFoundError(
            f"{folder} is not an index (no {MANIFEST}). `rcdh index` makes one."
        )
    try:
        manifest = json.loads(file.read_bytes())
        version, checksum = manifest["format_version"], manifest.pop("checksum", None)
    except (ValueError, KeyError, TypeError):
        raise DamagedIndexError(file, "not an index's JSON") from None
    require_version(folder, version, FORMAT_VERSION)
    if checksum != _manifest_checksum(manifest):
        raise DamagedIndexError(file, "wrong checksum")
    return manifest


def read(folder: Path) -> tuple[dict[str, Any], tuple[Segment, ...]]:
    """Open the files, and verify all but those of very large segments. Takes no lock."""
    while True:
        manifest = read_manifest(folder)
        try:
            segments = tuple(_read_segment(folder, parts) for parts in manifest["segments"])
            return manifest | {"notes": _read_notes(folder, manifest.get("notes"))}, segments
        except FileNotFoundError as error:
            if read_manifest(folder)["generation"] == manifest["generation"]:
                raise DamagedIndexError(Path(error.filename), "it is missing") from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One writer at a time. The system frees the lock of a writer that is killed."""
    require_usable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder / _LOCK):
        yield


def require_usable(folder: Path) -> None:
    if folder.exists() and (folder.is_file() or not (folder / MANIFEST).exists()):
        names = [folder.name] if folder.is_file() else [file.name for file in folder.iterdir()]
        if any(name not in (_LOCK, MANIFEST) and not _OUR_FILES.fullmatch(name) for name in names):
            raise InputError(f"{folder} exists and is not an index. Choose a new or empty folder.")


def write(folder: Path, header: dict[str, Any], segments: Sequence[Segment]) -> str:
    """Write what the folder lacks, under `locked`. Returns the new generation."""
    before = {file.name for file in folder.iterdir()}
    generation = uuid.uuid4().hex
    try:
        listed = [_write_segment(folder, segment, before) for segment in segments]
        notes = _write_notes(folder, header.get("notes"))
        manifest = {"format_version": FORMAT_VERSION, "generation": generation}
        manifest |= header | {"segments": listed, "notes": notes}
        storage.sync(folder)
    except OSError:
        _sweep(folder, keep=before)  # On a full disk, give the room back.
        raise
    text = json.dumps(manifest | {"checksum": _manifest_checksum(manifest)}, indent=1)
    storage.write_text(folder / MANIFEST, text)
    kept = {name for parts in listed for name, _ in parts.values()}
    _sweep(folder, keep=kept | set(notes or ()))
    return generation


def _write_notes(folder: Path, notes: dict[str, str] | None) -> list[str] | None:
    """The file is named after its content, so unchanged notes are not written again."""
    if not notes:
        return None
    text = json.dumps(notes).encode()
    file = folder / f"{xxhash.xxh3_128_hexdigest(text)}.notes.npy"
    if not file.exists():
        written, _ = _write_array(folder, "notes", np.frombuffer(text, np.uint8))
        (folder / written).replace(file)
    return [file.name, storage.checksum(file)]


def _read_notes(folder: Path, listed: list[str] | None) -> dict[str, str]:
    if not listed:
        return {}
    _verify(folder, *listed)
    return dict(json.loads(np.load(folder / listed[0], allow_pickle=False).tobytes()))


def _write_segment(folder: Path, segment: Segment, present: set[str]) -> dict[str, list[str]]:
    rows = segment.rows
    if not _is_stored(rows.stored, present):
        rows.guards.verify()
        arrays = {"codes": rows.words.view(np.uint8)} | rows.labels.arrays()
        arrays |= {} if rows.looks is None else {"looks": rows.looks.view(np.uint8)}
        arrays |= {} if rows.has_look is None else {"has_look": rows.has_look}
        for part in ("ids", "files", "predictions", "query_codes", "histories"):
            if (column := getattr(rows, part)) is not None:
                arrays |= columns.as_arrays(part, column)
        rows.stored = {part: _write_array(folder, part, array) for part, array in arrays.items()}
    for part in _TABLES[: 1 + (rows.files is not None)]:  # Also for an earlier release's rows.
        if part not in rows.stored and segment.size >= _FEWEST_FOR_TABLES:
            rows.stored[part] = _write_array(folder, part, rows.table(part))
    if rows.cells and "cell_rows" not in rows.stored:
        cells = rows.cells.arrays._asdict().items()
        rows.stored |= {f"cell_{n}": _write_array(folder, f"cell_{n}", a) for n, a in cells}
    _write_block_sums(folder, rows.stored)
    if segment.alive is not None and not _is_stored(segment.stored, present):
        segment.stored["alive"] = _write_array(folder, "alive", segment.alive)
    return rows.stored | segment.stored


def _write_block_sums(folder: Path, parts: dict[str, list[str]]) -> None:
    sizes = {part: (folder / name).stat().st_size for part, (name, _) in parts.items()}
    for part, size in sizes.items() if sum(sizes.values()) > _MOST_VERIFIED_AT_ONCE else ():
        is_due = size > _SMALL_FILE and part not in _ALWAYS_AT_ONCE and not part.endswith("_sums")
        if is_due and f"{part}_sums" not in parts:
            sums = block_sums(folder / parts[part][0])
            _verify(folder, *parts[part])  # Or damage since it was opened would become the truth.
            parts[f"{part}_sums"] = _write_array(folder, f"{part}_sums", sums)


def _is_stored(parts: dict[str, list[str]], present: set[str]) -> bool:
    return bool(parts) and all(name in present for name, _ in parts.values())


def _write_array(folder: Path, part: str, array: np.ndarray) -> list[str]:
    file = folder / f"{uuid.uuid4().hex}.{part}.npy"
    with file.open("xb") as stream:
        # Not numpy.save, which hides the cause of a failed write.
        np.lib.format.write_array_header_1_0(
            stream, np.lib.format.header_data_from_array_1_0(array)
        )
        stream.write(array.reshape(-1).data)
    storage.sync(file)
    return [file.name, storage.checksum(file)]


def _read_segment(folder: Path, parts: dict[str, list[str]]) -> Segment:
    for part, (name, checksum) in parts.items():
        if f"{part}_sums" not in parts or not _OUR_FILES.fullmatch(name):
            _verify(folder, name, checksum)
    files = {part: folder / name for part, (name, _) in parts.items()}

    def mapped(part: str) -> np.ndarray:
        return np.asarray(np.load(files[part], mmap_mode="r", allow_pickle=False))

    def column(part: str) -> columns.StoredColumn:
        offsets = f"{part}_offsets"
        own = guards.get(part), guards.get(offsets)
        return columns.StoredColumn(files[part], files.get(offsets), own)

    guarded = [part for part in files if f"{part}_sums" in files]
    guards = Guards({part: Guard(files[part], mapped(f"{part}_sums")) for part in guarded})
    codes = mapped("codes")
    rows = Rows(
        words=codes.view(f"u{min(codes.shape[1], 8)}"),
        ids=column("ids"),
        files=column("files") if "files" in files else None,
        labels=stored_labels.read(mapped, list(files), guards),
        looks=mapped("looks").view(np.uint64) if "looks" in files else None,
        has_look=np.array(mapped("has_look")) if "has_look" in files else None,
        predictions=column("predictions") if "predictions" in files else None,
        query_codes=column("query_codes") if "query_codes" in files else None,
        stored={part: entry for part, entry in parts.items() if part != "alive"},
        tables={part: mapped(part) for part in _TABLES if part in files},
        histories=column("histories") if "histories" in files else None,
        guards=guards,
    )
    if "cell_rows" in files:
        rows.cells = Cells(Arrays(*(mapped(f"cell_{name}") for name in Arrays._fields)), guards)
    if "alive" not in files:
        return Segment(rows)
    return Segment(rows, np.array(mapped("alive")), {"alive": parts["alive"]})


def _verify(folder: Path, name: str, checksum: str) -> None:
    if not _OUR_FILES.fullmatch(name) or storage.checksum(folder / name) != checksum:
        raise DamagedIndexError(folder / name, "wrong checksum")


def _sweep(folder: Path, keep: set[str]) -> None:
    for file in folder.iterdir():
        if _OUR_FILES.fullmatch(file.name) and file.name not in keep:
            storage.discard(file)


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(manifest, sort_keys=True).encode())

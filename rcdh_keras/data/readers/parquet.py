"""Parquet tables. Those of Hugging Face name their classes in the schema, and hold their photos."""

import hashlib
import json
import os
import re
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rcdh_keras import cache, storage
from rcdh_keras.data.labelling import names
from rcdh_keras.data.paths import photo_id
from rcdh_keras.data.readers import records
from rcdh_keras.data.readers.records import Record
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import InputError, some

# Perhaps padded to a fixed length. Every photo has control characters near its start.
_TEXT = re.compile(rb"([^\x00-\x08\x0e-\x1f]*+)\0*")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def recognises(source: Source) -> bool:
    """Also a folder of shards, without photo files."""
    if source.path.is_dir():
        return bool(_shards(source)) and not source.photos
    return source.start.startswith(b"PAR1")


def read(source: Source) -> Tagging:
    files = _shards(source) if source.path.is_dir() else [source.path]
    if not files:
        raise source.error("holds no Parquet files.")
    source.account.use(*files)
    unpacked: list[tuple[str, str]] = []  # For each photo inside, its file now and its own name.
    shared = ((file, _partition(file, source.path)) for file in files)
    rows = (own | row for file, own in shared for row in _rows(source.beside(file), unpacked))
    tagging = records.read(source, enumerate(rows, 1))
    if not unpacked:
        return tagging._replace(root=files[0].parent)
    places = {photo_id(path): (path, name) for path, name in unpacked}
    if not places.keys() >= set(tagging.ids):
        raise source.error("only some rows have their photo inside the file. Give --image-column.")
    paths, ids = (list(part) for part in zip(*map(places.get, tagging.ids), strict=True))
    if not all(ids) or len(set(ids)) < len(ids):  # Go by the shard and the row.
        start = os.path.commonpath([file.absolute().parent for file in files])
        shards = {_folder(file): os.path.relpath(file.with_suffix(""), start) for file in files}
        ids = [photo_id(f"{shards[Path(path).parent]}/{Path(path).name}") for path in paths]
    reading = f"{tagging.reading}; the photos inside the file are unpacked into the cache"
    return tagging._replace(ids=ids, paths=paths, reading=reading)


def _shards(source: Source) -> list[Path]:
    return [file for file in source.files if file.suffix.lower() == ".parquet"]


def _partition(file: Path, top: Path) -> Record:
    """Spark and pandas move the columns that they partition by into folders' names: `key=value`."""
    folders = file.relative_to(top).parts[:-1]
    pairs = (map(urllib.parse.unquote, name.split("=", 1)) for name in folders if "=" in name)
    return {key: None if value == _NO_PARTITION else value for key, value in pairs}


def _rows(source: Source, unpacked: list[tuple[str, str]]) -> Iterator[Record]:
    import pyarrow.parquet  # Slow to import, and seldom needed.

    try:
        with pyarrow.parquet.ParquetFile(source.path) as file:
            kinds = {field.name: str(field.type) for field in file.schema_arrow}
            # pandas keeps an index that is not the row number in a column of its own.
            wanted = [n for n in kinds if not (n.startswith("__index") and "int" in kinds[n])]
            features, inside = _features(file.schema_arrow), _column_of_photos(source, kinds)
            odd = [n for n in wanted if "binary" in kinds[n] or "map<" in kinds[n]]
            batches = file.iter_batches(64 if inside else 1024, columns=wanted)
            for number, row in enumerate(row for batch in batches for row in batch.to_pylist()):
                row |= {name: _as_in_json(row[name]) for name in odd}
                if inside:
                    row[inside] = _unpack(source.path, number, row[inside], unpacked)
                with source.expecting("its schema's list of classes"):
                    row = _named(row, features) if features else row
                yield row
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        if getattr(error, "filename", None):  # Of the cache, such as a full disk.
            raise
        raise source.error(
            f"a damaged Parquet file ({str(error)[:120]}). Write it again."
        ) from None


def _as_in_json(value: Any) -> Any:
    """Impala and others store text as bytes, and Arrow gives a map as pairs."""
    if isinstance(value, bytes) and (text := _TEXT.fullmatch(value)):
        return text[1].decode(errors="backslashreplace")
    if isinstance(value, dict):
        return {key: _as_in_json(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    if value and isinstance(value[0], tuple):
        return {_as_in_json(key): _as_in_json(item) for key, item in value}
    return list(map(_as_in_json, value))


def _features(schema: Any) -> Any:
    described = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
    found = described.get("info", {}).get("features") if isinstance(described, dict) else None
    return found if "ClassLabel" in str(found) else None


def _named(value: Any, feature: Any) -> Any:
    """With lists of names in place of class numbers. A test set has -1, which is none."""
    if isinstance(feature, list):
        return _named(value, feature[0])
    if not isinstance(feature, dict) or value is None:
        return value
    if feature.get("_type") == "ClassLabel":
        numbers = value if isinstance(value, list) else [value]
        return [feature["names"][number] for number in numbers if number >= 0]
    if "_type" in feature:
        return _named(value, feature.get("feature"))
    if isinstance(value, list):
        return [_named(item, feature) for item in value]
    return {key: _named(item, feature.get(key)) for key, item in value.items()}


def _column_of_photos(source: Source, kinds: dict[str, str]) -> str | None:
    held = [
        name for name, kind in kinds.items() if kind.startswith("struct<") and "bytes: " in kind
    ]
    held += [n for n in kinds if kinds[n].endswith("binary") and names.key(n) in names.PHOTO]
    if source.image_column:
        return source.image_column if source.image_column in held else None
    named = [name for name in held if names.key(name) in names.PHOTO]
    if len(held) > 1 and len(named) != 1:
        raise source.error(f"has photos inside several columns. Give --image-column: {some(held)}.")
    return next(iter(named or held), None)


def _unpack(file: Path, number: int, cell: Any, unpacked: list[tuple[str, str]]) -> str:
    """The path that then stands in the cell."""
    if isinstance(cell, str):
        return cell
    data, name = (cell.get("bytes"), cell.get("path")) if isinstance(cell, dict) else (cell, None)
    if not data:
        return name or ""
    path = _folder(file) / f"{number}.{'png' if data.startswith(b'PNG', 1) else 'jpg'}"
    if not (path.is_file() and path.stat().st_size == len(data)):
        if not path.parent.is_dir():
            storage.write_text(path.parent / cache.ABOUT, ascii(str(file.absolute()))[1:-1])
        path.write_bytes(data)
    unpacked.append((str(path), photo_id(name or "")))
    return str(path)


def _folder(file: Path) -> Path:
    """Beside the unpacked `tfds:` sets, which `rcdh cache --clear` spares."""
    key = hashlib.sha256(os.fsencode(f"{file.resolve()} {storage.file_stamp(str(file))}"))
    return storage.cache_folder().absolute() / "tfds" / f"parquet-{key.hexdigest()[:16]}"

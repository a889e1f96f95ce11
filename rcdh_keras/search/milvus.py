"""The index for many machines: a Milvus collection behind the same interface."""

import contextlib
import hashlib
import json
import os
import re
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rcdh_keras.errors import InputError, UnavailableError, import_extra, require_version
from rcdh_keras.search.interface import EncoderRecord, Entry, Id, Index, Labels, Matches, PhotoFile

FORMAT_VERSION = 1
MAX_K = 16_384  # Milvus's limit on k, and on offset + limit.
_ROWS_A_REQUEST = 1_000
_HITS_A_REQUEST = 50_000
_BYTES_A_REQUEST = 2**21
_MAX_TEXT_BYTES = 65_535
_MAX_LABELS_A_PHOTO = 4_096
_TIMEOUT_SECONDS = 30
_SERVER = re.compile(r"milvus(\+https)?://([^/]+)/([A-Za-z_]\w*)", re.ASCII)
_LITE = re.compile(r"milvus-lite:(.+\.db)(?:/([A-Za-z_]\w*))?", re.ASCII)


class MilvusIndex(Index):
    """Codes in a Milvus collection. Changes are stored as they are made.

    Ids and label names reach filter expressions only as hashes, so they can hold any text.

    Args:
        address: `milvus://HOST:PORT/COLLECTION`, `milvus+https://...` or
            `milvus-lite:FILE.db[/COLLECTION]`. A token is taken from `MILVUS_TOKEN`.
        bits: The code length. If given, a missing collection is created.
    """

    def __init__(self, address: str, bits: int | None = None) -> None:
        self._address = address
        uri, self._name = _parse(address)
        self._info_name = f"{self._name}_info"
        if bits is None and address.startswith("milvus-lite:") and not Path(uri).exists():
            raise FileNotFoundError(f"{uri} does not exist. `rcdh index` makes an index.")
        self._pymilvus = import_extra("pymilvus", "milvus")
        with self._errors(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pkg_resources is deprecated")
            token = os.environ.get("MILVUS_TOKEN", "")
            self._client = self._pymilvus.MilvusClient(uri, token=token, timeout=10)
        if self._call("has_collection", self._info_name):
            for name in (self._info_name, self._name):
                self._call("load_collection", name)
            self._stored_info: dict[str, str] = {}
            super().__init__(self._read_info()["bits"])
            self.latest()
        elif bits is None:
            raise FileNotFoundError(f"{address} is not an index. `rcdh index` makes one.")
        elif self._call("has_collection", self._name):
            raise InputError(f"{address} exists and is not an index. Choose another collection.")
        else:
            super().__init__(bits)
            self._create()

    def __len__(self) -> int:
        return int(self._call("query", self._name, "", output_fields=["count(*)"])[0]["count(*)"])

    def remove(self, ids: Any) -> int:
        keys = list({_key(entry.id) for entry in self.get(ids) if entry})
        for start in range(0, len(keys), _ROWS_A_REQUEST):
            self._call("delete", self._name, ids=keys[start : start + _ROWS_A_REQUEST])
        return len(keys)

    def get(self, ids: Any) -> list[Entry | None]:
        keys = [_key(id) for id in self._checked_ids(ids).tolist()]
        entries = {}
        for start in range(0, len(keys), _ROWS_A_REQUEST):
            part = keys[start : start + _ROWS_A_REQUEST]
            for row in self._call("get", self._name, part, output_fields=["entry"]):
                entries[row["key"]] = _entry(row)
        return [entries.get(key) for key in keys]

    def browse(self, start: int, count: int, labels: Sequence[str] = ()) -> list[Id]:
        """A page of ids, in the order of their hashes."""
        condition = _filter(self._checked_labels(labels))
        rows: list[Any] = []
        last = ""
        while len(rows) < start + count:
            after = " and ".join(filter(None, [condition, f'key > "{last}"']))
            limit = min(start + count - len(rows), _ROWS_A_REQUEST)
            page = self._call("query", self._name, after, output_fields=["entry"], limit=limit)
            if not page:
                break
            rows += sorted(page, key=lambda row: row["key"])
            last = rows[-1]["key"]
        return [_entry(row).id for row in rows[start:]]

    def commit(self) -> None:
        """Store the facts about the index that changed; one row each, so writers do not clash."""
        facts: dict[str, Any] = {"format_version": FORMAT_VERSION, "bits": self.bits}
        facts |= {"integer_ids": self._integer_ids, "encoder": self.encoder}
        facts |= {f"label {_key(name)}": name for name in self.label_names}
        texts = {key: json.dumps(value) for key, value in facts.items() if value is not None}
        rows = [
            {"key": key, "entry": text, "code": b"\x00"}
            for key, text in texts.items()
            if self._stored_info.get(key) != text
        ]
        self._upsert(self._info_name, rows)
        self._stored_info |= texts

    def latest(self) -> Self:
        facts = self._read_info()
        self._integer_ids = facts.get("integer_ids")
        self.encoder = EncoderRecord(*facts["encoder"]) if "encoder" in facts else None
        self.label_names = sorted(name for key, name in facts.items() if key.startswith("label "))
        return self

    def _add(
        self,
        codes: np.ndarray,
        ids: np.ndarray,
        labels: Labels | None,
        files: Sequence[PhotoFile] | None,
    ) -> None:
        rows, now = {}, time.time_ns()
        for row, id in enumerate(ids.tolist()):
            names = [] if labels is None else list(dict.fromkeys(labels[row]))
            # The code is in here too, since milvus-lite garbles binary vectors in its answers.
            code, file = codes[row].tobytes().hex(), None if files is None else files[row]
            entry = json.dumps([id, code, names, file])
            if len(entry) > _MAX_TEXT_BYTES or len(names) > _MAX_LABELS_A_PHOTO:
                raise InputError(
                    f"The id, path and labels of {str(id)[:80]!r} are too long for Milvus."
                )
            fields = {"key": _key(id), "entry": entry, "code": codes[row].tobytes()}
            rows[id] = fields | {"labels": [*map(_label_hash, names)], "added": now + row}
        self._integer_ids = ids.dtype != object
        added = (name for names in (() if labels is None else labels) for name in names)
        self.label_names = list(dict.fromkeys([*self.label_names, *added]))
        self.commit()
        self._upsert(self._name, list(rows.values()))

    def _nearest(self, queries: np.ndarray, k: int, labels: list[str]) -> Matches:
        return self._shortlist(queries, k, labels)[:2]

    def _shortlist(
        self, queries: np.ndarray, k: int, labels: list[str]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if k > MAX_K and len(self) > MAX_K:
            raise InputError(f"Milvus returns at most {MAX_K:,} results a query. Ask for fewer.")
        k, lists = min(k, MAX_K), []
        step = min(max(_HITS_A_REQUEST // k, 1), _ROWS_A_REQUEST)
        for start in range(0, len(queries), step):
            lists += self._call(
                "search",
                self._name,
                [query.tobytes() for query in queries[start : start + step]],
                filter=_filter(labels),
                limit=k,
                output_fields=["entry", "added"],
                search_params={"metric_type": "HAMMING"},
            )
        width = min((len(hits) for hits in lists), default=0)
        distances = np.zeros((len(queries), width), np.int32)
        ids = np.zeros(distances.shape, self._id_dtype)
        codes = np.zeros((*distances.shape, self._code_bytes), np.uint8)
        for row, hits in enumerate(lists):
            ranked = sorted(hits, key=lambda hit: (hit["distance"], hit["entity"]["added"]))
            for at, hit in enumerate(ranked[:width]):
                distances[row, at] = hit["distance"]
                ids[row, at], codes[row, at] = _entry(hit["entity"])[:2]
        return distances, ids, codes

    def _within(self, queries: np.ndarray, radius: int, labels: list[str]) -> list[Matches]:
        matches = []
        for query in queries:
            for k in (64, 1024, MAX_K):
                (distances,), (ids,) = self._nearest(query[None], k, labels)
                if (inside := distances <= radius).sum() < k:
                    break
            else:
                raise InputError(f"Milvus returns at most {MAX_K:,} results. Use a smaller radius.")
            matches.append((distances[inside], ids[inside]))
        return matches

    def _create(self) -> None:
        types = self._pymilvus.DataType
        # Every collection needs a vector, so the one for facts has a dummy.
        for name, bits in ((self._name, 8 * self._code_bytes), (self._info_name, 8)):
            schema = self._client.create_schema()
            schema.add_field("key", types.VARCHAR, max_length=64, is_primary=True)
            schema.add_field("entry", types.VARCHAR, max_length=_MAX_TEXT_BYTES)
            schema.add_field("code", types.BINARY_VECTOR, dim=bits)
            if name == self._name:
                schema.add_field("added", types.INT64)
                schema.add_field(
                    "labels",
                    types.ARRAY,
                    element_type=types.INT64,
                    max_capacity=_MAX_LABELS_A_PHOTO,
                )
            index = self._client.prepare_index_params()
            index.add_index("code", index_type="BIN_FLAT", metric_type="HAMMING")
            self._call(
                "create_collection",
                name,
                schema=schema,
                index_params=index,
                consistency_level="Strong",
            )
        self._stored_info = {}
        self.commit()

    def _read_info(self) -> dict[str, Any]:
        rows = self._call("query", self._info_name, 'key != ""', output_fields=["entry"])
        self._stored_info = {row["key"]: row["entry"] for row in rows}
        facts = {key: json.loads(text) for key, text in self._stored_info.items()}
        require_version(self._address, facts.get("format_version"), FORMAT_VERSION)
        return facts

    def _upsert(self, name: str, rows: list[dict[str, Any]]) -> None:
        batch, size = [], 0
        for number, row in enumerate(rows, 1):
            batch.append(row)
            size += 2 * len(row["entry"]) + len(row["code"]) + 64
            if size >= _BYTES_A_REQUEST or number == len(rows):
                self._call("upsert", name, batch)
                batch, size = [], 0

    def _call(self, method: str, *args: Any, **kwargs: Any) -> Any:
        with self._errors():
            return getattr(self._client, method)(*args, timeout=_TIMEOUT_SECONDS, **kwargs)

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except self._pymilvus.MilvusException as error:
            raise UnavailableError(f"Milvus at {self._address} failed: {error.message}") from error


def _parse(address: str) -> tuple[str, str]:
    if server := _SERVER.fullmatch(address):
        return f"{'https' if server[1] else 'http'}://{server[2]}", server[3]
    if lite := _LITE.fullmatch(address):
        return lite[1], lite[2] or "photos"
    raise InputError(
        f"{address} is not a Milvus address. Write milvus://HOST:PORT/COLLECTION or "
        "milvus-lite:FILE.db."
    )


def _key(id: Id) -> str:
    return hashlib.blake2b(json.dumps(id).encode(), digest_size=16).hexdigest()


def _label_hash(name: str) -> int:
    return int(_key(name)[:15], 16)


def _filter(labels: list[str]) -> str:
    return " and ".join(f"array_contains(labels, {_label_hash(label)})" for label in labels)


def _entry(row: Any) -> Entry:
    id, code, labels, file = json.loads(row["entry"])
    return Entry(
        id, np.frombuffer(bytes.fromhex(code), np.uint8), labels, file and PhotoFile(*file)
    )

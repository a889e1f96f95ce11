"""The index for many machines: a Milvus collection behind the same interface."""

import itertools
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rcdh_keras.codes import code_bytes
from rcdh_keras.errors import InputError, require_version
from rcdh_keras.search.additions import Additions
from rcdh_keras.search.codes import Look
from rcdh_keras.search.entry import EncoderRecord, Entry, Id
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_milvus.connection import Connection, Ivf
from rcdh_keras.search.in_milvus.rows import (
    MAX_LABELS_A_PHOTO,
    MAX_TEXT_BYTES,
    Row,
    entry_of,
    furthest,
    in_order,
    key_of,
    label_filter,
    mark_filter,
    name_mark,
    ranked,
    rows_of,
)
from rcdh_keras.search.interface import Index, Matches

FORMAT_VERSION = 4
MAX_K = 16_384  # Milvus's limit on k, and on offset + limit.
_ROWS_A_REQUEST = 1_000
_FACTS_A_REQUEST = 8_192
_HITS_A_REQUEST = 50_000
_BYTES_A_REQUEST = 2**21
_FIELDS = ["key", "entry", "added"]
_MOST_LABELS_COUNTED = 256  # Each takes a request.


class MilvusIndex(Index):
    """Codes in a Milvus collection. Changes are stored as they are made.

    Args:
        address: `milvus://HOST:PORT[/DATABASE]/COLLECTION`, `milvus+https://...` or
            `milvus-lite:FILE.db[/COLLECTION]`. A token is taken from `MILVUS_TOKEN`.
            With `?index=BIN_IVF_FLAT` after it, a new collection is searched approximately.
        bits: The code length. If given, a missing collection is created.
    """

    def __init__(self, address: str, bits: int | None = None) -> None:
        self.address = address
        self._connection = Connection(address, may_create=bits is not None)
        self._name, self._call = self._connection.collection, self._connection.call
        self._info_name, self._look_name = f"{self._name}_info", f"{self._name}_look_codes"
        self._vectors_name = f"{self._name}_image_vectors"
        self._named = True  # Whether all rows hold their names' keys; before version 4 none did.
        self._marked = True  # Whether all rows hold their files' marks; version 1's do not.
        self._stored_info: dict[str, str] = {}
        self._ivf = self._connection.ivf
        if self._call("has_collection", self._info_name):
            if not self._call("has_collection", self._name):
                if bits is None:
                    raise FileNotFoundError(f"{address} has lost its codes. Run `rcdh update`.")
                self._create(self._name, 8 * code_bytes(bits))
            for name in (self._info_name, self._name):
                self._connection.load(name)
            super().__init__(self._read_info()["bits"])
            self.latest()
            self._connection.require_kind(self._ivf)
        elif bits is None:
            raise FileNotFoundError(f"{address} is not an index. `rcdh index` makes one.")
        elif self._call("has_collection", self._name):
            raise InputError(f"{address} exists and is not an index. Choose another collection.")
        else:
            super().__init__(bits)
            self._connection.require_kind(self._ivf)
            self._create(self._name, 8 * self._code_bytes)
            self._create(self._info_name, 8)  # Every collection needs a vector, so a dummy.
            self.commit()
        if self._ivf:
            warnings.warn(
                f"{address} is searched approximately (BIN_IVF_FLAT, {self._probes} of "
                f"{self._ivf.nlist} cells), so a nearer photo may be missed.",
                stacklevel=2,
            )

    @property
    def place(self) -> Path | None:
        return self._connection.file

    def __len__(self) -> int:
        return self._count([])

    def label_counts(self, labels: Sequence[str] = ()) -> dict[str, int]:
        labels, few = self._checked_labels(labels), len(self.label_names) <= _MOST_LABELS_COUNTED
        return {name: self._count([*labels, name]) for name in self.label_names if few}

    def remove(self, ids: Any) -> int:
        keys = list({key_of(entry.id) for entry in self.get(ids) if entry})
        if keys:
            self._note_a_stranger()
        self._delete(self._name, keys)
        self._delete(self._look_name, keys if self.look_bits else [])
        self._delete(self._vectors_name, keys if self.text_width else [])
        return len(keys)

    def get(self, ids: Any) -> list[Entry | None]:
        keys = [key_of(id) for id in self.checked_ids(ids).tolist()]
        rows = self._whole_rows(keys)
        return [entry_of(rows[key]) if key in rows else None for key in keys]

    def browse(self, start: int, count: int, labels: Sequence[str] = ()) -> list[Id]:
        """A page of ids, in the order of their hashes."""
        condition = label_filter(self._checked_labels(labels))
        found = self._matching(condition, min(start + count, _ROWS_A_REQUEST))
        return [entry.id for entry in itertools.islice(found, start, start + count)]

    def among(self, ids: Sequence[Id]) -> Index:
        """It fetches them all."""
        part, rows = HammingIndex(self.bits), self._whole_rows(list(map(key_of, ids))).values()
        part.encoder, part.notes = self.encoder, self.notes
        part.label_names, part.look_bits = list(self.label_names), self.look_bits
        part.text_width = self.text_width
        with part.following():
            part.put(map(entry_of, sorted(rows, key=lambda row: row["added"])))
        return part

    def commit(self) -> None:
        """Store the facts about the index that changed; one row each, so writers do not clash."""
        facts: dict[str, Any] = {"format_version": FORMAT_VERSION, "bits": self.bits}
        facts |= {"integer_ids": self._integer_ids, "encoder": self.encoder}
        facts |= {"look_bits": self.look_bits or None, "marked": self._marked or None}
        facts |= {"text_width": self.text_width or None, "named": self._named or None}
        facts["ivf"] = self._ivf
        facts |= {f"label {key_of(name)}": name for name in self.label_names}
        texts = {key: json.dumps(value) for key, value in facts.items() if value is not None}
        rows = [
            {"key": key, "entry": text, "code": b"\x00"}
            for key, text in texts.items()
            if self._stored_info.get(key) != text
        ]
        self._upsert(self._info_name, rows)
        self._stored_info |= texts

    def note(self, changes: Mapping[str, str | None]) -> None:
        self.commit()
        rows = [
            {"key": f"note {key_of(key)}", "entry": json.dumps([key, text]), "code": b"\x00"}
            for key, text in changes.items()
            if text is not None
        ]
        self._upsert(self._info_name, rows)
        gone = [f"note {key_of(key)}" for key, text in changes.items() if text is None]
        self._delete(self._info_name, gone)
        super().note(changes)

    def untagged(self, start: int, count: int) -> list[Id]:
        ids = (entry.id for entry in self._matching("") if not entry.labels)
        return list(itertools.islice(ids, start, start + count))

    def latest(self) -> Self:
        facts = self._read_info()
        if facts.get("look_bits") and not self.look_bits:
            self._connection.load(self._look_name)
        if facts.get("text_width") and not self.text_width:
            self._connection.load(self._vectors_name)
        self.text_width, self._named = facts.get("text_width", 0), facts.get("named", False)
        self._integer_ids, self.look_bits = facts.get("integer_ids"), facts.get("look_bits", 0)
        self._marked = facts.get("marked", False)
        self._ivf = Ivf(*facts["ivf"]) if "ivf" in facts else None
        self.notes = dict(pair for key, pair in facts.items() if key.startswith("note "))
        self.encoder = EncoderRecord(*facts["encoder"]) if "encoder" in facts else None
        self.label_names = sorted(name for key, name in facts.items() if key.startswith("label "))
        return self

    def _add(self, added: Additions) -> None:
        rows, look_rows, vector_rows = rows_of(added)
        if added.text_codes is not None and not self.text_width:
            self.text_width = added.text_codes.shape[1]
            self._create(self._vectors_name, self.text_width)
        if added.look_codes is not None and not self.look_bits:
            self.look_bits = 8 * added.look_codes.shape[1]
            self._create(self._look_name, self.look_bits)
        self._integer_ids = added.ids.dtype != object
        names = (name for names in (() if added.labels is None else added.labels) for name in names)
        self.label_names = list(dict.fromkeys([*self.label_names, *names]))
        self.commit()
        # A look row only proposes its entry, so one that is left over does no harm.
        self._upsert(self._look_name, look_rows)
        self._upsert(self._vectors_name, vector_rows)
        if self.text_width and not vector_rows:
            self._delete(self._vectors_name, [row["key"] for row in rows])
        self._upsert(self._name, rows)

    def text_count(self) -> int:
        return self._count([], self._vectors_name) if self.text_width else 0

    def _best_for(self, vector: np.ndarray, k: int, labels: list[str]) -> Matches:
        (hits,) = self._call(
            "search",
            self._vectors_name,
            [vector],
            filter=label_filter(labels),
            limit=self._limited(k),
            output_fields=_FIELDS,
            search_params={"metric_type": "IP"},
        )
        hits = sorted(hits, key=lambda hit: (-hit["distance"], hit["entity"]["added"]))
        # A write that was cut short may have left a vector without its entry.
        there = self._rows([hit["entity"]["key"] for hit in hits])
        hits = [hit for hit in hits if hit["entity"]["key"] in there]
        ids = np.array([json.loads(hit["entity"]["entry"]) for hit in hits], self._id_dtype)
        return np.array([hit["distance"] for hit in hits], np.float32), ids

    def _limited(self, k: int) -> int:
        if k > MAX_K and len(self) > MAX_K:
            raise InputError(f"Milvus returns at most {MAX_K:,} results a query. Ask for fewer.")
        return min(k, MAX_K)

    def _shortlist(
        self, queries: np.ndarray, k: int, labels: list[str], look: Look | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        k = self._limited(k)
        if look is None:
            lists = [in_order(hits) for hits in self._search(self._name, queries, k, labels)]
        else:
            lists = [
                self._with_look(query, look.rows(slice(row, row + 1)), k, labels)
                for row, query in enumerate(queries)
            ]
        width = min(map(len, lists), default=0)
        ids = np.zeros((len(queries), width), self._id_dtype)
        codes = np.zeros((*ids.shape, self._code_bytes), np.uint8)
        for row, entries in enumerate(lists):
            for at, entry in enumerate(entries[:width]):
                ids[row, at], codes[row, at] = entry.id, entry.code
        return np.bitwise_count(codes ^ queries[:, None]).sum(2, dtype=np.int32), ids, codes

    def _with_look(self, query: np.ndarray, look: Look, k: int, labels: list[str]) -> list[Entry]:
        """Milvus ranks by one code, so ask for more by each until no other entry can win."""
        ranks, count = look.ranks(self.bits), min(max(4 * k, 64), MAX_K)
        while True:
            (near,) = self._search(self._name, query[None], count, labels)
            rows, least_look = {hit["entity"]["key"]: hit["entity"] for hit in near}, 0
            if len(near) == count and (look.weight or count == MAX_K):
                (alike,) = self._search(self._look_name, look.codes, count, labels)
                rows |= self._rows([*{hit["entity"]["key"] for hit in alike} - rows.keys()])
                least_look = furthest(alike) if len(alike) == count else self.look_bits
            best = ranked(rows.values(), labels, query, look, ranks)[:k]
            if len(near) < count or best[-1][0] < ranks[furthest(near), least_look]:
                break
            if count == MAX_K:
                warnings.warn(
                    f"Milvus returns at most {MAX_K:,} photos by each code, and a better match may "
                    "lie past them. A local index is exact.",
                    stacklevel=2,
                )
                break
            count = min(8 * count, MAX_K)
        return [entry for _, entry in best]

    def _within(
        self, queries: np.ndarray, radius: int, labels: list[str], look: Look | None
    ) -> list[Matches]:
        matches = []
        for row, query in enumerate(queries):
            for k in (64, 1024, MAX_K):
                (hits,) = self._search(self._name, query[None], k, labels)
                if len(hits := [hit for hit in hits if hit["distance"] <= radius]) < k:
                    break
            else:
                raise InputError(f"Milvus returns at most {MAX_K:,} results. Use a smaller radius.")
            if look is None:
                entries = in_order(hits)
            else:
                rows, own = (hit["entity"] for hit in hits), look.rows(slice(row, row + 1))
                entries = [e for _, e in ranked(rows, labels, query, own, look.ranks(self.bits))]
            distances = [np.bitwise_count(entry.code ^ query).sum() for entry in entries]
            ids = np.array([entry.id for entry in entries], self._id_dtype)
            matches.append((np.array(distances, np.int32), ids))
        return matches

    def _search(self, name: str, queries: np.ndarray, k: int, labels: list[str]) -> list[Any]:
        if not self._ivf or name != self._name:
            return self._hits(name, queries, k, labels, {})
        lists = self._hits(name, queries, k, labels, {"nprobe": self._probes})
        # The nearest cells may hold too few, and a batch is only as wide as its shortest answer.
        if short := [row for row, hits in enumerate(lists) if len(hits) < k]:
            again = self._hits(name, queries[short], k, labels, {"nprobe": self._ivf.nlist})
            for row, hits in zip(short, again, strict=True):
                lists[row] = hits
        return lists

    def _hits(
        self, name: str, queries: np.ndarray, k: int, labels: list[str], visiting: dict[str, int]
    ) -> list[Any]:
        lists, step = [], min(max(_HITS_A_REQUEST // k, 1), _ROWS_A_REQUEST)
        for start in range(0, len(queries), step):
            lists += self._call(
                "search",
                name,
                [query.tobytes() for query in queries[start : start + step]],
                filter=label_filter(labels),
                limit=k,
                output_fields=_FIELDS,
                search_params={"metric_type": "HAMMING", "params": visiting},
            )
        return lists

    @property
    def _probes(self) -> int:
        """The address may ask for another number than the index was begun with."""
        return self._connection.probes or (self._ivf.nprobe if self._ivf else 0)

    def _count(self, labels: list[str], name: str = "") -> int:
        condition = label_filter(labels)
        (row,) = self._call("query", name or self._name, condition, output_fields=["count(*)"])
        return int(row["count(*)"])

    def _with_marks(self, marks: list[str]) -> Iterator[Entry]:
        starts = range(0, len(marks), _ROWS_A_REQUEST)
        conditions = [mark_filter(marks[at : at + _ROWS_A_REQUEST]) for at in starts]
        for condition in conditions if self._marked else [""]:
            yield from self._matching(condition)

    def _with_name_keys(self, keys: list[str]) -> Iterator[Entry]:
        return self._matching(mark_filter(list(map(name_mark, keys))) if self._named else "")

    def _matching(self, condition: str, page_size: int = _ROWS_A_REQUEST) -> Iterator[Entry]:
        """In the order of the keys."""
        return map(entry_of, self._paged(self._name, condition, page_size))

    def _paged(self, name: str, condition: str, page_size: int) -> Iterator[Row]:
        """Milvus cuts a query without a limit short, and does not say so."""
        last = ""
        while True:
            after = " and ".join(filter(None, [condition, f'key > "{last}"']))
            page = self._call("query", name, after, output_fields=["entry"], limit=page_size)
            yield from sorted(page, key=lambda row: row["key"])
            if len(page) < page_size:
                return
            last = max(row["key"] for row in page)

    def _rows(self, keys: list[str]) -> dict[str, Row]:
        return self._fetched(self._name, keys, _FIELDS)

    def _whole_rows(self, keys: list[str]) -> dict[str, Row]:
        """With their image vectors."""
        rows = self._rows(keys)
        keys = list(rows) if self.text_width else []
        for key, row in self._fetched(self._vectors_name, keys, ["key", "code"]).items():
            rows[key] = dict(rows[key], image_vector=np.array(row["code"], np.float32))
        return rows

    def _fetched(self, name: str, keys: list[str], fields: list[str]) -> dict[str, Row]:
        parts = (keys[at : at + _ROWS_A_REQUEST] for at in range(0, len(keys), _ROWS_A_REQUEST))
        found = (self._call("get", name, part, output_fields=fields) for part in parts)
        return {row["key"]: row for rows in found for row in rows}

    def _delete(self, name: str, keys: list[str]) -> None:
        for start in range(0, len(keys), _ROWS_A_REQUEST):
            self._call("delete", name, ids=keys[start : start + _ROWS_A_REQUEST])

    def _create(self, name: str, width: int) -> None:
        client = self._connection.client
        types, schema = self._connection.pymilvus.DataType, client.create_schema()
        schema.add_field("key", types.VARCHAR, max_length=64, is_primary=True)
        schema.add_field("entry", types.VARCHAR, max_length=MAX_TEXT_BYTES)
        is_float = name == self._vectors_name
        schema.add_field("code", types.FLOAT_VECTOR if is_float else types.BINARY_VECTOR, dim=width)
        if name != self._info_name:
            schema.add_field("added", types.INT64)
            schema.add_field(
                "labels", types.ARRAY, element_type=types.INT64, max_capacity=MAX_LABELS_A_PHOTO
            )
        index = client.prepare_index_params()
        if is_float:
            index.add_index("code", index_type="FLAT", metric_type="IP")
        elif self._ivf and name == self._name:
            cells = {"nlist": self._ivf.nlist}
            index.add_index("code", index_type="BIN_IVF_FLAT", metric_type="HAMMING", params=cells)
        else:
            index.add_index("code", index_type="BIN_FLAT", metric_type="HAMMING")
        self._call(
            "create_collection", name, schema=schema, index_params=index, consistency_level="Strong"
        )

    def _read_info(self) -> dict[str, Any]:
        rows = self._paged(self._info_name, "", _FACTS_A_REQUEST)
        self._stored_info = {row["key"]: row["entry"] for row in rows}
        facts = {key: json.loads(text) for key, text in self._stored_info.items()}
        require_version(self.address, facts.get("format_version"), FORMAT_VERSION)
        return facts

    def _upsert(self, name: str, rows: list[Row]) -> None:
        batch, size = [], 0
        for number, row in enumerate(rows, 1):
            batch.append(row)
            size += 2 * len(row["entry"]) + memoryview(row["code"]).nbytes + 64
            if size >= _BYTES_A_REQUEST or number == len(rows):
                self._call("upsert", name, batch)
                batch, size = [], 0

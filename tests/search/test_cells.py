"""Cells give exactly the scan's results, and a very large index is verified as it is read."""

import json
import threading

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.search.in_folder import guards, index_folder
from rcdh_keras.search.in_milvus import connection as milvus_connection
from rcdh_keras.search.scans import cell_search, cells, scan
from tests.samples import rcdh


@pytest.fixture
def forced(monkeypatch):
    """Cells for any segment, and no query is given up."""
    monkeypatch.setattr(cells, "FEWEST_ROWS", 1)
    monkeypatch.setattr(cells, "_CLUSTERED", 9)
    monkeypatch.setattr(cell_search, "SHARE_OF_A_SCAN", 1e6)
    monkeypatch.setattr(cell_search, "_CELLS_A_ROOT", 6)


def clustered(random, count, bits, noise):
    centres = np.random.default_rng(bits).random((12, bits)) < 0.5
    flips = random.random((count, bits)) < noise * random.random((count, 1))
    return np.packbits(centres[random.integers(12, size=count)] ^ flips, axis=1)


def apart(query, codes):
    return np.bitwise_count(codes ^ query).sum(axis=1, dtype=int)


@pytest.mark.parametrize("bits", [7, 64, 130])
@pytest.mark.parametrize("seed", range(8))
def test_results_equal_a_numpy_ranking(bits, seed, forced, monkeypatch, tmp_path):
    random, index = np.random.default_rng(seed), rk.HammingIndex(bits)
    if seed % 4 == 3:  # Some queries are given up halfway.
        monkeypatch.setattr(cell_search, "SHARE_OF_A_SCAN", 8)
    codes = clustered(random, 2500, bits, (0.02, 0.1, 0.5)[seed % 3])
    looks, has_look = clustered(random, 2500, 128, 0.3), np.arange(2500) // 100 != 3
    flags = random.random((2500, 2)) < (0.5, 0.01)
    labels = [["often"] * int(a) + ["rare"] * int(b) for a, b in flags]
    for rows in np.split(np.arange(2500), [300, 400, 1900, 2400]):
        own = looks[rows] if has_look[rows[0]] else None
        index.add(codes[rows], rows, [labels[row] for row in rows], look_codes=own)
    alive = random.random(2500) > 0.2 * (seed % 2)
    index.remove(np.flatnonzero(~alive))
    if seed % 2:
        index.save(tmp_path)
        index = rk.HammingIndex.open(tmp_path)
    assert all(segment.rows.cells for segment in index._segments)
    queries = np.concatenate([clustered(random, 15, bits, 0.6), codes[:5]])
    asked = clustered(random, 20, 128, 0.3)
    for _ in range(16):
        k, look = random.choice([1, 7, 100, 300, 3000]), random.choice([None, None, 0, 0.1, 0.5, 1])
        wanted = [[], [], ["often"], ["often", "rare"]][random.integers(4)]
        radius = int(random.integers(bits // 2)) if random.random() < 0.3 else None
        options = {"labels": wanted} | ({} if look is None else {"look_codes": asked, "look": look})
        if radius is None:
            found = zip(*index.search(queries, int(k), **options), strict=True)
        else:
            found = index.search_radius(queries, radius, **options)
        for query, query_look, (distances, ids) in zip(queries, asked, found, strict=True):
            far, unlike = apart(query, codes), np.where(has_look, apart(query_look, looks), 128)
            keys = (far,) if look is None else (unlike, far)
            order = np.lexsort(((1 - look) * far / bits + look * unlike / 128,) if look else keys)
            allowed = alive & flags[:, : len(wanted)].all(axis=1)
            allowed &= radius is None or far <= radius
            due = order[allowed[order]][: k if radius is None else None]
            assert ids.tolist() == due.tolist() and distances.tolist() == far[due].tolist()


def test_clustered_codes_are_not_scanned_and_random_ones_get_no_cells(monkeypatch):
    random, index, plain = np.random.default_rng(0), rk.HammingIndex(64), rk.HammingIndex(64)
    index.add(codes := clustered(random, cells.FEWEST_ROWS, 64, 0.1), range(cells.FEWEST_ROWS))
    plain.add(random.integers(256, size=codes.shape), range(len(codes)))
    assert plain._segments[0].rows.cells is None
    monkeypatch.delattr(scan, "top_k")
    assert not index.search(codes[:40], 10)[0][:, 0].any()


def test_an_index_gains_cells_by_a_command_while_readers_go_on(tmp_path, monkeypatch):
    codes, index = clustered(np.random.default_rng(0), 3000, 64, 0.05), rk.HammingIndex(64)
    index.add(codes, range(3000))
    index.save(tmp_path)
    due, answers, grouped = index.search(codes[:9], 20)[1].tolist(), [], cell_search.grouped
    opened = rk.HammingIndex.open(tmp_path)

    def read():
        for reader in (opened, rk.HammingIndex.open(tmp_path)):
            answers.append(reader.search(codes[:9], 20)[1].tolist())

    def interrupted(words):
        (thread := threading.Thread(target=read)).start()
        thread.join(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(cells, "FEWEST_ROWS", 1000)
    monkeypatch.setattr(cell_search, "grouped", interrupted)
    with pytest.raises(KeyboardInterrupt):
        opened.optimize()
    monkeypatch.setattr(cell_search, "grouped", grouped)
    assert "3,000 of its 3,000 photos are grouped" in rcdh("optimize", tmp_path).out
    read()
    assert answers == [due] * 4


def test_damage_to_a_very_large_index_never_changes_an_answer(forced, monkeypatch, tmp_path):
    monkeypatch.setattr(index_folder, "_MOST_VERIFIED_AT_ONCE", 0)
    monkeypatch.setattr(index_folder, "_SMALL_FILE", 0)
    monkeypatch.setattr(guards, "BLOCK_BYTES", 256)
    monkeypatch.setattr(guards, "_MOST_BYTES_IN_MEMORY", 0)
    random, index = np.random.default_rng(0), rk.HammingIndex(64)
    codes, looks = clustered(random, 5000, 64, 0.1), clustered(random, 5000, 64, 0.3)
    labels = [["a"] * (row % 2) + ["b"] * (row % 3 // 2) for row in range(5000)]
    index.add(codes, [f"photo {row}" for row in range(5000)], labels, look_codes=looks)
    index.save(tmp_path)

    def answer():
        opened = rk.HammingIndex.open(tmp_path)
        ids = opened.search(codes[:3], 20, ["a"], look_codes=looks[:3])[1].ravel()
        return [(e.id, e.labels, e.code.tolist(), e.look_code.tolist()) for e in opened.get(ids)]

    due, unread = answer(), 0
    (parts,) = json.loads((tmp_path / "index.json").read_text())["segments"]
    for name, _ in parts.values():
        whole = (file := tmp_path / name).read_bytes()
        for start in random.integers(len(whole), size=6).tolist():
            end = min(start + 64, len(whole))
            file.write_bytes(
                whole[:start] + bytes(~b & 255 for b in whole[start:end]) + whole[end:]
            )
            try:
                assert answer() == due, name
                unread += 1
            except rk.InputError as error:
                assert name in str(error)
            assert name in rcdh("optimize", tmp_path).err
        file.write_bytes(whole)
    assert unread > 5


def test_milvus_is_asked_for_an_approximate_index_and_that_is_said(database, monkeypatch):
    codes, address = (
        clustered(np.random.default_rng(0), 300, 64, 0.2),
        f"milvus-lite:{database}/ivf",
    )
    with pytest.raises(rk.InputError, match="needs a server"):
        rk.open_index(f"{address}?index=BIN_IVF_FLAT", 64)
    asked, call = [], milvus_connection.Connection.call

    def as_a_server(self, method, *args, **options):
        """milvus-lite lacks that index, so it is given a flat one."""
        if "index_params" in options:
            asked.append(options["index_params"][0].to_dict())
            (flat := self.client.prepare_index_params()).add_index(
                "code", "BIN_FLAT", metric_type="HAMMING"
            )
            options["index_params"] = flat
        asked.extend([options.get("search_params")] * (method == "search"))
        found = call(self, method, *args, **options)
        is_narrow = method == "search" and asked[-1]["params"] == {"nprobe": 2}
        return [[], *found[1:]] if is_narrow else found  # The first one's cells are empty.

    monkeypatch.setattr(milvus_connection, "_KINDS_OF_LITE", ["BIN_FLAT", "BIN_IVF_FLAT"])
    monkeypatch.setattr(milvus_connection.Connection, "call", as_a_server)
    with pytest.warns(UserWarning, match="approximately .* 2 of 4 cells"):
        rk.open_index(f"{address}?index=BIN_IVF_FLAT&nlist=4&nprobe=2", 64).add(codes, range(300))
    with pytest.warns(UserWarning, match="4 of 4 cells"):
        index = rk.open_index(f"{address}?nprobe=4")
    assert index.search(codes[7], 5)[0][0].tolist() == sorted(apart(codes[7], codes))[:5]
    assert (asked[0]["index_type"], asked[0]["nlist"]) == ("BIN_IVF_FLAT", 4)
    assert asked[-1]["params"] == {"nprobe": 4}
    with pytest.warns(UserWarning, match="2 of 4 cells"):
        found = rk.open_index(address).search(codes[7:9], 5)[0]
    assert found.tolist() == [sorted(apart(code, codes))[:5] for code in codes[7:9]]
    for wrong in (f"{address}?index=BIN_FLAT", f"{address}2?nprobe=4", f"{address}2?kind=x"):
        with pytest.raises(rk.InputError, match="nprobe"):
            rk.open_index(wrong, 64)

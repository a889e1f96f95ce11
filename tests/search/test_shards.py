"""Shards that are merged, or searched as one, give what the single index gives."""

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.search.entry import PhotoFile, Prediction
from rcdh_keras.search.in_folder import guards, index_folder, joining
from rcdh_keras.search.in_folder import index as folder_index
from rcdh_keras.search.in_folder.whole_scan import WholeScan
from rcdh_keras.search.text_codes.coder import TextCoder
from tests import samples
from tests.workers.clusters import contents

WIDTH = 16


def unit(random, count):
    """Few different ones, so that they tie."""
    vectors = np.random.default_rng(0).standard_normal((12, WIDTH)).astype("f")
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True))[random.integers(0, 12, count)]


def answers(index, random):
    queries, looks = random.integers(0, 8, (2, 3, 1), np.uint8) << 5
    labels = [[], *([name] for name in sorted(index.label_names)[:3])]
    found = [contents(index), index.label_counts(), index.untagged(0, 999), index.browse(3, 9)]
    for own in labels:
        found += index.search(queries, 7, own), index.search_radius(queries, 1, own)
        found += index.search(queries, 7, own, look_codes=looks, look=0.5)
        found += index.search(queries, 3, own, embeddings=random.integers(-2, 3, (3, 3)))
        found += index.search_text(unit(random, 1), 9, own)
        survey = WholeScan(index)
        found.append(survey.ids(np.flatnonzero(survey.tagged(own) & survey.passing([]))))
    return found


@pytest.mark.parametrize("seed", range(6))
def test_ties_included(seed, tmp_path):
    random = np.random.default_rng(seed)
    coder = TextCoder.fit(unit(random, 200), unit(random, 50), 12)
    single, folders = rk.HammingIndex(3), [tmp_path / str(n) for n in range(random.integers(2, 5))]
    single.take_text_coder(coder)
    names = [f"label {n}" for n in range(300 if seed % 4 == 3 else 5)]
    for folder in folders:
        (shard := rk.HammingIndex(3)).take_text_coder(coder)
        for count in random.integers(1, 70, random.integers(0 if folder.name == "1" else 1, 4)):
            ids = [int(id) if seed % 2 else f"é{id}" for id in random.choice(300, count, False)]
            codes, looks = random.integers(0, 8, (2, count, 1), np.uint8) << 5
            labels = [
                random.choice(names, random.integers(len(names)), False).tolist() for _ in ids
            ]
            added = {"labels": labels, "look_codes": looks, "text_codes": unit(random, count)}
            for index in (single, shard):
                index.add(codes, ids, **added)
        shard.save(folder)
    due = answers(single, np.random.default_rng(1))
    for index in (rk.open_index(folders), rk.merge(folders, tmp_path / "all")):
        np.testing.assert_equal(answers(index, np.random.default_rng(1)), due)


def test_shards_follow_their_writers_and_refuse_changes(tmp_path):
    shards = [rk.open_index(tmp_path / name, 8) for name in "ab"]
    for number, shard in enumerate(shards):
        shard.add([[number]], [number])
        shard.commit()
    both = rk.open_index([tmp_path / "a", tmp_path / "b", tmp_path / "a/../a"])
    assert len(both.shards) == 2 and both.latest() is both
    shards[0].remove([0])
    shards[0].commit()
    assert both.browse(0, 9) == [0, 1] and both.latest().browse(0, 9) == [1]
    for change in (lambda: both.add([[3]], [3]), lambda: both.remove([1]), both.commit):
        with pytest.raises(rk.InputError, match="only searched together"):
            change()


@pytest.mark.parametrize("what", ["length of their codes", "kind of ids", "text coder", "encoder"])
def test_unlike_indexes_are_refused(what, tmp_path):
    random = np.random.default_rng(0)
    for number, name in enumerate("ab"):
        differs = what if number else ""
        index = rk.HammingIndex(7 if "length" in differs else 8)
        index.add([[0]], ["x" if "ids" in differs else number])
        if what == "text coder":
            index.take_text_coder(TextCoder.fit(unit(random, 99), unit(random, 50), 12))
        if what == "encoder":
            index.encoder = rk.search.interface.EncoderRecord(name, "", False)
        index.save(tmp_path / name)
    both = [tmp_path / "a", tmp_path / "b"]
    for join in (rk.open_index, lambda both: rk.merge(both, tmp_path / "all")):
        with pytest.raises(rk.InputError, match=f"a and .*b differ in the.* {what}"):
            join(both)
    assert not (tmp_path / "all").exists()


@pytest.mark.parametrize("other", ["Sky", "\uff53\uff4b\uff59"])
def test_shards_must_spell_a_label_alike(other, tmp_path):
    for number, label in enumerate(["sky", other]):
        (shard := rk.HammingIndex(8)).add([[0]], [number], [[label]])
        shard.encoder = rk.search.interface.EncoderRecord("one", "", False)
        shard.save(tmp_path / str(number))
    with pytest.raises(rk.InputError, match="calls a label 'sky'"):
        rk.open_index([tmp_path / "0", tmp_path / "1"])


@pytest.mark.parametrize("seed", range(4))
def test_large_segments_are_joined_on_disk_to_the_same_effect(seed, tmp_path, monkeypatch):
    random, plain, stored = (
        np.random.default_rng(seed),
        rk.HammingIndex(8),
        rk.open_index(tmp_path, 8),
    )
    tables = {name: (part, 8) for name, (part, _) in index_folder._TABLES.items()}
    monkeypatch.setattr(index_folder, "_TABLES", tables)
    monkeypatch.setattr(guards, "_MOST_BYTES_IN_MEMORY", 0 if seed % 2 else 2**21)
    monkeypatch.setattr(joining, "_MOST_JOINED", 150)
    for module in (joining, folder_index):
        monkeypatch.setattr(module, "LARGE", 16)
    count = 30
    for step in range(14):
        ids = [f"{n % 3}/é\udc80{n}.jpg" for n in random.choice(500, count, False)]
        codes, scores = random.integers(0, 256, (count, 1), np.uint8), random.random((count, 3))
        files = None if step == 2 else [PhotoFile(f"/{id}", f"{step}:1") for id in ids]
        labels, predictions = [[f"l{step % 4}"]] * count, Prediction.of_rows("some", scores)
        for index in (plain, stored):
            index.add(codes, ids, labels, files, predictions=None if step == 3 else predictions)
            index.remove(ids[:4])
        if step % 3:
            stored.commit()
        assert contents(stored) == contents(plain)
    opened = rk.open_index(tmp_path)
    assert max(one.count for one in opened.segments) <= 150 and contents(opened) == contents(plain)
    for entry in list(plain.entries())[::5]:
        assert entry.id in [one.id for one in opened.named(entry.name)]
        assert not entry.file or [one.id for one in opened.with_files([entry.file])] == [entry.id]
    odds = [s.label_odds(1)[s.passing([])] for s in map(WholeScan, (opened, plain))]
    np.testing.assert_equal(*odds)


def test_many_mapped_segments_do_not_run_out_of_files(tmp_path):
    for number in range(30):
        (shard := rk.HammingIndex(8)).add([[number]], [str(number)])
        shard.save(tmp_path / str(number))
    program = """if True:
        import pathlib, resource, sys, rcdh_keras as rk
        from rcdh_keras.search.in_folder import guards
        guards._MOST_BYTES_IN_MEMORY = 0
        resource.setrlimit(resource.RLIMIT_NOFILE, (150, 4000))
        print(len(rk.open_index(list(pathlib.Path(sys.argv[1]).iterdir()))))
    """
    assert samples.python("-c", program, tmp_path).stdout == "30\n"

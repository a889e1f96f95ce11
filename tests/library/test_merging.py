import shutil
from unittest import mock

import numpy as np
import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.library import merging
from rcdh_keras.library.catalogue.union import Union
from rcdh_keras.library.indexing import text_coding
from rcdh_keras.search.in_folder import index as folder_index
from tests import samples
from tests.library import stand_ins
from tests.library.albums import shoot
from tests.workers.clusters import contents


def without_times(index):
    return [[*one[:7], one[7] and one[7]._replace(edited=0), one[8]] for one in contents(index)]


@pytest.mark.filterwarnings("ignore:The encoder was not trained on")
@pytest.mark.parametrize("seed", range(3))
def test_libraries_give_the_results_of_the_single_one(seed, label_encoder, photos, tmp_path):
    random, single = np.random.default_rng(seed), rk.Library(tmp_path / "single", label_encoder)
    folders = [tmp_path / name for name in "abc"]
    parts = np.split(random.permutation(60), np.sort(random.choice(range(4, 56, 4), 2, False)))
    for folder, rows in zip(folders, parts, strict=True):
        own = photos.subset(rows)
        for library in (single, rk.Library(folder, label_encoder)):
            library.add(own)
            library.edit([rk.Edit(own.ids[0], ["mine", "red"], ["blue"])])
            library.remove(own.ids[1])
    with mock.patch("rcdh_keras.library.query.lookup.open_encoder", None):
        merged = rk.merge(folders, tmp_path / "all")
    for library in (rk.Library(merged), rk.Library(folders)):
        assert without_times(library.index) == without_times(single.index)
        assert library.label_counts() == single.label_counts()
        for query in (
            {"photo": photos.paths[70]},
            {"photo": photos.paths[71], "look": 0.5, "labels": ["red"]},
            {"id": photos.ids[parts[2][3]], "rerank": False, "folder": photos.paths[0][:-8]},
            {"text": "red, no blue"},
            {"text": "mine"},
        ):
            assert library.search(k=25, **query) == single.search(k=25, **query)


@pytest.fixture
def pair(encoder, tmp_path):
    """Both have a 0.jpg, and the second's 1.jpg is a copy of the first's."""
    for name, seeds in (("a", (0, 1, 2)), ("b", (3, 1, 4))):
        for number, seed in enumerate(seeds):
            shoot(tmp_path / f"photos/{name}/{number}.jpg", seed, keywords=[f"Of {name}"])
        rk.Library(tmp_path / name, encoder).add(tmp_path / "photos" / name)
    return rk.Library(tmp_path / "a"), rk.Library(tmp_path / "b")


@pytest.mark.parametrize("address", ["{}/all", "milvus-lite:{}/all.db"])
def test_all_of_peoples_work_comes_along(address, pair, tmp_path):
    a, b = pair
    a.edit([rk.Edit("1.jpg", ["cat", "Dog"])])
    b.edit([rk.Edit("1.jpg", ["sofa"], ["cat"]), rk.Edit("0.jpg", ["dog"])])
    a.rename_label("Of a", "first")
    b.remove("2.jpg")
    out, before = address.format(tmp_path), contents(b.index)
    done = samples.rcdh("merge", tmp_path / "a", tmp_path / "b", "--out", out)
    assert "holds 5 photos" in done.out and contents(tmp_path / "b") == before
    library = rk.Library(out)
    assert {entry.id: {*entry.labels} for entry in library.index.entries()} == {
        "0.jpg": {"first"},
        "1.jpg": {"first", "Dog", "sofa"},
        "2.jpg": {"first"},
        "b/0.jpg": {"Of b", "Dog"},
        "b/1.jpg": {"Of b", "Dog", "sofa"},
    }
    shoot(tmp_path / "photos/b/new.jpg", 9)
    assert library.update().counts() | {"unchanged": 0} == dict.fromkeys(
        ("unchanged", "relabelled", "moved", "skipped", "removed"), 0
    ) | {"encoded": 1}
    assert library.undo()["what"] == "Removed 2.jpg" and library.entry("b/2.jpg").labels == ["Of b"]


def test_uploads_are_copied(pair, photos, tmp_path):
    kept, removed = (pair[1].upload(path, ["sent"]) for path in photos.paths[:2])
    pair[1].remove(removed)
    library = rk.Library(rk.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "all"))
    shutil.rmtree(tmp_path / "b")
    library.undo()
    for id, path in zip((kept, removed), photos.paths, strict=False):
        assert library.entry(id).labels == ["sent"] and library.read(id) == open(path, "rb").read()  # noqa: SIM115


def test_a_photo_in_both_becomes_one(encoder, top, tmp_path):
    a, b = (rk.Library(tmp_path / name, encoder) for name in "ab")
    a.add(top), b.add(top)
    assert contents(rk.open_index([tmp_path / "a", tmp_path / "b"])) == contents(a.index)
    a.relabel("0.jpg", ["x"]), b.relabel("0.jpg", ["y"]), a.remove("1.jpg"), b.remove("2.jpg")
    with pytest.raises(rk.InputError, match=r"both have the id '0\.jpg'.*rcdh merge"):
        rk.open_index([tmp_path / "a", tmp_path / "b"])
    merged = rk.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "a")
    assert {e.id: e.labels for e in merged.entries()} == {"0.jpg": ["x", "y"], "3.jpg": []}


def test_a_copy_that_went_its_own_way_is_merged_too(tagged, tmp_path):
    other = rk.Library(shutil.copytree(tmp_path / "index", tmp_path / "copy"))
    tagged.edit([rk.Edit("0.jpg", ["x"])]), other.edit([rk.Edit("0.jpg", ["y"])])
    library = rk.Library(rk.merge([tmp_path / "index", tmp_path / "copy"], tmp_path / "all"))
    assert {*library.entry("0.jpg").labels} == {"n0", "x", "y"} and len(library.changes()) == 3


def test_it_resumes_and_catches_up_with_a_shard_that_has_changed_since(pair, tmp_path, monkeypatch):
    pair[1].remove("0.jpg")
    shards, receive, calls = [tmp_path / "a", tmp_path / "b"], Union.receive, iter(range(99))
    monkeypatch.setattr(merging, "_PLACES_A_STEP", 1)
    whole = contents(rk.merge(shards, tmp_path / "whole"))

    def interrupted(*arguments):
        if next(calls) in (2, 8):
            raise KeyboardInterrupt
        return receive(*arguments)

    monkeypatch.setattr(Union, "receive", interrupted)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            rk.merge(shards, tmp_path / "all")
    for _ in range(2):
        assert contents(rk.merge(shards, tmp_path / "all")) == whole
    assert len(rk.Library(tmp_path / "all").changes()) == 1
    pair[1].undo()
    assert len(rk.merge(shards, tmp_path / "all")) == len(whole) + 1


def test_the_commands_and_the_service_take_several(encoder, labels_file, photos, tmp_path):
    shards = [tmp_path / "a", tmp_path / "b"]
    for shard, rows in zip(shards, (slice(5), slice(5, 9)), strict=True):
        rk.Library(shard, encoder).add(photos.subset(rows))
    found = samples.rcdh("search", *shards, photos.paths[7], "-k", 20).out.splitlines()
    assert len(found) == 9 and any(line.startswith("0\t007.jpg") for line in found)
    client = TestClient(create_app(rk.open_index(shards)))
    assert len(client.get("/photos").json()) == 9
    with pytest.raises(rk.InputError, match="only searched together"):
        create_app(rk.open_index(shards), writable=True)
    for change in (lambda one: one.remove("000.jpg"), lambda one: one.add(labels_file)):
        with pytest.raises(rk.InputError, match="only searched together"):
            change(rk.Library(shards))
    rk.Library(shards[0]).rename_label("red", "rot")
    with pytest.raises(rk.InputError, match="calls a label 'rot'"):
        rk.open_index(shards)


def test_shards_share_a_text_coder(photos, tmp_path, monkeypatch):
    for module in (text_coding, folder_index):
        monkeypatch.setattr(module, "FEWEST_PHOTOS", 50)
    colours, (a, b, c) = stand_ins.colours(), (tmp_path / name for name in "abc")
    rk.Library(a, colours).add(photos.subset(slice(60)), text_bytes=12)
    rk.Library(b, colours).add(photos.subset(slice(60, None)), text_coder=a)
    rk.Library(c, colours).add(photos.subset(slice(60, None)), text_bytes=12)
    (single := rk.Library(tmp_path / "single", colours)).add(photos, text_coder=a)
    for index in (rk.merge([a, b], tmp_path / "all"), [a, b]):
        assert rk.Library(index, colours).search(text="lime", k=99) == single.search(
            text="lime", k=99
        )
    with pytest.raises(rk.InputError, match="--text-coder FIRST"):
        rk.merge([a, c], tmp_path / "other")
    with pytest.raises(rk.InputError, match="another text coder"):
        rk.Library(c, colours).add(photos, text_coder=a)

"""Edits and removals outlast re-indexing, offline folders, renaming and a new encoder."""

import os
import random
import shutil
from pathlib import Path

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.search import notes
from tests.samples import COLOURS, rcdh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def copy(photos, row, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return shutil.copy2(photos.paths[row], path)


def source(folder, tags):
    lines = [f"{id},{'|'.join(sorted(own))}" for id, own in tags.items()]
    (folder / "tags.csv").write_text("\n".join(["image,labels", *lines]))
    return folder / "tags.csv"


def labels_in(library):
    return {entry.id: set(entry.labels) for entry in library.index.entries()}


@pytest.fixture
def small(label_encoder, photos, tmp_path):
    """A library of three photos, and their source."""
    tags = {"a.jpg": {"red"}, "b.jpg": set(), "c.jpg": {"blue", "green"}}
    for row, id in enumerate(tags):
        copy(photos, row, tmp_path / id)
    library = rk.Library(tmp_path / "index", label_encoder)
    library.add(source(tmp_path, tags))
    return library, tags


def test_an_unchanged_source_changes_nothing_unless_it_is_to_win(small, label_export, tmp_path):
    library, tags = small
    library.relabel("a.jpg", ["green"])
    library.relabel("b.jpg", ["mine"])
    library.remove("c.jpg")
    command = "index", label_export, tmp_path / "tags.csv", "--out", tmp_path / "index"
    assert "1 photos stay out" in rcdh(*command).err
    assert labels_in(rk.Library(tmp_path / "index")) == {"a.jpg": {"green"}, "b.jpg": {"mine"}}
    assert "--restore" in rcdh(*command, "--source-wins").err
    assert labels_in(rk.Library(tmp_path / "index")) == tags
    assert "of 2 photos" in rcdh("labels", tmp_path / "index", "--restore").out
    assert labels_in(rk.Library(tmp_path / "index"))["b.jpg"] == {"mine"}


def test_both_changes_are_merged_and_reported(small, tmp_path):
    library, tags = small
    library.edit([rk.Edit("a.jpg", add=["mine"], remove=["yellow"])])
    with pytest.warns(UserWarning, match="Both DATA and a person .* 1 photos: a.jpg"):
        library.add(source(tmp_path, tags | {"a.jpg": {"blue", "yellow"}, "c.jpg": set()}))
    assert labels_in(library) == {"a.jpg": {"mine", "blue"}, "b.jpg": set(), "c.jpg": set()}


def test_an_index_of_an_earlier_release_keeps_a_way_back(small, tmp_path):
    library, tags = small
    index = library.index
    index.put(entry.changed(labels=["edited"]) for entry in index.get(["a.jpg", "b.jpg"]))
    index.note({notes.KNOWS_SOURCES: None})
    index.commit()
    with pytest.warns(UserWarning, match="replaced the labels of 1 photos.*a.jpg.*--restore"):
        library.add(tmp_path / "tags.csv")
    assert labels_in(library) == tags | {"b.jpg": {"edited"}}
    assert library.restore_labels() == 1
    library.add(tmp_path / "tags.csv")
    assert labels_in(library) == tags | {"a.jpg": {"edited"}, "b.jpg": {"edited"}}


@pytest.mark.parametrize("fault", ["closed", "dead link", "empty share"])
def test_only_what_is_known_to_be_gone_is_pruned(
    fault, label_export, photos, tmp_path, monkeypatch
):
    top, share = tmp_path / "photos", tmp_path / "share"
    for row, path in enumerate((top / "a.jpg", top / "gone.jpg", share / "b.jpg")):
        copy(photos, row, path)
    share.rename(top / "sub") if fault == "closed" else (top / "sub").symlink_to(share)
    command = "index", label_export, top, "--format", "photos", "--out", tmp_path / "index"
    assert "holds 3" in rcdh(*command).out
    (top / "gone.jpg").unlink()
    if fault == "closed":  # Permissions do not stop root.
        scandir = os.scandir

        def refusing(path="."):
            if os.fspath(path).rstrip("/").endswith("sub"):
                raise PermissionError(13, "Permission denied", str(path))
            return scandir(path)

        monkeypatch.setattr(os, "scandir", refusing)
        monkeypatch.setattr(os, "listdir", lambda path: [entry.name for entry in refusing(path)])
    else:
        shutil.rmtree(share) if fault == "dead link" else (share / "b.jpg").unlink()
    if fault != "empty share":
        assert "cannot read sub" in rcdh(*command, "--prune", "--strict").err
    assert f"{top / 'sub'} cannot be read or seems offline" in rcdh(*command, "--prune").err
    assert rk.open_index(tmp_path / "index").browse(0, 9) == ["a.jpg", "sub/b.jpg"]


def test_a_persons_tag_joins_the_predictions_and_a_rejection_leaves_them(
    label_encoder, photos, tmp_path
):
    row = next(row for row in range(120) if len(photos.labels_of(row)) == 3)
    library, (one, two, _) = rk.Library(tmp_path, label_encoder), photos.labels_of(row)
    library.add(photos.paths[row])
    (id,), scores = (
        library.index.browse(0, 1),
        label_encoder.encode_photo(photos.paths[row])["label_scores"],
    )
    before = library.entry(id).code.tolist()
    undo = library.edit([rk.Edit(id, add=[one]), rk.Edit(id, remove=[two])])
    scores[0, [photos.label_names.index(name) for name in (one, two)]] = 1, 0
    assert library.entry(id).code.tolist() == label_encoder.hash_labels(scores)["code"][0].tolist()
    assert [tag["label"] for tag in library.suggest_tags(id=id)] == photos.labels_of(row)[2:]
    library.edit(undo)
    assert library.entry(id).code.tolist() == before and len(library.suggest_tags(id=id)) == 3


def test_a_renamed_label_keeps_its_meaning(small, tmp_path):
    library, tags = small
    code = library.entry("a.jpg").code.tolist()
    assert "on 1 photos" in rcdh("labels", tmp_path / "index", "--rename", "red", "scarlet").out
    assert library.rename_label("green", "blue") == 1
    library.add(source(tmp_path, tags | {"b.jpg": {"red"}}))
    assert labels_in(library) == {"a.jpg": {"scarlet"}, "b.jpg": {"scarlet"}, "c.jpg": {"blue"}}
    assert library.entry("a.jpg").code.tolist() == code
    assert library.understand(["red"]).words == ["scarlet"]
    assert library.search(words=["scarlet"])[0]["likely"]
    assert "no label 'pink'" in rcdh("labels", tmp_path / "index", "--rename", "pink", "x").err
    assert "stands for" in rcdh("labels", tmp_path / "index", "--rename", "blue", "red").err
    assert "--overwrite" in rcdh("labels", tmp_path / "index", "--out", tmp_path / "tags.csv").err
    assert rcdh("labels", tmp_path / "index", "--out", tmp_path / "out.csv").status == 0
    assert library.add(tmp_path / "out.csv").unchanged == 3


def test_a_move_to_a_new_encoder_can_be_repeated(small, exported, photos, tmp_path):
    old, tags = small
    kept, dropped = (old.upload(photos.paths[row], ["mine"]) for row in (8, 9))
    move = "index", exported, tmp_path / "index", "--out", tmp_path / "new"
    assert "5 encoded" in rcdh(*move).out
    old.relabel("a.jpg", ["late"])
    old.remove(["c.jpg", dropped])
    rk.Library(tmp_path / "new").relabel("b.jpg", ["early"])
    assert "0 encoded" in rcdh(*move).out
    shutil.rmtree(tmp_path / "index")
    (new := rk.Library(tmp_path / "new")).add(source(tmp_path, tags))
    assert labels_in(new) == {"a.jpg": {"late"}, "b.jpg": {"early"}, kept: {"mine"}}
    assert [file.name for file in new.upload_folder().iterdir()] == [kept]
    assert new.read(kept) == Path(photos.paths[8]).read_bytes()
    assert new.search(words=["008.jpg"])[0]["name"] == "008.jpg"


class Model:
    """One photo, as the library should come to have it."""

    def __init__(self, id):
        self.id, self.said = id, set()  # Where it is now, and what the source says.
        self.stored_id = self.read = None
        self.labels, self.absent, self.removed = set(), set(), False

    def reread(self):
        if not self.removed:
            gained, lost = self.said - (self.read or set()), (self.read or set()) - self.said
            self.labels = self.labels - lost | gained - self.absent
            self.stored_id, self.read = self.id, set(self.said)


@pytest.mark.parametrize(
    ("back_end", "seed"), [*(("local", seed) for seed in range(6)), ("milvus", 6), ("milvus", 7)]
)
def test_any_mix_of_changes_matches_a_model(back_end, seed, label_encoder, photos, tmp_path):
    draw, top, share = random.Random(seed), tmp_path / "photos", tmp_path / "share"
    address = tmp_path / "index" if back_end == "local" else f"milvus-lite:{tmp_path}/index.db"
    models = [Model(f"{('here', 'nas')[row % 2]}/{row}.jpg") for row in range(8)]
    share.mkdir()
    top.mkdir()
    (top / "nas").symlink_to(share)
    for row, model in enumerate(models):
        copy(photos, row, top / model.id)
    library, names = rk.Library(address, label_encoder), [*COLOURS, "mine"]
    for step in range(60):
        model, name, online = draw.choice(models), draw.choice(names), share.exists()
        kind = draw.choice(
            ["index", "index", "say", "say", "edit", "edit", "undo", "move", "off", "remove"]
        )
        indexed = model.stored_id and not model.removed
        if kind == "index" or not step:
            listed = [one for one in models if online or not one.id.startswith("nas") or step % 2]
            library.add(source(top, {one.id: one.said for one in listed}), prune=True)
            for one in listed:
                if online or not one.id.startswith("nas"):
                    one.reread()
            library = rk.Library(address, label_encoder)
        elif kind == "say":
            model.said ^= {name}
        elif kind in ("edit", "undo") and indexed:
            adds = draw.random() < 0.5
            undo = library.edit([rk.Edit(model.stored_id, [name] * adds, [name] * (not adds))])
            if kind == "undo":
                library.edit(undo)
            else:
                model.labels = model.labels | {name} if adds else model.labels - {name}
                model.absent = model.absent - {name} if adds else model.absent | {name}
        elif kind == "move" and model.id.startswith("here"):
            (top / f"here/{step}").mkdir()
            model.id = f"here/{step}/{(old := top / model.id).name}"
            old.rename(top / model.id)
        elif kind == "off":
            share.rename(tmp_path / "away") if online else (tmp_path / "away").rename(share)
        elif kind == "remove" and indexed and step % 2:
            model.removed = bool(library.remove(model.stored_id))
        due = {one.stored_id: one.labels for one in models if one.stored_id and not one.removed}
        assert labels_in(library) == due, (step, kind)
        if kind == "index":
            bare = {id for id in due if not due[id]}
            assert set(library.index.untagged(0, 99)) == bare
    assert np.any([model.absent for model in models if model.absent])

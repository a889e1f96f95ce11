"""Comparing encoders, and training again from a library."""

import json
import shutil

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.codes import packed
from rcdh_keras.encoding.encoder import Runtime
from rcdh_keras.evaluation.comparison import compare
from rcdh_keras.evaluation.reports.verdict import label_table, verdict
from rcdh_keras.models.roles import Roles, keys_of
from rcdh_keras.training.held_out import fixed_split, with_roles
from rcdh_keras.training.split import Split
from tests import samples
from tests.data.readers.writers import put
from tests.library.albums import shoot, xmp
from tests.samples import rcdh

X, Y = samples.feature_set(1500)
NAMES, IDS = ["ant", "bee", "cow", "dog", "elk", "fox"], [f"{row}.jpg" for row in range(len(Y))]
PHOTOS = rk.data.Collection(IDS, IDS, Y, NAMES).with_vectors(np.hstack([Y, X]))
QUICK = (
    "--method label-first --bits 16 --set hidden_units=32 --set code_units=16 --set code_steps=90"
)


class Peeking(Runtime):
    """It reads the labels off the vectors, and errs on a share of them."""

    def __init__(self, errors, column):
        self._errors, self._column = errors, column

    def run(self, signature, rows):
        if signature == "labels":
            return packed(dict.fromkeys(("code", "query_code"), rows - 0.5))
        errs = rows[:, self._column : self._column + 6] * 1000 % 1 < self._errors
        scores = np.where(errs, 1 - rows[:, :6], rows[:, :6])
        return self.run("labels", scores) | {"label_scores": scores}


def peeking(errors, column, trained_on=slice(0)):
    facts = {"bits": 8, "relevance": "overlap", "label_names": NAMES, "vector_width": 30}
    encoder = rk.Encoder(runtime=Peeking(errors, column), id=f"{errors} {column}", **facts)
    encoder.roles = Roles.of(PHOTOS.subset(trained_on), *[PHOTOS.subset(slice(0))] * 2)
    return encoder


def test_the_verdict_follows_the_noise_on_photos_that_neither_trained_on():
    good, poor = peeking(0.05, 6, slice(500)), peeking(0.15, 12, slice(300, 700))
    found = compare(good, poor, PHOTOS)
    assert (found["photos"], found["trained_on"], found["verdict"]) == (800, 700, "worse")
    tags = good.encode(rest := PHOTOS.subset(slice(700, None))).label_scores
    assert found["f1"]["old"] == pytest.approx(
        2 * (tags * rest.labels).sum() / (tags + rest.labels).sum()
    )
    assert found["by_label"]["bee"]["photos"] == Y[700:, 1].sum()
    assert "is worse, on 800 photos that neither" in verdict(found) and len(label_table(found)) == 8
    assert compare(poor, good, PHOTOS)["verdict"] == "better"
    good.roles = None
    assert "The old encoder has no record" in verdict(compare(good, poor, PHOTOS))
    with pytest.raises(rk.InputError, match="needs 20 tagged photos"):
        compare(good, poor, PHOTOS.subset(slice(300, 710)))


def test_the_noise_is_the_spread_of_the_difference_between_sets_of_photos():
    pairs = peeking(0.1, 6), peeking(0.1, 12)
    found = [compare(*pairs, PHOTOS.subset(slice(at, None, 15))) for at in range(15)]
    for name in ("f1", "ndcg"):
        spread, noise = np.std([f[name]["difference"] for f in found]), found[0][name]["noise"]
        assert 0.5 < spread / noise < 2
    assert sum(one["verdict"] != "alike" for one in found) <= 3


def test_a_photo_is_known_under_another_name_and_with_other_keywords(tmp_path):
    paths = [shoot(tmp_path / "a.jpg", 1), shoot(tmp_path / "b/c.jpg", 1, 3, ["sea"])]
    paths += [shoot(tmp_path / "d.jpg", 2), tmp_path / "gone.jpg"]
    keys = keys_of(rk.data.Collection(list("abcd"), paths, np.zeros((4, 0)), []))
    assert keys[0] == keys[1] != keys[2] and keys[3] == 0


def test_held_out_photos_stay_as_a_library_grows():
    few = PHOTOS.subset(slice(1400))
    by_chance = Split.of(few, seed=4)
    for first, earlier in ((fixed_split(None, few), None), (by_chance, Roles.of(*by_chance[:3]))):
        later = fixed_split(earlier, PHOTOS.subset(slice(None, None, -1)), seed=9)
        assert len(first.validation) and sum(map(len, later[:3])) == len(PHOTOS)
        for then, now in zip(first[:3], later[:3], strict=True):
            assert {*then.ids} < {*now.ids}


def test_moving_to_a_worse_encoder_warns(tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr("rcdh_keras.library.retraining.encoder_place", lambda *_: "")
    monkeypatch.setattr("rcdh_keras.library.retraining.open_with_cache", lambda _: present)
    library = rk.Library(tmp_path / "old", present := peeking(0.1, 6))
    library.add(PHOTOS.subset(slice(300)))
    photos = library.photos().with_vectors(np.hstack([Y, X])[:300])
    rk.Library(tmp_path / "better", peeking(0, 12)).add(photos)
    assert not recwarn
    with pytest.warns(UserWarning, match="The new encoder is worse"):
        assert rk.Library(tmp_path / "worse", peeking(0.3, 12)).add(photos).encoded == 300


def test_a_lone_keyword_is_not_taken_for_all_that_a_photo_shows(label_encoder, photos, tmp_path):
    row = next(row for row in range(len(photos)) if len(photos.labels_of(row)) == 3)
    one, *others = photos.labels_of(row)
    folder = shutil.copytree(
        photos.paths[0].rpartition("/")[0], tmp_path / "p", ignore=lambda *_: ["labels.csv"]
    )
    library = rk.Library(tmp_path / "index", label_encoder)
    library.add(folder)

    def ranks():
        found = ([r["id"] for r in library.search(words=[word], k=120)] for word in others)
        return [ids.index(photos.ids[row]) for ids in found]

    before = ranks()
    put(folder / f"{photos.ids[row]}.xmp", xmp(keywords=[one]))
    assert library.update().relabelled == 1 and ranks() == before
    library.add(folder, tags="all")
    assert all(now > then for now, then in zip(ranks(), before, strict=True))


@pytest.mark.slow
def test_the_loop_from_a_label_file_through_corrections(tmp_path):
    rows = (
        f"{id},{'|'.join(PHOTOS.labels_of(at)) if at < 1100 else ''}" for at, id in enumerate(IDS)
    )
    data = put(tmp_path / "t.csv", "\n".join(["image,labels", *rows]))
    np.savez(tmp_path / "x.npz", ids=IDS, vectors=X)
    first, second, index, export = (tmp_path / name for name in ["1", "2", "index", "export"])
    vectors, once = ("--vectors", tmp_path / "x.npz"), ("--epochs", 1, "--validation", 50)
    assert rcdh("train", data, *vectors, *QUICK.split(), *once, "--out", first).status == 0
    assert rcdh("export", first, "--to", export).status == 0
    assert rcdh("index", export, data, *vectors, "--out", index).status == 0
    library = rk.Library(index)
    asked = library.questions(100)
    assert len({one["id"] for one in asked}) == 100
    for one in asked:
        shown = one["label"] in PHOTOS.labels_of(IDS.index(one["id"]))
        library.edit([rk.Edit(one["id"], **{"add" if shown else "remove": [one["label"]]})])
    again = "train", index, *vectors, *QUICK.split(), "--learning-rate", 0.01, "--out", second
    done = rcdh(*again, "--seed", 5)
    assert "The new encoder is better" in done.out and "noes on 100 others" in done.err
    for part in ("validation", "queries"):
        held = ({*rk.data.load(run / f"split/{part}.csv").ids} for run in (first, second))
        assert set.__eq__(*held)
    found = json.loads(rcdh("compare", second, export, data, *vectors, "--json").out)
    assert found["verdict"] == "worse" and not found["without_record"]
    assert "Warning" not in rcdh("index", second, index, *vectors, "--out", tmp_path / "new").err
    back = rcdh("index", export, tmp_path / "new", *vectors, "--out", tmp_path / "back")
    assert back.status == 0 and "Warning: The new encoder is worse" in back.err
    library.edit([rk.Edit(IDS[-1], remove=NAMES)])
    assert "other photos, vectors or labels" in rcdh(*again, "--seed", 5, "--resume").err

    encoder = rk.open_encoder(first)  # As one of an earlier release, which has only its lists.
    due, encoder.roles = encoder.roles, None
    np.testing.assert_equal(with_roles(encoder).roles, due)

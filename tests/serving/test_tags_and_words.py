"""`label-first` and look codes, from a run to the commands, TF Serving and the service."""

import json
import shutil
from pathlib import Path
from unittest import mock

import keras
import numpy as np
import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.data.labelling.vocabulary import known_tags, word_scores
from rcdh_keras.experiments.tables import tables_of
from rcdh_keras.library.indexing.changes import Changes
from rcdh_keras.library.query.lookup import results_for
from rcdh_keras.search.relevance import log_gains
from rcdh_keras.serving.server_config import register
from tests import samples
from tests.samples import rcdh
from tests.serving import session_loader
from tests.serving.servers import StandIn

back_ends = pytest.mark.parametrize("address", ["{}/index", "milvus-lite:{}/index.db"])


def relabelled(photos, labels, names=None):
    return rk.data.Collection(photos.ids, photos.paths, labels, names or photos.label_names)


def codes_in(index, photos):
    return [entry.code for entry in index.get(photos.ids)]


@pytest.fixture(scope="module")
def mixed(photos):
    """Every other photo has no tags."""
    return relabelled(photos, photos.labels * (np.arange(len(photos)) % 2)[:, None])


@pytest.fixture(scope="module")
def index(mixed, label_encoder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("index")
    rk.Library(rk.open_index(folder, 20), label_encoder).add(mixed)
    return folder


def test_the_export_gives_the_models_outputs_in_a_session(
    label_run, label_export, photos, tmp_path
):
    few = photos.subset(slice(12))
    samples.python(session_loader.__file__, label_export, tmp_path / "out.npz", *few.paths)
    served = np.load(tmp_path / "out.npz")
    model = keras.saving.load_model(label_run / "model.keras")
    expected = model.encode(few.to_dataset(image_size=samples.SIZE))
    assert set(expected) == {"code", "query_code", "embedding", "look_code", "label_scores"}
    for name, values in expected.items():
        assert served[name].dtype == values.dtype
        np.testing.assert_allclose(served[name], values, atol=1e-3)
    hashed = session_loader.SessionModel(label_export).run(
        {"label_scores": served["label_scores"]}, "labels"
    )
    for name in ("code", "query_code"):
        np.testing.assert_array_equal(hashed[name], served[name])


def test_how_tags_shape_a_code(label_encoder, photos):
    wrong = relabelled(photos, np.roll(photos.labels, 1, 1) * (np.arange(120) % 2)[:, None])
    plain, known, joined = (label_encoder.encode(wrong, tags) for tags in ("ignore", "all", "some"))
    hashed = label_encoder.hash_labels
    np.testing.assert_array_equal(known.code[::2], plain.code[::2])
    np.testing.assert_array_equal(known.code[1::2], hashed(wrong.labels[1::2])["code"])
    either = np.maximum(plain.label_scores, wrong.labels)
    np.testing.assert_array_equal(joined.code, hashed(either)["code"])
    assert (known.code != plain.code).any() and (known.code != joined.code).any()
    np.testing.assert_array_equal([known.query_code, joined.query_code], [plain.query_code] * 2)


@back_ends
def test_new_tags_give_new_codes_without_the_photos(
    label_encoder, photos, mixed, tmp_path, address
):
    index = rk.open_index(address.format(tmp_path), 20)
    assert rk.Library(index, label_encoder).add(photos) == Changes(120, 0, 0, 0, 0)
    swapped = relabelled(photos, photos.labels[::-1])
    for collection, tags in (
        (mixed, "all"),
        (swapped, "some"),
        (swapped, "ignore"),
        (swapped, "all"),
    ):
        with mock.patch.object(label_encoder, "run", side_effect=AssertionError):
            assert rk.Library(index, label_encoder).add(collection, tags=tags).relabelled
            assert rk.Library(index, label_encoder).add(collection, tags=tags).unchanged == 120
        expected, index = (
            label_encoder.encode(collection, tags),
            rk.open_index(address.format(tmp_path)),
        )
        np.testing.assert_array_equal(codes_in(index, photos), expected.code)
    looks = [entry.look_code for entry in index.get(photos.ids)]
    np.testing.assert_array_equal(looks, expected.look_code)


def test_a_source_without_labels_leaves_tags_and_codes_alone(
    label_encoder, photos, labels_file, tmp_path
):
    index, tagged = rk.open_index(tmp_path, 20), photos.subset(slice(100))
    rk.Library(index, label_encoder).add(tagged, tags="some")
    plain = rk.data.load(labels_file.parent, format="photos")
    assert rk.Library(index, label_encoder).add(plain) == Changes(20, 100, 0, 0, 0)
    assert [entry.labels for entry in index.get(photos.ids[99:101])] == [photos.labels_of(99), []]


def test_labels_that_the_encoder_lacks_are_named_and_passed_over(label_encoder, photos):
    few = photos.subset(slice(2))
    odd = relabelled(few, [[1, 0], [1, 1]], ["holiday", "red"])
    with pytest.warns(UserWarning, match="shape no code: holiday"):
        codes = label_encoder.encode(odd, "all").code
    np.testing.assert_array_equal(codes[0], label_encoder.encode(few).code[0])
    np.testing.assert_array_equal(codes[1:], label_encoder.hash_labels([[0, 0, 1, 0]])["code"])
    with pytest.warns(UserWarning, match="For 'Red': The nearest names: red"):
        assert not known_tags(relabelled(few, [[1], [1]], ["Red"]), photos.label_names).labels.any()
    with pytest.raises(ValueError, match="label_names"):
        known_tags(odd, ["column_0", "column_1"])
    # An index lists only the columns that are in use.
    stored = relabelled(few, [[1], [0]], ["column_1"])
    assert known_tags(stored, ["column_0", "column_1"]).labels.tolist() == [[0, 1], [0, 0]]


def test_words_are_matched_despite_case_and_accent_form():
    names = ["Café", "sea", "SEA", "sunset"]
    assert word_scores(["cafe\u0301 ", "SEA"], names).tolist() == [[1, 0, 1, 0]]
    for word, nearest in (("sunsett", "sunset"), ("Sea", "sea, SEA")):
        with pytest.raises(ValueError, match=f"nearest names: {nearest}"):
            word_scores([word], names)


def test_words_find_tagged_and_untagged_photos(index, photos):
    both = photos.labels[:, 1:3].all(1)
    found = rcdh("search", index, "--word", "Red", "--word", "green", "-k", 20, "--json")
    rows = [photos.ids.index(hit["id"]) for hit in json.loads(found.out)]
    assert both[rows].mean() > 0.8 and {row % 2 for row in rows} == {0, 1}


def test_ranking_again_uses_tags_where_there_are_any(label_encoder, photos, tmp_path):
    # The tags are wrong and the codes ignore them, so only the tags can give this order.
    wrong = relabelled(photos, np.roll(photos.labels, 1, 0) * (np.arange(120) % 2)[:, None])
    rk.Library(index := rk.open_index(tmp_path, 20), label_encoder).add(wrong, tags="ignore")
    found = json.loads(
        rcdh("search", tmp_path, photos.paths[0], "--rerank", "-k", 120, "--json").out
    )
    scores = label_encoder.encode(photos).label_scores
    known = np.where(wrong.labels.any(1, keepdims=True), wrong.labels, scores)
    gains = log_gains("overlap", scores[:1], known)[
        0, [photos.ids.index(hit["id"]) for hit in found]
    ]
    assert len(found) == 120 and (np.diff(gains) < 0.01).all() and np.ptp(gains) > 0.5
    query = label_encoder.encode_photo(photos.paths[0])
    index.add(query["query_code"], ["bare"])
    assert "bare" in [
        hit["id"] for hit in results_for(index, query, 3, (), None, True, 0, label_encoder)
    ]


def test_look_alikes_come_first(index, photos):
    lists = json.loads(rcdh("search", index, *photos.paths[:30], "--look", 1, "--json").out)
    assert [(hits[0]["id"], hits[0]["look_distance"]) for hits in lists] == [
        (id, 0) for id in photos.ids[:30]
    ]
    hits = json.loads(rcdh("search", index, photos.paths[0], "-k", 120, "--json").out)
    pairs = [(hit["distance"], hit["look_distance"]) for hit in hits]
    assert pairs == sorted(pairs)


def test_suggested_tags_are_a_label_file(label_export, labels_file, photos, tmp_path):
    folder = shutil.copytree(labels_file.parent, tmp_path / "photos")
    assert rcdh("tag", label_export, folder, "--out", folder / "tags.csv").status == 0
    tagged = rk.data.load(folder / "tags.csv")
    assert tagged.ids == photos.ids and (tagged.labels == photos.labels).mean() > 0.95


def test_encode_and_evaluate_ignore_tags_unless_asked(
    label_run, label_export, label_encoder, labels_file, photos, tmp_path
):
    metrics = json.loads((label_run / "metrics.json").read_text())
    split = [f"--{part}={label_run}/split/{part}.csv" for part in ("queries", "gallery")]
    for flags, tags, scores in (
        ([], "ignore", metrics),
        (["--tags=all"], "all", metrics["with_tags"]),
    ):
        rcdh("encode", label_export, labels_file, "--out", tmp_path / "codes.npz", *flags)
        stored = dict(np.load(tmp_path / "codes.npz"))
        assert stored.pop("label_names").tolist() == photos.label_names and len(stored.pop("ids"))
        np.testing.assert_equal(stored, label_encoder.encode(photos, tags).arrays())
        found = json.loads(rcdh("evaluate", label_export, *split, "--json", *flags).out)
        assert found["tags"] == scores["tags"] == tags
        assert found["ndcg"] == pytest.approx(scores["ndcg"])
        assert found["without_hashing"] == pytest.approx(scores["without_hashing"], abs=1e-3)
    printed = rcdh("evaluate", label_export, *split, "--tags=all", "--look=0.5").out
    assert "do not compare with the paper's" in printed and "--look 0.5" in printed


def test_reports_and_tables_say_whether_tags_made_the_codes(label_run, tmp_path):
    metrics = json.loads((label_run / "metrics.json").read_text())
    assert metrics["finds_itself"]["1"] == 1 and 0 < metrics["copy_finds_it"]["1"] <= 1
    assert metrics["tag_f1"] > 0.9 and metrics["word_precision"] > 0.8  # Chance is 0.5.
    shutil.copytree(label_run, tmp_path / "label-first/20-bits-seed-0")
    plain, tagged = tables_of(tmp_path).split("###")[1:]
    assert "did not make its codes" in plain and "do not compare with the paper's" in tagged
    for table, scores in ((plain, metrics), (tagged, metrics["with_tags"])):
        assert f"| `label-first` | {scores['ndcg']:.3f} |" in table
        assert table.strip().endswith(f"| {scores['without_hashing']['ndcg']:.3f} |")
    report = (label_run / "report.html").read_text()
    for text in ("did not make its codes", "tags made its codes", "without hashing", "edited copy"):
        assert text in report


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("search {index} --word greyish", "nearest names: green"),
        ("search {index} --word red --look 0.5", "the query has none"),
        ("search {index} {photo} --id 003.jpg", "either photos"),
        ("search {index}", "either photos"),
        ("search {plain} --word pink", "no label 'pink'"),
        ("search {plain} {photo} --look 0.5", "fit_look"),
        ("index {other} {labels} --out {tmp}/new --tags all", "--method label-first"),
        ("index {export} {labels} --out {tmp}/new --tags most", "all, some, ignore"),
        ("encode {other} {labels} --out {tmp}/a.npz --tags some", "--method label-first"),
        ("evaluate {other} --queries {labels} --gallery {labels} --tags all", "label-first"),
        ("tag {other} {labels} --out {tmp}/tags.csv", "--method label-first"),
        ("tag {export} {labels} --out {labels}", "would replace"),
    ],
)
def test_a_mistake_gets_one_line(command, message, request, index, photos, encoder, tmp_path):
    rk.Library(rk.open_index(tmp_path / "plain", 20), encoder).add(photos.subset(slice(2)))
    fixtures = {"export": "label_export", "other": "exported", "labels": "labels_file"}
    places = {name: request.getfixturevalue(fixture) for name, fixture in fixtures.items()}
    places |= {"index": index, "plain": tmp_path / "plain", "photo": photos.paths[0]}
    outcome = rcdh(*command.format(tmp=tmp_path, **places).split())
    assert (outcome.status, outcome.err.count("\n")) == (2, 1) and message in outcome.err


@pytest.mark.parametrize("protocol", ["grpc", "rest"])
def test_tf_serving_hashes_tags_and_words(label_export, label_encoder, mixed, protocol, tmp_path):
    shutil.copytree(label_export, tmp_path / "labels/1")
    server = StandIn(register(tmp_path / "labels").parent)
    server.start()
    try:
        remote = rk.open_encoder(server.address(protocol, "labels"))
        assert (remote.label_names, remote.relevance) == (mixed.label_names, "overlap")
        served, local = (one.encode(mixed, "all") for one in (remote, label_encoder))
        np.testing.assert_equal([served.code, served.look_code], [local.code, local.look_code])
        np.testing.assert_equal(
            *(one.encode_words(["red"])["query_code"] for one in (remote, label_encoder))
        )
    finally:
        server.stop()


def test_over_http(index, label_encoder, photos):
    client = TestClient(create_app(opened := rk.open_index(index)))
    upload = {"image": ("a.jpg", Path(photos.paths[3]).read_bytes())}
    found = client.post("/search?look=1", files=upload).json()
    assert found == client.get("/search", params={"id": photos.ids[3], "look": 1}).json()
    assert (found[0]["id"], found[0]["look_distance"]) == (photos.ids[3], 0)
    by_code = results_for(opened, label_encoder.encode_words(["red", "blue"]), 120)
    found = client.get("/search?word=red&word=blue").json()
    assert len(found) == 10 and all({"red", "blue"} <= {*one["labels"]} for one in found)
    assert all(one in [result | {"likely": True} for result in by_code] for one in found)
    tags = client.post("/tags", files=upload).json()
    assert sorted(tag["label"] for tag in tags) == photos.labels_of(3)
    for reply, message in [
        (client.get("/search?word=rde"), "nearest names: red"),
        (client.get("/search"), "either"),
        (client.get("/search?word=red&without=red"), "both asked for and ruled out"),
        (client.post("/search?look=2", files=upload), "look: "),
    ]:
        assert reply.status_code == 422 and message in reply.json()["detail"]


def test_named_tags_shape_no_code_of_an_encoder_without_names(label_run, photos, tmp_path):
    (model := keras.saving.load_model(label_run / "model.keras")).label_names = None
    encoder, few = rk.open_encoder(model), photos.subset(slice(9))
    with pytest.warns(UserWarning, match="shape no code"):
        (library := rk.Library(tmp_path, encoder)).add(few)
    np.testing.assert_equal([library.entry(id).code for id in few.ids], encoder.encode(few).code)
    with pytest.raises(rk.InputError, match="without label names"):
        library.add(few, tags="all")

"""Embeddings made elsewhere, from training to search. No photo exists."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.library.indexing.changes import Changes
from tests import samples
from tests.samples import rcdh
from tests.search.conftest import address, database  # noqa: F401
from tests.serving.servers import StandIn

pytestmark = pytest.mark.slow
X, Y = samples.feature_set(400)
IDS = [f"item {number}" for number in range(len(X))]
SMALL = "--bits 20 --epochs 8 --learning-rate 0.01 --set hidden_units=32 --queries 40"
SMALL += " --untagged negative"
FLAGS = {"listwise-dual": SMALL, "label-first": f"{SMALL} --set code_units=32 --set code_steps=200"}
methods = pytest.mark.parametrize("method", FLAGS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Labels, vectors, and for each method a run, an export and an index."""
    folder = tmp_path_factory.mktemp("vectors")
    cells = ("|".join(f"tag{at}" for at in np.flatnonzero(row)) for row in Y)
    rows = "".join(f"{id},{cell}\n" for id, cell in zip(IDS, cells, strict=True))
    (folder / "labels.csv").write_text(f"id,labels\n{rows}")
    np.savez(folder / "x.npz", ids=IDS[::-1], vectors=X[::-1])
    np.save(folder / "x.npy", X)
    for (method, flags), file in zip(FLAGS.items(), ("x.npy", "x.npz"), strict=True):
        data, run = (folder / "labels.csv", "--vectors", folder / file), folder / f"{method}-run"
        done = rcdh("train", *data, "--method", method, "--out", run, *flags.split())
        assert done.status == 0 and "Warning" not in done.err, done.err
        assert rcdh("export", run, "--to", folder / method).status == 0
        assert rcdh("index", folder / method, *data, "--out", f"{run}-index").status == 0
    return folder


def found(*arguments):
    done = rcdh(*arguments, "--json")
    assert done.status == 0, done.err
    return json.loads(done.out)


@methods
def test_a_run_scores_well_and_is_scored_again_on_its_own_split(folder, method):
    run = folder / f"{method}-run"
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["ndcg"] > 0.75 and metrics["finds_itself"]["1"] > 0.99
    assert found("evaluate", run)["ndcg"] == metrics["ndcg"]
    parts = [f"--{name}={run}/split/{name}.csv" for name in ("queries", "gallery")]
    again = found("evaluate", folder / method, *parts, "--vectors", folder / "x.npz")
    assert again["ndcg"] == pytest.approx(metrics["ndcg"], abs=1e-3)
    assert "image/jpeg" not in (run / "report.html").read_text()


def test_the_export_gives_the_models_codes(folder, tmp_path):
    expected = load_model(folder / "label-first-run").encode(X)
    out = tmp_path / "codes.npz"
    rcdh("encode", folder / "label-first", "--vectors", folder / "x.npz", "--out", out)
    assert np.load(out)["ids"].tolist() == IDS[::-1]
    server = StandIn(folder)  # It loads the export in a Session, and replays the warm-up.
    server.start()
    try:
        served = [rk.open_encoder(server.address(way, "label-first")) for way in ("grpc", "rest")]
        outputs = [encoder.encode_vectors(X) for encoder in served]
    finally:
        server.stop()
    for name in ("code", "query_code", "look_code"):
        for codes in (np.load(out)[name][::-1], *(output[name] for output in outputs)):
            assert np.unpackbits(codes ^ expected[name]).mean() < 1e-4


@methods
def test_a_search_by_vector_or_id_gives_one_answer(folder, method, tmp_path):
    index = folder / f"{method}-run-index"
    np.save(tmp_path / "one.npy", X[7])
    expected = found("search", index, "--vectors", tmp_path / "one.npy")
    assert all(set(hit["labels"]) & {f"tag{at}" for at in np.flatnonzero(Y[7])} for hit in expected)
    assert found("search", index, "--id", "item 7") == expected
    two = ("--id", "item 3", "--id", "item 7")
    assert found("search", index, "--vectors", folder / "x.npz", *two)[1] == expected
    assert {hit.pop("path") for hit in expected} == {None}
    client = TestClient(create_app(rk.open_index(index)))
    assert client.post("/search", json={"vector": X[7].tolist()}).json() == expected
    assert client.get("/search", params={"id": "item 7"}).json() == expected
    assert client.get("/info").json()["vector_width"] == 24


def test_tags_and_refusals_over_http(folder, photos):
    client = TestClient(create_app(rk.open_index(folder / "label-first-run-index")))
    tags = client.post("/tags", json={"vector": X[7].tolist()}).json()
    assert {tag["label"] for tag in tags} == {f"tag{at}" for at in np.flatnonzero(Y[7])}
    as_json = {"content-type": "application/json"}
    for request, message in [
        ({"json": {"vector": [1, 2]}}, "24 values"),
        ({"json": {"vector": []}}, "must be numbers"),
        ({"json": {"vector": ["1"] * 24}}, "vector: "),
        ({"json": {"vector": [1] * 24, "k": 3}}, "k: "),
        ({"json": {"vector": [1e99] * 24}}, "infinite"),
        ({"content": json.dumps({"vector": [np.nan] * 24}), "headers": as_json}, "NaN"),
        ({"content": b"{", "headers": as_json}, "JSON"),
        ({"files": {"image": Path(photos.paths[0]).read_bytes()}}, "not photos"),
    ]:
        reply = client.post("/search", **request)
        assert reply.status_code == 422 and message in reply.json()["detail"], reply.text


def test_only_changed_vectors_are_encoded_again(folder, address):  # noqa: F811
    encoder, photos = rk.open_encoder(folder / "listwise-dual"), rk.data.load(folder / "labels.csv")
    index, changed = rk.open_index(address, 20), X.copy()
    assert rk.Library(index, encoder).add(photos.with_vectors(X)) == Changes(400, 0, 0, 0, 0)
    changed[5], photos.labels[6] = X[0], 1 - photos.labels[6]
    assert rk.Library(index, encoder).add(photos.with_vectors(changed)) == Changes(1, 398, 1, 0, 0)
    stored = [entry.query_code for entry in rk.open_index(address).get(IDS[4:7])]
    np.testing.assert_equal(stored, encoder.encode_vectors(changed[4:7])["query_code"])


def test_vectors_of_another_scale_are_refused(folder):
    encoder, some_longer = rk.open_encoder(folder / "label-first"), X.copy()
    with pytest.raises(rk.InputError, match=r"length of about 0.01, .*normalise both alike"):
        encoder.encode_vectors(X / np.linalg.norm(X, axis=1, keepdims=True) / 100)
    some_longer[:3] *= 100
    with pytest.raises(rk.InputError, match="3 of the vectors"):
        encoder.encode_vectors(some_longer)


def test_a_benchmark_with_a_closed_form(folder, tmp_path):
    data = (folder / "labels.csv", "--vectors", folder / "x.npz", "--out", tmp_path)
    assert "| `pca-itq` | 0." in rcdh("benchmark", *data, "--method", "pca-itq", "--bits", 8).out
    np.savez(tmp_path / "x.npz", ids=IDS, vectors=X[::-1])
    again = rcdh(
        "benchmark", *data, "--method=pca-itq", "--bits=8", "--vectors", tmp_path / "x.npz"
    )
    assert "began with other photos, vectors or labels" in again.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train labels.csv --vectors x.npz --out run --fine-tune", "--fine-tune does not apply"),
        ("train labels.csv --vectors x.npz --out run --image-size 224", "--image-size does not"),
        (
            "train labels.csv --vectors x.npy --out run --queries other.csv",
            "only the photos of DATA",
        ),
        ("encode label-first labels.csv --out codes.npz", "24 values, not photos. Give --vectors"),
        ("encode label-first labels.csv --vectors x.npz --out x.npz", "would replace the vectors"),
        ("encode label-first --vectors x.npy --out codes.npz", "has no ids. Give DATA"),
        ("index label-first labels.csv --vectors narrow.npy --out index", "narrow.npy have 20"),
        (
            "index {photo_export} labels.csv --vectors x.npz --out index",
            "takes photos, not vectors",
        ),
        ("evaluate listwise-dual-run --vectors narrow.npy", "narrow.npy have 20"),
        ("evaluate label-first --vectors x.npz", "give --queries and --gallery"),
        ("search label-first-run-index {photo}", "not photos"),
        ("search label-first-run-index --id nobody", "no photo with the id 'nobody'"),
        ("search listwise-dual-run-index --id x a.jpg", "Give either"),
    ],
)
def test_a_mistake_is_named(command, message, folder, exported, photos, monkeypatch):
    monkeypatch.chdir(folder)
    np.save("narrow.npy", X[:, :20])
    Path("other.csv").write_text("id,labels\nnew,tag1\n")
    done = rcdh(*command.format(photo_export=exported, photo=photos.paths[0]).split())
    assert done.status == 2 and message in done.err, done.err
    assert not any(Path(name).exists() for name in ("run", "index", "codes.npz"))


def test_a_run_whose_vectors_have_moved(folder, tmp_path):
    run = shutil.copytree(folder / "listwise-dual-run", tmp_path / "run")
    (run / "run.json").write_text((run / "run.json").read_text().replace("x.npy", "gone.npy"))
    assert "gone.npy. Give --vectors" in rcdh("evaluate", run).err
    assert found("evaluate", run, "--vectors", folder / "x.npy")["ndcg"] > 0.75

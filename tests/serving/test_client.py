import base64
import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import requests
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.encoding.runtimes import tf_serving as client
from rcdh_keras.errors import PhotoError
from rcdh_keras.serving.server_config import register
from tests import samples
from tests.serving.servers import RealServer, StandIn

INSTALLED = pytest.mark.skipif(
    not shutil.which("tensorflow_model_server"), reason="TF Serving is not on the PATH"
)
protocols = pytest.mark.parametrize("protocol", ["grpc", "rest"])
stand_in_only = pytest.mark.parametrize("server", [StandIn], indirect=True)


@pytest.fixture(params=[StandIn, pytest.param(RealServer, marks=INSTALLED)])
def server(request, exported, tmp_path, monkeypatch):
    monkeypatch.setattr(client, "_PAUSES", (0.01, 0.01, 0.01))
    monkeypatch.setattr(client, "_SECONDS_AFTER_A_REFUSAL", 0)
    shutil.copytree(exported, tmp_path / "colours/1")
    register(tmp_path / "colours")
    server = request.param(tmp_path)
    server.start()
    server.wait_for("colours", 1)
    yield server
    server.stop()


@pytest.fixture(scope="module")
def other_export(photos, tmp_path_factory):
    return rk.export(samples.trained_model(photos, epochs=1), tmp_path_factory.mktemp("other"))


@protocols
def test_codes_are_the_local_ones(server, protocol, encoder, photos):
    remote = rk.open_encoder(server.address(protocol, "colours"))
    assert (remote.id, remote.bits) == (encoder.id, 20)
    files = [Path(path).read_bytes() for path in photos.paths[:70]]  # More than a batch may hold.
    np.testing.assert_array_equal(remote.run(files)["code"], encoder.run(files)["code"])
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (700, 700, 3), np.uint8))
    assert len(remote.run([samples.encoded(noise, "PNG")] * 4)["code"]) == 4  # More than 4 MB.


def test_the_documented_rest_request(server, encoder, photos):
    file = Path(photos.paths[0]).read_bytes()
    body = {"instances": [{"image_bytes": {"b64": base64.b64encode(file).decode()}}]}
    (row,) = requests.post(
        server.address("rest", "colours") + ":predict", json=body, timeout=30
    ).json()["predictions"]
    assert (
        row["code"] == encoder.run([file])["code"][0].tolist() and row["encoder_id"] == encoder.id
    )


@protocols
def test_a_new_version_stops_the_work_unless_one_is_pinned(server, protocol, other_export, photos):
    address = server.address(protocol, "colours")
    latest, pinned = rk.open_encoder(address), rk.open_encoder(address + "/versions/1")
    shutil.copytree(other_export, server.folder / "colours/new").rename(server.folder / "colours/2")
    server.wait_for("colours", 2)
    with pytest.raises(rk.InputError, match="Pin the old version"):
        latest.encode(photos)
    assert len(pinned.encode(photos).code) == len(photos)


@protocols
def test_an_unknown_model_or_a_stopped_server(server, protocol, photos):
    with pytest.raises(rk.UnavailableError, match="not found"):
        rk.open_encoder(server.address(protocol, "other"))
    remote = rk.open_encoder(server.address(protocol, "colours"))
    server.stop()
    with pytest.raises(rk.UnavailableError, match="does not answer"):
        remote.encode_photo(photos.paths[0])
    server.start()


@stand_in_only
@protocols
def test_bad_photos_are_never_sent_and_slow_answers_time_out(server, protocol, photos):
    address = server.address(protocol, "colours")
    remote = rk.open_encoder(address)
    with pytest.raises(PhotoError):
        remote.run([Path(photos.paths[0]).read_bytes()[:900]])
    assert server.batch_sizes == [1]
    server.delay = 0.3
    with pytest.raises(rk.UnavailableError):
        client.open_address(address, timeout=0.05)


@stand_in_only
def test_merged_requests_may_differ_in_size_only_as_files(server, photos):
    def post(signature, **inputs):
        body = {"signature_name": signature, "inputs": inputs}
        return requests.post(server.address("rest", "colours") + ":predict", json=body, timeout=300)

    def as_pixels(size):
        return post("pixels", pixels=[np.asarray(photo.resize((size, size))).tolist()])

    def as_file(size):
        file = samples.encoded(photo.resize((size, size)), "PNG")
        return post("serving_default", image_bytes=[{"b64": base64.b64encode(file).decode()}])

    photo = Image.open(photos.paths[0]).copy()
    alone = [as_pixels(size).json() for size in (32, 40)]
    server.max_batch_size, server.batch_timeout = 2, 300
    with ThreadPoolExecutor(2) as pool:
        for reply, expected in zip(pool.map(as_file, (32, 40)), alone, strict=True):
            assert reply.json()["outputs"]["code"] == expected["outputs"]["code"]
        assert [reply.status_code for reply in pool.map(as_pixels, (32, 32))] == [200, 200]
        assert [reply.status_code for reply in pool.map(as_pixels, (32, 40))] == [400, 400]
    assert server.batch_sizes == [1, 1, 2, 2]


@stand_in_only
def test_commands_take_an_address(server, labels_file, photos, tmp_path):
    address = server.address("grpc", "colours")
    assert (
        "120 encoded"
        in samples.rcdh("index", address, labels_file, "--out", tmp_path / "index").out
    )
    assert samples.rcdh("search", tmp_path / "index", photos.paths[0], "-k", 1).out.startswith(
        "0\t000.jpg"
    )
    assert (
        "NDCG"
        in samples.rcdh("evaluate", address, "--queries", labels_file, "--gallery", labels_file).out
    )


@stand_in_only
@protocols
def test_a_slow_server_gets_requests_that_it_can_answer(server, protocol, encoder, photos):
    remote = client.open_address(server.address(protocol, "colours"), timeout=1)
    server.seconds_a_row, few = 0.04, photos.subset(slice(32))
    np.testing.assert_array_equal(remote.encode(few).code, encoder.encode(few).code)
    assert server.asked.count(32) <= 1


@stand_in_only
@protocols
def test_another_clients_corrupt_photo_costs_none_of_ours(server, protocol, encoder, photos):
    server.spoil = itertools.cycle([True] * 7 + [False]).__next__
    remote, few = rk.open_encoder(server.address(protocol, "colours")), photos.subset(slice(5))
    np.testing.assert_array_equal(remote.encode(few).code, encoder.encode(few).code)
    server.spoil = lambda: True
    with pytest.raises(rk.UnavailableError, match="Another client"):
        remote.encode(few)
    with pytest.raises(rk.UnavailableError, match="Another client"):
        rk.open_encoder(server.address(protocol, "colours"))


@stand_in_only
def test_a_photo_that_only_the_server_cannot_decode_is_skipped(server, photos, monkeypatch):
    monkeypatch.setattr(client.photo_files, "check", lambda file: None)
    remote = rk.open_encoder(server.address("grpc", "colours"))
    with pytest.raises(PhotoError):
        remote.run([b"\xff\xd8\xff corrupt"])

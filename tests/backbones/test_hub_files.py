"""Weights from the hub are pinned and checked, and each failure is blamed on its cause."""

import dataclasses
import errno
import hashlib
import json
import re
import shutil

import huggingface_hub
import pytest

import rcdh_keras as rk
from rcdh_keras.backbones import records
from rcdh_keras.backbones.hub_files import WEIGHTS_FILE, UnreachableHubError
from rcdh_keras.backbones.records import PROCESSOR_FILE, record_of
from rcdh_keras.data.decoding.conventions import BILINEAR, DECODER_VERSION
from rcdh_keras.search.entry import EncoderRecord
from rcdh_keras.training.resolving import with_usual_backbone
from rcdh_keras.training.settings import TrainSettings

COMMIT = "1" * 40


@pytest.fixture
def hub_cache(tmp_path, monkeypatch):
    """Gives a function that puts a folder into the cache, as the client would have."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))

    def put(repository, folder, commit=COMMIT):
        root = tmp_path / f"models--{repository.replace('/', '--')}"
        for part in ("blobs", "refs", f"snapshots/{commit}"):
            (root / part).mkdir(parents=True, exist_ok=True)
        (root / "refs/main").write_text(commit)
        for file in folder.iterdir():
            blob = root / "blobs" / hashlib.sha256(file.read_bytes()).hexdigest()
            (root / "snapshots" / commit / file.name).symlink_to(shutil.copy(file, blob))
        return (root / "snapshots" / commit / WEIGHTS_FILE).resolve()

    return put


def test_a_later_revision_is_not_taken(hub_cache, small_dinov2):
    hub_cache("facebook/dinov2-small", small_dinov2)
    with pytest.raises(UnreachableHubError, match="--revision ed25f3a31f"):
        rk.backbone("dinov2_small")


def test_other_weights_at_the_pinned_revision_are_refused(hub_cache, small_dinov2):
    blob = hub_cache("facebook/dinov2-small", small_dinov2, records.DINOV2_SMALL.source.revision)
    for name in ("dinov2_small", "facebook/dinov2-small"):
        with pytest.raises(rk.InputError, match=f"{re.escape(str(blob))} is damaged.*Delete it"):
            rk.backbone(name)


def test_another_size_loads_by_its_name_and_is_checked_too(hub_cache, small_dinov2):
    blob = hub_cache("someone/dinov2-tiny", small_dinov2)
    for name in ("someone/dinov2-tiny", f"someone/dinov2-tiny@{COMMIT}"):
        backbone = rk.backbone(name)
        assert (backbone.name, backbone.input_shape[1]) == ("dinov2-tiny", 154)
        assert backbone.record.source.revision == COMMIT and len(backbone.blocks()) == 3
    usual = with_usual_backbone(TrainSettings(backbone=name), ["backbone"], None)
    assert usual.fine_tune_blocks == 2
    blob.write_bytes(blob.read_bytes()[:-4] + bytes(4))
    with pytest.raises(rk.InputError, match=f"{re.escape(str(blob))} is damaged"):
        rk.backbone(name)


def test_a_folder_that_has_changed_is_refused(small_siglip, tmp_path):
    source = record_of(str(small_siglip)).pinned().source
    other = shutil.copytree(small_siglip, tmp_path / "other")
    (other / WEIGHTS_FILE).write_bytes(b"tuned")
    with pytest.raises(rk.InputError, match="has changed since"):
        dataclasses.replace(source, copy=str(other)).checked(WEIGHTS_FILE)


def wrapped(cause):
    error = RuntimeError("The download failed.")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, "No space left on device"),
        OSError(errno.EDQUOT, "Quota exceeded"),
        PermissionError(errno.EACCES, "Permission denied", "hub/blobs"),
        RuntimeError("Data processing error: IO Error: No space left on device (os error 28)"),
        wrapped(OSError(errno.EROFS, "Read-only file system")),
    ],
)
def test_a_full_disk_is_not_blamed_on_the_hub(error, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", fail)
    with pytest.raises(rk.InputError, match=r"Could not store.*HF_HOME"):
        rk.backbone()


@pytest.mark.parametrize("variable", ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"])
def test_the_variable_that_is_set_is_named(variable, monkeypatch):
    monkeypatch.delenv("HF_HUB_OFFLINE")
    monkeypatch.setenv(variable, "1")
    with pytest.raises(UnreachableHubError, match=f": {variable} is set"):
        rk.backbone("siglip2_base")


def test_a_download_by_xet_is_checked_by_its_own_checksum(hub_cache, small_dinov2, tmp_path):
    store = pytest.importorskip("huggingface_hub.utils._shared_blobs")
    blob = hub_cache("someone/dinov2-tiny", small_dinov2)
    size = blob.stat().st_size
    assert store.publish_blob_to_shared_store(
        blob_path=str(blob), xet_hash="ab" * 32, cache_dir=tmp_path, expected_size=size
    )
    assert blob.resolve().name == "ab" * 32
    assert rk.backbone("someone/dinov2-tiny").record.pinned().source.sha256 == {
        WEIGHTS_FILE: blob.name
    }
    blob.resolve().chmod(0o644)
    blob.write_bytes(blob.read_bytes()[:-4] + bytes(4))
    with pytest.raises(rk.InputError, match="is damaged"):
        rk.backbone("someone/dinov2-tiny")


def with_config(folder, tmp_path, name, **values):
    copy = shutil.copytree(folder, tmp_path / "copy", dirs_exist_ok=True)
    file = copy / name
    file.write_text(json.dumps((json.loads(file.read_text()) if file.exists() else {}) | values))
    return str(copy)


def test_siglip_2s_own_tokenizer_keeps_its_text_tower(small_siglip, tmp_path):
    def read(kind):
        name = "tokenizer_config.json"
        return record_of(with_config(small_siglip, tmp_path, name, tokenizer_class=kind))

    assert read("Siglip2Tokenizer").tokenizing == record_of(str(small_siglip)).tokenizing
    assert read("Siglip2Tokenizer").text_tower
    with pytest.raises(rk.InputError, match="tokenizer BertTokenizer"):
        read("BertTokenizer")


def test_photos_are_resized_as_the_checkpoint_says(small_siglip, small_dinov2, tmp_path):
    def decoder(folder, resample):
        copy = with_config(folder, tmp_path / folder.name, PROCESSOR_FILE, resample=resample)
        return record_of(copy).decoder_version

    for folder in (small_siglip, small_dinov2):
        assert (decoder(folder, 2), decoder(folder, 3)) == (BILINEAR, DECODER_VERSION)
    with pytest.raises(rk.InputError, match="resample=0"):
        decoder(small_siglip, 0)


def test_an_index_that_ignored_that_keeps_its_encoder(small_siglip, tmp_path):
    earlier = rk.open_encoder(small_siglip).id
    copy = with_config(small_siglip, tmp_path, PROCESSOR_FILE, resample=3)
    index = rk.open_index(tmp_path / "index", rk.open_encoder(copy).bits)
    index.encoder = EncoderRecord(earlier, copy, False)
    index.commit()
    assert rk.open_encoder(copy).id != earlier
    assert rk.Library(index.place).encoder.id == rk.Library(index.place, copy).encoder.id == earlier

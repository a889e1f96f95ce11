"""What the callback writes for TensorBoard."""

import io

import keras
import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import f1_score, roc_auc_score
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import rcdh_keras as rk
from rcdh_keras.codes import pack
from tests import samples

X, Y = samples.feature_set(120)


def steps(folder, tag):
    events = EventAccumulator(str(folder), tensor_size_guidance={"scalars": 0}).Reload()
    return [event.step for event in events.Tensors(tag)]


def settings(folder):
    tag = metadata.SESSION_START_INFO_TAG
    content = EventAccumulator(str(folder)).Reload().SummaryMetadata(tag).plugin_data.content
    found = metadata.parse_session_start_info_plugin_data(content).hparams
    return {name: getattr(value, value.WhichOneof("kind")) for name, value in found.items()}


def shown_labels(folder):
    lines = (folder / "projector/metadata.tsv").read_text().splitlines()[1:]
    return {name for line in lines for name in line.split("\t")[0].split(", ")} - {"(none)"}


@pytest.mark.tensorflow
def test_several_depths_every_second_epoch_at_the_steps_of_keras(tmp_path):
    model = keras.Sequential([keras.Input((24,)), keras.layers.Dense(16, "tanh")], name="mine")
    model.compile(keras.optimizers.Adam(0.01), rk.losses.ListwiseLoss())
    classes = 3 * Y.argmax(axis=1)
    sides = (X[:20], classes[:20]), (X[20:], classes[20:])
    ours = rk.RetrievalCallback(*sides, k=(50, 5), log_dir=tmp_path, every=2)
    callbacks = [ours, keras.callbacks.TensorBoard(tmp_path, write_graph=False)]
    history = model.fit(*sides[1], epochs=5, callbacks=callbacks, verbose=0).history
    codes = pack(model(X))
    for k in (5, 50):
        expected = rk.evaluate(codes[:20], codes[20:], classes[:20], classes[20:], k)
        for name in ("ndcg", "acg", "map", "jaccard", "coverage"):
            assert history[f"val_{name}@{k}"][2:] == pytest.approx([expected[name]])
    assert (
        steps(tmp_path, "loss/loss") == steps(tmp_path / "train", "epoch_loss") == [0, 1, 2, 3, 4]
    )
    assert steps(tmp_path, "retrieval/val_ndcg@5") == [1, 3, 4]
    due = {"model": "mine", "bits": 16, "learning_rate": 0.01, "loss": "ListwiseLoss", "epochs": 5}
    assert settings(tmp_path).items() >= due.items()
    assert shown_labels(tmp_path) == {f"class {number}" for number in classes[20:]}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["model", "dataset", "queries", "argument"])
def test_the_projector_names_labels_and_results_are_drawn_from_arrays(source, photos, tmp_path):
    ((images, labels),) = photos.to_dataset(120, image_size=samples.SIZE)
    names = {source: photos.label_names}
    model = rk.HashingModel(samples.tiny_backbone(), 16, 4, label_names=names.get("model"))
    model.compile("adam", run_eagerly=True)
    queries = photos.subset(slice(20)) if source == "queries" else (images[:20], labels[:20])
    gallery = samples.batches((images[20:], labels[20:]), 30, shuffle=True)
    if source == "dataset":
        gallery = photos.subset(slice(20, None)).to_dataset(image_size=samples.SIZE)
    watch = rk.RetrievalCallback(queries, gallery, 9, tmp_path, label_names=names.get("argument"))
    model.fit(images, labels, 120, epochs=2, callbacks=[watch], verbose=0)
    assert shown_labels(tmp_path) == set(photos.label_names) == set(model.label_names)
    # Each photo has its labels painted on it, so the sprite shows whether they belong together.
    rows = (tmp_path / "projector/metadata.tsv").read_text().splitlines()[1:]
    corners = np.asarray(Image.open(tmp_path / "projector/sprite.jpg"))[10::40, 10::40]
    assert [colour[2] > 180 for colour in corners.reshape(-1, 3)] == ["blue" in r for r in rows]
    event = EventAccumulator(str(tmp_path)).Reload().Tensors("results")[-1]
    picture = np.asarray(Image.open(io.BytesIO(event.tensor_proto.string_val[-1])), int)
    assert (np.abs(picture[:, 120:] - samples.COLOURS["yellow"]).sum(2) < 40).mean() > 0.02


@pytest.mark.slow
def test_a_method_that_predicts_labels_logs_their_scores(tmp_path):
    model = rk.HashingModel(None, 16, 6, "label-first", code_steps=2, completeness=1)
    model.compile("adam")
    watch = rk.RetrievalCallback((X[:40], Y[:40]), (X[40:], Y[40:]), log_dir=tmp_path)
    logs = model.fit(X[40:], Y[40:], callbacks=[watch], verbose=0).history
    scores = model.encode(X[:40])["label_scores"]
    assert logs["val_label_auc"] == pytest.approx([roc_auc_score(Y[:40], scores)])
    assert logs["val_label_f1"] == pytest.approx([f1_score(Y[:40], scores > 0.4, average="micro")])
    assert steps(tmp_path, "labels/val_label_auc") == steps(tmp_path, "labels/val_label_f1") == [0]
    assert settings(tmp_path)["epochs"] == 1 and "batch_size" not in settings(tmp_path)


def test_a_run_shows_its_settings(label_run):
    due = {"method": "label-first", "batch_size": 10, "learning_rate": 0.01, "seed": 0, "bits": 20}
    assert settings(label_run / "logs").items() >= due.items()


@pytest.mark.slow
def test_a_model_of_an_unknown_scale_is_not_silently_given_photos(photos):
    model = keras.Sequential(
        [keras.Input((6, 8, 1)), keras.layers.Flatten(), keras.layers.Dense(8)]
    )
    model.compile("adam", rk.losses.ListwiseLoss())
    watch = rk.RetrievalCallback(*photos.split(20)[::-1])
    with pytest.raises(rk.InputError, match="pixel_range"):
        model.fit(np.ones((4, 6, 8, 1)), np.eye(4), callbacks=[watch], verbose=0)

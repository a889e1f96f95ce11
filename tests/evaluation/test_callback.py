import keras
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rcdh_keras as rk
from rcdh_keras.codes import pack
from tests import samples


def fit(photos, callbacks, rate=1e-2, fine_tune=False, prepare=lambda model: None):
    model = rk.HashingModel(samples.tiny_backbone(), 16, 4, hidden_units=32)
    prepare(model)
    if fine_tune:
        model.unfreeze()
    model.compile(keras.optimizers.Adam(rate))
    batches = photos.to_dataset(25, training=True, image_size=samples.SIZE)
    return model, model.fit(
        batches, epochs=4, callbacks=callbacks, shuffle=False, verbose=0
    ).history


@pytest.mark.parametrize("fine_tune", [False, True])
@pytest.mark.slow
def test_logs_scores_and_writes_for_tensorboard(photos, tmp_path, fine_tune):
    gallery, queries = photos.split(20)
    reordered = queries.with_labels(queries.label_names[::-1])
    best = keras.callbacks.ModelCheckpoint(
        tmp_path / "best.keras", "val_ndcg@100", mode="max", save_best_only=True
    )
    watch = rk.RetrievalCallback(reordered, gallery, log_dir=tmp_path)
    model, history = fit(gallery, [watch, best], fine_tune=fine_tune)
    q, g = (
        model.predict(part.to_dataset(image_size=32), verbose=0) > 0 for part in (queries, gallery)
    )
    expected = rk.evaluate(*map(pack, (q, g)), queries.labels, gallery.labels)
    assert history["val_ndcg@100"][-1] == pytest.approx(expected["ndcg"], abs=1e-3)
    assert history["val_acg@100"][-1] == pytest.approx(expected["acg"])
    assert keras.saving.load_model(tmp_path / "best.keras").label_names == photos.label_names
    tags = set(EventAccumulator(str(tmp_path)).Reload().Tags()["tensors"])
    assert tags >= {
        "retrieval/val_ndcg@100",
        "loss/rank_loss",
        "loss/clustering_loss",
        "bits/balance",
        "results",
    }
    assert len((tmp_path / "projector/codes.tsv").read_text().splitlines()) == len(gallery)
    assert "sprite.jpg" in (tmp_path / "projector_config.pbtxt").read_text()


@pytest.mark.slow
def test_warns_when_codes_collapse(photos):
    gallery, queries = photos.split(20)
    with pytest.warns(UserWarning, match="collapsed"):
        fit(
            gallery,
            [rk.RetrievalCallback(queries, gallery)],
            0.0,
            prepare=lambda m: m.heads[0].bias.assign([9] * 16),
        )


def test_queries_without_labels_are_refused_before_training(photos):
    with pytest.raises(ValueError, match="No photo of the queries has a label"):
        rk.RetrievalCallback(photos.subset([]), photos)

"""Fine-tuning from photo files, which is how a GPU does it."""

import itertools
import json
import types

import numpy as np
import pytest

from rcdh_keras.data import loaders
from rcdh_keras.data.decoding import pixels
from rcdh_keras.errors import PhotoError
from tests import samples


@pytest.mark.slow
def test_a_photo_that_is_skipped_takes_its_labels_along(
    labels_file, small_dinov2, tmp_path, monkeypatch
):
    def decode(*arguments):
        if next(calls) % 10 == 0:
            raise PhotoError("it has gone")
        return pixels.decode(*arguments)

    calls = itertools.count()
    monkeypatch.setattr(loaders, "pixels", types.SimpleNamespace(decode=decode))
    flags = "--image-size 28 --epochs 1 --bits 16 --set hidden_units=16 --validation 20 --queries 0"
    flags += " --fine-tune --fine-tune-blocks 3 --fine-tune-epochs 1"
    command = "train", labels_file, "--weights", small_dinov2, "--out", tmp_path / "run"
    assert "it has gone" in samples.rcdh(*command, *flags.split()).err
    history = json.loads((tmp_path / "run/metrics.json").read_text())["tuning"]["history"]
    assert np.isfinite(history[-1]["val_log_likelihood"])

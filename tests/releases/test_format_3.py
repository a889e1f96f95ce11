"""What came with format 3: our own DINOv2, which then had no record."""

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.encoding.saved import load_model
from tests.releases.released_code import RELEASES, run_program

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=RELEASES[2:])
def stored(request, labels_file, small_dinov2, tmp_path_factory):
    inputs = labels_file, small_dinov2
    return run_program("store_a_transformer.py", request.param, inputs, tmp_path_factory)


def test_what_was_stored_opens_and_exports_again(stored, photos, tmp_path):
    out, notes = stored
    model, due = load_model(out / "run"), np.load(out / "run/arrays.npz")
    assert model.patch_grid == 2 and model.tokens.can_cut
    for encoder in map(rk.open_encoder, (out / "export", rk.export(model, tmp_path))):
        assert encoder.id == notes["run"]["id"]
        np.testing.assert_array_equal(encoder.encode(photos).code, due["code"])
        assert len(rk.Library(out / "index", encoder).search(photos.paths[0], k=3)) == 3

"""What a library with a trained encoder asks its owner."""

import numpy as np
import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app


def test_the_least_sure_labels_are_asked_and_each_only_once(label_export, photos, tmp_path):
    library = rk.Library(tmp_path / "index", label_export)
    library.add(photos.subset(slice(20)), tags="all")
    library.add(photos.subset(slice(20, None)).with_columns([]))
    scores = library.encoder.encode(photos).label_scores
    asked = library.questions(10)
    own = [scores[photos.ids.index(q["id"]), photos.label_names.index(q["label"])] for q in asked]
    assert [one["score"] for one in asked] == pytest.approx(own, abs=1e-3)
    assert np.abs(np.array(own) - 0.4).mean() < np.abs(scores - 0.4).mean() / 2
    assert {one["id"] for one in library.questions(500)} == {*photos.ids[20:]}
    with TestClient(create_app(library.index), base_url="http://localhost") as client:
        assert client.get("/questions", params={"k": 10}).json() == asked
        assert "names: red" in client.get("/questions", params={"label": "rd"}).json()["detail"]
    answers = [
        rk.Edit(q["id"], **{("add", "remove")[at % 2]: [q["label"]]}) for at, q in enumerate(asked)
    ]
    library.edit(answers)
    assert not [one for one in library.questions(500) if one in asked]

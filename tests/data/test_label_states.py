"""Yes, no and unknown: from arrays, label files and an index, into batches."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import integers

import rcdh_keras as rk
from rcdh_keras.data.collection import states_of
from tests.data.readers.writers import put


def collection(states):
    ids = [f"{row}.jpg" for row in range(len(states))]
    return rk.data.Collection(ids, ids, states, list("abcd")[: states.shape[1]])


def batched(photos, **options):
    photos = photos.with_vectors(np.arange(len(photos), dtype="f")[:, None] + [1, 2])
    pairs = list(photos.to_dataset(**options).unbatch().as_numpy_iterator())
    return [labels.tolist() for _, labels in sorted(pairs, key=lambda pair: pair[0][0])]


@given(arrays(np.int8, (5, 4), elements=integers(-1, 1)))
def test_an_arrays_states_outlast_subsets_and_other_columns(states):
    photos = collection(states)
    assert photos.labels.tolist() == (states > 0).tolist()
    assert photos.label_states().tolist() == states.tolist()
    assert photos.subset([3, 1]).label_states().tolist() == states[[3, 1]].tolist()
    assert photos.with_labels(list("dcba")).label_states().tolist() == states[:, ::-1].tolist()
    assert photos.with_names(list("wxyz")).label_states().tolist() == states.tolist()


def test_other_negative_labels_are_refused():
    with pytest.raises(rk.InputError, match="-1 for unknown"):
        collection(np.array([[1, -2]]))


@pytest.mark.parametrize(
    ("text", "states"),
    [
        ("image,ant,bee\na.jpg,1,?\nb.jpg,0,1\nc.jpg,-1,0", [[1, -1], [0, 1], [-1, 0]]),
        ("image,ant,bee\na.jpg,1,\nb.jpg,0,1\nc.jpg,,", [[1, -1], [0, 1], [-1, -1]]),
        ("image,ant,bee\na.jpg,x,\nb.jpg,?,x\nc.jpg,,x", [[1, 0], [-1, 1], [0, 1]]),
        (
            "image,label,present\na.jpg,ant,yes\nb.jpg,ant,no\nb.jpg,bee,yes\nc.jpg,bee,no",
            [[1, -1], [0, 1], [-1, 0]],
        ),
    ],
)
def test_a_table_may_leave_labels_unknown(text, states, tmp_path):
    photos = rk.data.load(put(tmp_path / "t.csv", text), uncertain="unknown")
    assert photos.label_states().tolist() == states == batched(photos)
    assert "unknown" in photos.reading


def test_difficult_objects_of_voc_may_be_unknown(tmp_path):
    put(tmp_path / "cat_train.txt", "a 1\nb -1\nc 0")
    put(tmp_path / "dog_train.txt", "a -1\nb 1\nc 1")
    photos = rk.data.load(tmp_path, format="voc-lists", uncertain="unknown")
    assert photos.label_states().tolist() == [[1, 0], [0, 1], [-1, 1]]


@pytest.mark.filterwarnings("ignore:Left out")
def test_an_index_knows_what_each_source_and_person_said(photos, encoder, tmp_path):
    a, b, c, d, e, f = photos.paths[:6]
    library = rk.Library(tmp_path / "index", encoder)
    library.add(put(tmp_path / "1.csv", f"image,labels\n{a},ant|bee\n{b},bee\n{c},\n{d},\n{e},"))
    library.add(put(tmp_path / "2.csv", f"image,labels\n{f},cow"))
    library.edit([rk.Edit(a, forget=["ant"]), rk.Edit(c, ["dog"]), rk.Edit(d, remove=["bee"])])
    library.rename_label("bee", "wasp")
    found = (found := library.photos()).subset(np.argsort(found.ids))
    assert found.label_names == ["cow", "dog", "wasp"]
    due = [[-1, -1, 1], [-1, -1, 1], [-1, 1, -1], [-1, -1, 0], [-1, -1, -1], [1, -1, -1]]
    assert found.label_states().tolist() == due == batched(found, training=True, with_unknown=True)
    assert len(states_of(found).taggers) == 3
    # A released program's own loss gets what it always got.
    assert batched(found, training=True) == found.without_unknown().labels.tolist()
    loaded = rk.data.load(tmp_path / "index")
    assert loaded.label_states()[np.argsort(loaded.ids)[2:5]].tolist() == due[2:5]

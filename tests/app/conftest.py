import shutil

import pytest

import rcdh_keras as rk
from rcdh_keras.library.indexing import update_index

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def index(photos, encoder, tmp_path):
    """All the photos. The first one's name and one label are markup."""
    odd = shutil.copy(photos.paths[0], tmp_path / f"{MARKUP} &#?.jpg")
    names = [MARKUP, *photos.label_names[1:]]
    marked = rk.data.Collection(
        [odd.name, *photos.ids[1:]], [odd, *photos.paths[1:]], photos.labels, names
    )
    index = rk.open_index(tmp_path / "index", encoder.bits)
    update_index(index, encoder, marked)
    return rk.open_index(tmp_path / "index")

import pytest

import rcdh_keras as rk
from tests.library.albums import shoot


@pytest.fixture
def top(tmp_path):
    for number in range(4):
        shoot(tmp_path / f"photos/{number}.jpg", number)
    return tmp_path / "photos"


@pytest.fixture
def tagged(top, encoder, tmp_path):
    """A library of the four photos in `top`. A person has tagged N.jpg with nN."""
    library = rk.Library(tmp_path / "index", encoder)
    library.add(top)
    library.edit([rk.Edit(f"{number}.jpg", [f"n{number}"]) for number in range(4)])
    return library

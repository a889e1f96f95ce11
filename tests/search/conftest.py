import itertools

import pytest

NAMES = (f"test_{number}" for number in itertools.count())


@pytest.fixture(scope="session")
def database(tmp_path_factory):
    return tmp_path_factory.mktemp("milvus") / "test.db"


@pytest.fixture(params=["local", "milvus"])
def address(request, tmp_path, database):
    return (
        str(tmp_path / "index")
        if request.param == "local"
        else f"milvus-lite:{database}/{next(NAMES)}"
    )

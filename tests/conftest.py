import os
import tempfile

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ["NO_PROXY"] = os.environ["no_proxy"] = "127.0.0.1,localhost"
# Set before anything is imported, and inherited by the commands that tests start.
_CACHE = tempfile.TemporaryDirectory(prefix="rcdh-test-cache-")
os.environ["RCDH_CACHE"] = _CACHE.name

from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import rcdh_keras as rk  # noqa: E402
from tests import samples  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def labels_file(tmp_path_factory):
    """A CSV file of 120 small photos. Each label is a colour, painted in its own corner."""
    return samples.write_photos(tmp_path_factory.mktemp("photos"), 120)


@pytest.fixture(scope="session")
def photos(labels_file):
    return rk.data.load(labels_file)


@pytest.fixture(scope="session")
def backbone_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("backbone") / "tiny.keras"
    samples.tiny_backbone().save(path)
    return path


@pytest.fixture(scope="session")
def trained(photos):
    return samples.trained_model(photos)


@pytest.fixture(scope="session")
def exported(trained, tmp_path_factory):
    return rk.export(trained, tmp_path_factory.mktemp("savedmodels") / "colours")


@pytest.fixture(scope="session")
def encoder(exported):
    return rk.open_encoder(exported)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("RCDH_DATA"):
        pytest.skip("RCDH_DATA is not set")
    return Path(os.environ["RCDH_DATA"])

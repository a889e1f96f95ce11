import shutil

import pytest

import rcdh_keras as rk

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
    rk.Library(index, encoder).add(marked)
    return rk.open_index(tmp_path / "index")


@pytest.fixture(scope="module")
def chromium():
    from playwright.sync_api import sync_playwright

    from tests.app.browser import CHROMIUM

    with sync_playwright() as playwright:
        # It would reload an error page by itself, and so abort a test's own navigation.
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-auto-reload"])


@pytest.fixture(scope="session")
def album(label_export, photos, tmp_path_factory):
    """A library with suggestions. The first 60 photos are untagged."""
    library = rk.Library(folder := tmp_path_factory.mktemp("album") / "index", label_export)
    library.add(photos.subset(slice(60)).with_columns([]))
    library.add(photos.subset(slice(60, None)))
    return folder


@pytest.fixture
def service(album, tmp_path):
    from tests.app.browser import Service

    return Service(shutil.copytree(album, tmp_path / "index"))


@pytest.fixture
def page(chromium, service):
    from tests.app.browser import visiting

    with visiting(chromium, service) as page:
        yield page

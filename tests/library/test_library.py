import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.library import current
from tests import samples


@pytest.fixture(params=["{}/index", "milvus-lite:{}/index.db"])
def address(request, tmp_path):
    return request.param.format(tmp_path)


@pytest.fixture
def library(address, label_encoder, labels_file, tmp_path):
    library = rk.Library(address, label_encoder, images=tmp_path)
    library.add(labels_file)
    return library


def code_of(encoder, *labels):
    return encoder.encode_words(labels)["code"][0]


def test_every_way_to_search(library, photos):
    by_file = library.search(photos.paths[3], k=5, look=1)
    assert by_file[0]["id"] == "003.jpg" and len(by_file) == 5
    assert library.search(Path(photos.paths[3]).read_bytes(), k=5, look=1) == by_file
    assert library.search(id="003.jpg", k=5, look=1) == by_file
    assert all("red" in hit["labels"] for hit in library.search(words=["red"]))
    assert {tag["label"] for tag in library.suggest_tags(photos.paths[3])} == {*photos.labels_of(3)}
    for wrong in ({}, {"id": "003.jpg", "photo": photos.paths[3]}):
        with pytest.raises(rk.InputError, match="Give one of"):
            library.search(**wrong)


def test_new_labels_give_a_new_code(library, address, label_encoder):
    before = library.entry("003.jpg")
    with pytest.warns(UserWarning, match="shape no code: holiday"):
        assert library.relabel("003.jpg", ["blue", "holiday", "blue"]) == ["blue", "holiday"]
    after = rk.Library(address).entry("003.jpg")
    np.testing.assert_equal(after.code, code_of(label_encoder, "blue"))
    np.testing.assert_equal((after.file, after.look_code), (before.file, before.look_code))
    assert library.index.label_counts(["holiday"]) == dict.fromkeys(
        library.index.label_names, 0
    ) | {
        "blue": 1,
        "holiday": 1,
    }


def test_removing_takes_all_or_none(library, address, photos):
    with pytest.raises(rk.InputError, match="'nothing'"):
        library.remove(["003.jpg", "nothing"])
    assert len(library) == 120
    assert "118 photos: 2 removed" in samples.rcdh("remove", address, "003.jpg", "004.jpg").out
    assert len(rk.Library(address)) == 118 and Path(photos.paths[3]).is_file()


def test_uploads_outlast_pruning_and_go_along_to_a_new_encoder(
    library, encoder, label_encoder, photos, tmp_path
):
    id = library.upload(photos.paths[3], ["red"])
    scores = label_encoder.encode_photo(photos.paths[3])["label_scores"]
    scores[0, photos.label_names.index("red")] = 1
    np.testing.assert_equal(library.entry(id).code, label_encoder.hash_labels(scores)["code"][0])
    assert library.add(photos.subset(slice(10)), prune=True).removed == 110
    new = rk.Library(tmp_path / "new", encoder)
    assert new.add(library.photos()).encoded == 11
    library.remove(id)
    assert new.read(id) == Path(photos.paths[3]).read_bytes() and new.entry(id).labels == ["red"]
    assert not list(library.upload_folder().iterdir())


def test_a_file_that_is_named_like_an_upload_is_still_the_users(encoder, photos, tmp_path):
    own = Path(shutil.copy(photos.paths[0], tmp_path / f"upload-{'0' * 32}.jpg"))
    library = rk.Library(tmp_path / "index", encoder)
    library.add(own)
    library.remove(own.name)
    assert own.is_file() and not len(library)


def test_writers_in_threads_and_in_another_library_lose_nothing(
    encoder, photos, tmp_path, monkeypatch
):
    monkeypatch.setattr(current, "_SECONDS_BETWEEN_REFRESHES", 0)
    libraries = [rk.Library(tmp_path / "index", encoder) for _ in range(2)]
    with ThreadPoolExecutor(6) as pool:
        ids = list(pool.map(lambda n: libraries[n % 2].upload(photos.paths[n], f"n{n}"), range(24)))
    for library in libraries:
        assert [library.entry(id).labels for id in ids] == [[f"n{n}"] for n in range(24)]


def test_whole_numbers_as_ids_need_no_encoder(tmp_path):
    index = rk.HammingIndex(8)
    index.add([[1], [2]], [7, 8])
    index.save(tmp_path)
    library = rk.Library(tmp_path)
    library.relabel(7, ["cat"])
    assert library.remove("8") == 1 and rk.open_index(tmp_path).browse(0, 9, ["cat"]) == [7]


def test_a_label_typed_at_full_width_is_the_same_label(tagged):
    assert tagged.relabel("1.jpg", ["\uff2e\uff10"]) == ["n0"]

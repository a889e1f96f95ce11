"""A label file that is read in pieces gives the library that it gives when it is read whole."""

import json
import shutil
from unittest import mock

import pytest

import rcdh_keras as rk
from rcdh_keras.data import long_lists
from rcdh_keras.library.catalogue.matching import Matcher
from rcdh_keras.library.catalogue.records import FileRecord
from rcdh_keras.library.indexing import changes
from tests.library.albums import shoot
from tests.workers.clusters import contents, telling

TAGS = {
    f"{n:02}.jpg": [["sea"], ["old town", "sky"], [], ["sky", f"n{n // 20}"]][n % 4]
    for n in range(40)
}


def table(header, row):
    return header + "".join(row(id, tags) for id, tags in TAGS.items())


def piped(id, tags):
    return f"{id},{'|'.join(tags)}\n"


EVEN = {
    "a.csv": table("\ufeffimage,labels\r\n", lambda *row: piped(*row).replace("\n", "\r\n")),
    "lines.csv": table("image,labels\n", lambda id, tags: f'{id},"{chr(10).join(tags)}"\n'),
    "rows.csv": table("image,label\n", lambda id, tags: "".join(f"{id},{t}\n" for t in tags)),
    "again.csv": table("image,labels\n", piped) + "00.jpg,late|sky\n./01.JPG,later|sky\n",
    "paths.txt": table("", lambda id, _: f"{id}\n"),
    "flags.txt": table("", lambda id, tags: f"{id} {int('sky' in tags)} {int('sea' in tags)} 1\n"),
    "a.jsonl": table("", lambda id, tags: json.dumps({"image": id, "labels": tags}) + "\n"),
}
UNEVEN = {
    "different separators": table("image,labels\n", piped)
    + "01.jpg,a b\n02.jpg,b c\n03.jpg,a c\n04.jpg,a\n" * 9,
    "not in UTF-8": table("image,labels\n", piped) + "02.jpg,caf\udce9|sky\n",
    "differ in their form": table("My photos\nimage,labels\n", piped),
    "does not end": table("image,labels\n", piped) + '02.jpg,5" disk|sky\n',
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for number, id in enumerate(TAGS):
        shoot(folder / id, number)
    return folder


def both_ways(text, file, tmp_path, monkeypatch):
    file.write_bytes(text.encode("utf-8", "surrogateescape"))
    found = []
    for name in ("whole", "pieces"):
        (library := rk.Library(tmp_path / name, telling(tmp_path / "told"))).add(file)
        found.append([[*e[:2], {*e[2]}, *e[3:]] for e in contents(library.index)])
        monkeypatch.setattr(long_lists, "_FEWEST_BYTES", 0)
        monkeypatch.setattr(long_lists, "_BYTES_A_PIECE", 150)
    assert found[0] == found[1] and len(found[0]) >= 30
    return library


@pytest.mark.parametrize("name", EVEN)
def test_in_pieces(name, folder, tmp_path, monkeypatch):
    with mock.patch.object(long_lists.loading, "load", wraps=rk.data.load) as whole:
        library = both_ways(EVEN[name], folder / name, tmp_path, monkeypatch)
        assert not library.update(prune=True).paths and whole.call_count == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cause", UNEVEN)
def test_whole_after_all(cause, folder, tmp_path, monkeypatch, capsys):
    both_ways(UNEVEN[cause], folder / "uneven.csv", tmp_path, monkeypatch)
    assert cause in capsys.readouterr().err


def test_an_error_names_its_line_before_anything_is_written(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(long_lists, "_FEWEST_BYTES", 0)
    monkeypatch.setattr(long_lists, "_BYTES_A_PIECE", 150)
    (file := folder / "wrong.csv").write_text(table("image,labels\n", piped) + ",sky\n")
    with pytest.raises(rk.InputError, match="line 42: the photo's name is missing"):
        rk.Library(tmp_path / "index", telling(tmp_path / "told")).add(file)
    assert not (tmp_path / "index").exists()


def test_counts_stay_exact_when_paths_are_left_out(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(changes, "_MOST_NAMED", 3)
    done = rk.Library(tmp_path / "index", telling(tmp_path / "told")).add(folder / "00.jpg")
    assert done.encoded == 1
    done = rk.Library(tmp_path / "index", telling(tmp_path / "told")).add(
        rk.data.load(folder, format="photos")
    )
    assert (done.encoded, done.unchanged, len(done.paths["encoded"])) == (39, 1, 3)


def test_new_photos_in_bulk_get_the_places_that_they_get_one_by_one(
    label_encoder, labels_file, tmp_path
):
    top = shutil.copytree(labels_file.parent, tmp_path / "photos")
    shutil.copy(top / "003.jpg", top / "020.jpg")
    (top / "labels.csv").write_text(
        labels_file.read_text().replace("red", "Red", 9) + "000.jpg,é\n"
    )
    found = []
    for name, strangers in (("bulk", Matcher.strangers), ("each", lambda *a: [False] * len(a[2]))):
        library = rk.Library(tmp_path / name, label_encoder)
        with mock.patch.object(Matcher, "strangers", strangers), pytest.warns(UserWarning):
            library.add(labels_file.with_name("005.jpg"))
            library.rename_label("green", "leaf")
            library.add(top / "labels.csv")
        records = library._store.read(lambda own, _: own.all(FileRecord))
        found.append((contents(library.index), [r._replace(heard=r.heard > 0) for r in records]))
    assert found[0] == found[1]

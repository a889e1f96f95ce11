"""Seeded properties of all readers."""

import contextlib
import os
import random
from pathlib import Path

import pytest

import rcdh_keras as rk
from tests import samples
from tests.data.readers import writers

NAMES = ["fern", "old wall", "café", "日本", "R&D", "off", "orchid", "sea_view", "it's", "4x4"]
formats = pytest.mark.parametrize("format", writers.WRITERS)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def random_tags(seed):
    draw = random.Random(seed)
    names = draw.sample(NAMES, draw.randint(3, 6))
    sets = [names[:2], names[2:], *(draw.sample(names, draw.randint(0, 3)) for _ in range(12))]
    return {f"p{number}": own for number, own in enumerate(sets[: draw.randint(3, 14)])}


def by_photo(photos):
    assert all(map(os.path.isfile, photos.paths))
    return {Path(path).stem: set(photos.labels_of(row)) for row, path in enumerate(photos.paths)}


@formats
def test_a_random_collection_is_read_back(format, tmp_path):
    for seed in range(8):
        tags = random_tags(seed)
        photos = rk.data.load(writers.WRITERS[format](tmp_path / str(seed), tags))
        assert by_photo(photos) == {stem: set(own) for stem, own in tags.items()}, photos.reading


BOOKKEEPING = {
    **dict.fromkeys(["is_valid", "isTest", "verified", "in_training_set"], (True, False)),
    **dict.fromkeys(["fold", "kfold", "annotator", "user_id", "train", "test", "batch"], (0, 1)),
    **dict.fromkeys(["split", "Usage", "part"], ("train", "val", "test")),
    **dict.fromkeys(["width", "xmin", "file_size", "PatientID"], range(200, 900)),
    **dict.fromkeys(["weight", "blur_score", "lead_time", "confidence"], (0.25, 0.5, 1.0)),
    **dict.fromkeys(["notes", "reviewer", "camera", "source"], ("ann", "bo b", "")),
    "created_at": ("2024-01-01T10:00:00Z", "2024-02-03T11:00:00Z"),
    "url": ("http://example.org/1.jpg", "http://example.org/2.jpg"),
    "meta": ('{"iso": 100}', "{}"),
}


@pytest.mark.parametrize("rows_of", [writers.flag_rows, writers.list_rows])
def test_bookkeeping_columns_give_the_same_labels_or_a_refusal(rows_of, tmp_path):
    read = 0
    for seed in range(300):
        draw, tags = random.Random(seed), random_tags(seed)
        header, *rows = rows_of(tags)
        for name in draw.sample(list(BOOKKEEPING), draw.randint(1, 4)):
            at = draw.randint(0, len(header))
            header.insert(at, name)
            for row in rows:
                row.insert(at, draw.choice(BOOKKEEPING[name]))
        file = writers.put(tmp_path / "labels.csv", writers.as_csv([header, *rows]))
        with contextlib.suppress(rk.InputError):
            photos = rk.data.load(file)
            found = {id: set(photos.labels_of(row)) for row, id in enumerate(photos.ids)}
            assert found == {f"{stem}.jpg": set(own) for stem, own in tags.items()}, header
            read += 1
    assert read > 200


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such caps")
def test_a_damaged_file_gives_a_result_or_an_input_error():
    done = samples.python("-m", "benchmarks.fuzz", 25, cwd=Path(__file__).parents[3])
    assert done.stdout.endswith(" 0 faults.\n") and int(done.stdout.split()[0]) > 50

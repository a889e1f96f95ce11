import io

import numpy as np
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.codes import Encoded
from rcdh_keras.data.decoding.alterations import ALTERATIONS
from rcdh_keras.evaluation.reports import report
from rcdh_keras.evaluation.scores.label_scores import found_first
from rcdh_keras.evaluation.scores.ranking import Ranking
from tests import samples


def test_only_a_photo_with_the_same_pixels_stands_in_for_itself(tmp_path):
    files = [tmp_path / name for name in ("red.png", "red.bmp", "blue.png", "green.png")]
    for file in files:
        Image.new("RGB", (9, 9), file.stem).save(file)
    photos = rk.data.Collection(files, files, np.zeros((4, 0)), [])
    same, looks = np.zeros((4, 1), np.uint8), np.array([[0], [0], [0], [1]], np.uint8)
    plain = Encoded(photos, same, same)
    assert found_first([plain], plain, 8) == {"0": 2 / 4}
    with_looks = Encoded.of(photos, plain.arrays() | {"look_code": looks})
    assert found_first([with_looks], with_looks, 8) == dict.fromkeys(["0", "0.33", "1"], 3 / 4)


def test_the_edits():
    file = samples.encoded(Image.new("RGB", (200, 100), (100, 100, 100)), "PNG")
    copies = [Image.open(io.BytesIO(edit.apply(file))) for edit in ALTERATIONS]
    assert [copy.size for copy in copies] == [(150, 75), (180, 90), (200, 100)]
    assert [round(np.mean(copy), -1) for copy in copies] == [100, 100, 120]


def test_the_reports_examples_differ_in_labels_and_results():
    labels = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1], [0, 0, 1]])
    queries = rk.data.Collection(list("abcd"), list("abcd"), labels, list("xyz"))
    gallery = np.repeat([[0], [255]], 7, axis=0)
    ranking = Ranking([[0], [255], [0], [255]], gallery, labels, np.ones((14, 3)))
    assert report._varied(np.arange(4), ranking, queries) == [0, 3]

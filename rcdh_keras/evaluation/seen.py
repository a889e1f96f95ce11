"""Tells the photos that an encoder was trained on from those that are new to it."""

import os
from collections.abc import Callable

import numpy as np

from rcdh_keras.data.collection import Collection

TrainedOn = Callable[[Collection], np.ndarray]


def trained_on(training: Collection) -> TrainedOn:
    """By path; or by id, where the training photo's file has gone, as after a move."""
    paths = set(map(os.path.abspath, training.paths))
    by_id = dict(zip(training.ids, training.paths, strict=True))

    def among(photos: Collection) -> np.ndarray:
        found = [
            os.path.abspath(path) in paths or (id in by_id and not os.path.exists(by_id[id]))
            for id, path in zip(photos.ids, photos.paths, strict=True)
        ]
        return np.array(found, bool)

    return among

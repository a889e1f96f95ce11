"""The second step of indexing, which any worker can do: from files to fingerprints and outputs."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras import cores
from rcdh_keras.data.batches import Arrays, as_one
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import PhotoError
from rcdh_keras.library.catalogue.disk import fingerprint
from rcdh_keras.search.text_codes.coder import TextCoder
from rcdh_keras.workers.executor import TaskItem

_MOST_READERS = 8  # A decoded photo can take hundreds of megabytes.


class Tools(NamedTuple):
    encoder: Encoder
    text_coder: TextCoder | None


class Read(NamedTuple):
    """Of some files. An item is a file's path, and then those of its sidecars."""

    fingerprints: list[tuple[Any, ...] | None]  # A `Fingerprint` would be slower to unpickle.
    rows: list[int]  # The files that `outputs` has a row for.
    outputs: Arrays
    problems: dict[str, str]  # By path.


def look(_tools: Tools, task: list[TaskItem]) -> Read:
    problems = {}

    def seen(item: TaskItem) -> tuple[Any, ...] | None:
        try:
            return tuple(fingerprint(photo_files.read_file(item[0]), list(item[1:]), item[0]))
        except PhotoError as error:
            problems[item[0]] = str(error)
            return None

    with ThreadPoolExecutor(min(cores.count(), _MOST_READERS)) as pool:
        fingerprints = list((pool.map if cores.count() > 1 else map)(seen, task))
    return Read(
        fingerprints, [], {}, {item[0]: problems[item[0]] for item in task if item[0] in problems}
    )


def encode(tools: Tools, task: list[TaskItem]) -> Read:
    paths = [item[0] for item in task]
    return encode_photos(tools, Collection(paths, paths, np.zeros((len(paths), 0)), []))


def fingerprint_and_encode(tools: Tools, task: list[TaskItem]) -> Read:
    """The second reading of each file then comes from the system's cache."""
    looked = look(tools, task)
    rows = [row for row, seen in enumerate(looked.fingerprints) if seen]
    _, own, outputs, problems = encode(tools, [task[row] for row in rows]) if rows else looked
    return Read(looked.fingerprints, [rows[at] for at in own], outputs, looked.problems | problems)


def encode_photos(tools: Tools, photos: Collection) -> Read:
    rows, outputs, problems = as_one(tools.encoder.outputs(photos, _without_embedding))
    if tools.text_coder and "image_vector" in outputs:
        outputs["image_vector"] = tools.text_coder.encode(outputs["image_vector"])
    return Read([], rows, outputs, problems)


def _without_embedding(outputs: Arrays) -> Arrays:
    return {name: values for name, values in outputs.items() if name != "embedding"}

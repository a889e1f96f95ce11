"""An index as a source: its photos, with their labels as people have left them."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rcdh_keras.data.readers.source import Tagging
from rcdh_keras.search.address import MILVUS
from rcdh_keras.search.history import History
from rcdh_keras.search.in_folder.index_folder import MANIFEST
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import photo_place


class Carried(NamedTuple):
    """What an index hands on to the next one besides its labels, by id."""

    histories: dict[str, History]
    uses: dict[str, str]  # Of tags, where that is not "all".
    notes: Mapping[str, str]


def recognises(name: str) -> bool:
    manifest = Path(name).expanduser() / MANIFEST
    if not os.path.isfile(manifest):
        return name.startswith(MILVUS)
    with manifest.open("rb") as file:
        return bool(re.match(rb'{\s*"format_version": \d+,\s*"generation"', file.read(99)))


def read(index: Index, images: Path | None) -> tuple[Tagging, Carried]:
    ids, places, tags, carried = [], [], [], Carried({}, {}, index.notes)
    for entry in index.entries():
        ids.append(id := str(entry.id))
        tags.append(entry.labels)
        places.append(photo_place(index, entry, images) or (entry.file or [""])[0])
        if entry.history:
            carried.histories[id] = entry.history
        if entry.prediction and entry.prediction.tags != "all":
            carried.uses[id] = entry.prediction.tags
    names = sorted(set().union(*tags))
    columns = {name: column for column, name in enumerate(names)}
    rows = np.repeat(np.arange(len(ids)), list(map(len, tags)))
    numbers = np.array([columns[name] for own in tags for name in own], int)
    tagging = Tagging(Path(), ids, names, rows, numbers, places, "an index, with all edits")
    return tagging._replace(silent=tagging.untagged()), carried

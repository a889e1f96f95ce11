"""Reads rows of cells, whatever file they came from: works out a reading, then applies it."""

import collections
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from rcdh_keras.data.collection import positional_names
from rcdh_keras.data.labelling.labels import NOBODY, THOROUGH, Said
from rcdh_keras.data.labelling.names import stem
from rcdh_keras.data.paths import photo_id
from rcdh_keras.data.readers import exiftool, flags, hierarchy, label_cells, label_studio
from rcdh_keras.data.readers.label_names import names_beside
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.table_columns import Column, Name, Row, Table, split_header
from rcdh_keras.data.readers.table_layouts import Layout, layout_of, repeats
from rcdh_keras.data.spreadsheets import DOUBT, SUGGESTED_BY
from rcdh_keras.errors import some


def read(source: Source, rows: Iterable[Row], header: Sequence[Name] | None = None) -> Tagging:
    """`header` is that of a file which states one; an empty one says that there is none."""
    table = Table(source, *(split_header(source, rows) if header is None else (header, rows)))
    if exiftool.recognises(table):
        return exiftool.read(table)
    if {column.name for column in table.columns} & {SUGGESTED_BY, DOUBT}:
        source.account.holds_guesses = True
    reading = layout_of(table)
    if reading.lists or reading.flags:
        lists = ", ".join(sorted(column.key for column in reading.lists))
        source.account.choices["the label column"] = lists or "one for each label"
    photos = reading.photos.cells()
    if "" in photos:
        raise source.error("the photo's name is missing.", table.lines[photos.index("")])
    if photos[0].startswith("/data/"):
        photos = list(map(label_studio.photo_name, photos))
    unsure, stated = np.zeros((2, len(photos)), bool)
    names, rules, pairs = [], [], [(np.zeros(0, int), np.zeros(0, int))]
    absent: list[tuple[str, str]] = []
    unknown: list[tuple[str, str]] = []
    if reading.flags:
        states, counting = _states(table, reading.flags)
        names, unsure = _flag_names(table, reading.flags), (states == flags.UNSURE).any(axis=0)
        columns, present = np.nonzero(states == flags.YES)
        pairs.append((present, columns))
        unknown += [(photos[row], names[at]) for at, row in np.argwhere(states == flags.OPEN)]
        for column in reading.flags:
            stated |= column.mapped([cell != "" for cell in column.distinct]) > 0
        rules.append(f"a column for each of {some(names, 4)} ({counting})")
    if reading.lists:
        listed, rule, are_flags = _listed(table, reading)
        stated |= are_flags or reading.presence is not None
        counted = np.ones(len(photos), bool)
        if reading.presence:
            (state,), counting = _states(table, [reading.presence], of_presence=True)
            source.follows("presence_column")
            counted, unsure = state == flags.YES, unsure | (state == flags.UNSURE)
            rule += f", where {reading.presence.title} says so ({counting})"
            denied = np.column_stack([listed.rows, listed.columns])[state[listed.rows] == flags.NO]
            absent += [(photos[row], listed.label_names[at]) for row, at in denied]
        kept = counted[listed.rows]
        pairs.append((listed.rows[kept], listed.columns[kept] + len(names)))
        names, rules = names + listed.label_names, [*rules, rule]
    places = map(np.concatenate, zip(*pairs, strict=True))
    tagging = Tagging.from_pairs(source.path.parent, photos, names, *places)
    tagging = tagging.without(list(itertools.compress(photos, unsure)))
    text = f"photos in column {reading.photos.title}; labels in {' and '.join(rules) or 'none'}"
    if unused := [column.title for column in reading.passed_over]:
        text += f"; passed over: {some(unused)}"
        source.account.pass_over("columns", unused)
    silent = tagging.untagged()
    if silent:
        silent = silent.difference(map(photo_id, itertools.compress(photos, stated)))
    if reading.presence and source.uncertain == "unknown":
        text += "; a label without a row is unknown"
        tagging = tagging._replace(said=dict.fromkeys(tagging.ids, Said(NOBODY)))
        tagging, silent = tagging.saying(NOBODY, absent), tagging.untagged()
    elif unknown:
        tagging = tagging.saying(THOROUGH, absent, unknown)
    return tagging._replace(reading=text, unstated=_unanswered(table, photos), silent=silent)


def _unanswered(table: Table, photos: list[str]) -> frozenset[str]:
    """Label Studio lists the tasks that nobody has annotated too."""
    if not table.is_label_studios:
        return frozenset()
    answers = table.find("annotation_id", "--format").cells()
    return frozenset(map(photo_id, set(photos) - set(itertools.compress(photos, answers))))


def _states(
    table: Table, columns: list[Column], of_presence: bool = False
) -> tuple[np.ndarray, flags.Counting]:
    """`[columns, rows]` of NO, YES, OPEN and UNSURE."""
    last = max(column.number for column in columns)
    for row in np.flatnonzero(table.widths <= last)[:1]:
        raise table.source.error(
            f"has {table.widths[row]} cells, and the table has {last + 1} columns. "
            "Give every label a 0 or a 1.",
            table.lines[row],
        )
    cells = {cell for column in columns for cell in column.distinct}
    counting = flags.Counting(table.source, cells, of_presence)
    states = np.empty((len(columns), len(table.lines)), np.int8)
    for state, column in zip(states, columns, strict=True):
        state[:] = column.mapped(list(map(counting, column.distinct)))
        for row in np.flatnonzero(state == flags.OTHER)[:1]:
            raise counting.error(column.cells()[row], column.title, table.lines[row])
    return states, counting


def _flag_names(table: Table, columns: list[Column]) -> list[str]:
    if not table.has_header:
        return names_beside(table.source, len(columns)) or positional_names(len(columns))
    leaves = [column.leaf for column in columns]
    names = leaves if len(set(leaves)) == len(leaves) else [column.name for column in columns]
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise table.source.error(f"two columns are named {name!r}.")
    return names


def _listed(table: Table, reading: Layout) -> tuple[Tagging, str, bool]:
    """The labels in the cells, with row numbers for ids; where they are; and if they are 0/1."""
    first, root = reading.lists[0], table.source.path
    rule, numbers = f"column {some(c.title for c in reading.lists)}", map(str, itertools.count())
    hot = label_cells.multi_hot(table, first) if len(reading.lists) == 1 else None
    if hot is not None:
        names = names_beside(table.source, hot.shape[1]) or positional_names(hot.shape[1])
        ids = itertools.islice(numbers, len(hot))
        return Tagging.from_matrix(root, ids, names, hot), f"{rule}, as multi-hot lists", True
    lists = [label_cells.split(table, column, repeats(reading.photos)) for column in reading.lists]
    if len(lists) > 1 and table.is_label_studios:  # Each column is a question.
        lists = [
            [[hierarchy.joined(column.title, name) for name in cell] for cell in cells]
            for column, cells in zip(reading.lists, lists, strict=True)
        ]
    elif len({stem(column.leaf) for column in reading.lists}) > 1:
        counts = collections.Counter(name for cells in lists for name in set().union(*cells))
        if shared := sorted(name for name in counts if counts[name] > 1):
            rule += f" (one label in several of them: {some(shared)})"
    labels = map(itertools.chain.from_iterable, zip(*lists, strict=True))
    return Tagging.from_lists(root, zip(numbers, labels, strict=False)), rule, False

"""Works out in which layout a table is. Of two plausible readings it names the flags.

There are three: a 0/1 column for each label; columns whose cells list labels; and one label a row,
perhaps with a column that says whether it holds.
"""

import warnings
from typing import NamedTuple

import numpy as np

from rcdh_keras.data.labelling import names
from rcdh_keras.data.readers import flags, label_cells
from rcdh_keras.data.readers.flags import flag
from rcdh_keras.data.readers.table_columns import Column, Table
from rcdh_keras.errors import some

# Pascal VOC and COCO have a label called train. Anywhere else such a column is refused.
_VEHICLES = {"car", "cars", "bus", "truck", "boat", "bicycle", "airplane", "aeroplane", "plane"}


class Layout(NamedTuple):
    photos: Column
    flags: list[Column]  # Each is one label, which a photo has or lacks.
    lists: list[Column]  # Their cells hold labels.
    presence: Column | None  # Says whether a row's labels hold.
    passed_over: list[Column]


def layout_of(table: Table) -> Layout:
    source, photos = table.source, _photo_column(table)
    taken = [photos, *(table.find(name, "--ignore-column") for name in source.ignore_columns)]
    source.follows("image_column", "label_columns", "ignore_columns")
    presence = None
    if source.presence_column:
        taken.append(presence := table.find(source.presence_column, "--presence-column"))
    rest = [c for c in table.columns if c not in taken and not _is_filler(c, photos)]
    if source.label_columns:
        chosen = [table.find(name, "--label-column") for name in source.label_columns]
    elif table.has_header:
        chosen = _by_header(table, photos, rest)
    else:
        chosen = _by_values(table, photos, rest)
    as_flags = _flags_among(table, chosen := list(dict.fromkeys(chosen)))
    lists = [column for column in chosen if column not in as_flags]
    if lists and not presence:
        numbers = [c for c in rest if c.names_labels and _one_to_one(c, lists[0])]
        presence = _presence(table, photos, [c for c in rest if c not in chosen + numbers])
        if not presence and not as_flags:
            _require_no_scores(table, [column for column in rest if column not in chosen])
    used = {photos, presence if lists else None, *chosen}
    passed_over = [c for c in table.columns if c not in used and (c.name or not c.is_empty)]
    return Layout(photos, as_flags, lists, presence, passed_over)


def repeats(photos: Column) -> bool:
    return len(photos.counts) < len(photos.codes)


def _photo_column(table: Table) -> Column:
    if table.source.image_column:
        return table.find(table.source.image_column, "--image-column")
    with_photos = [column for column in table.columns if column.has_photos]
    outer = [column for column in table.columns if not column.parent]
    keys = {column.key: column for column in reversed(with_photos or outer)}
    if named := [keys[name] for name in names.PHOTO if name in keys]:
        return named[0]
    others = [column for column in outer if not (column.is_flag or column.names_labels)]
    texts = [column for column in others if not (column.is_numeric or column.is_bookkeeping)]
    if len(candidates := with_photos or texts or others) == 1:
        return candidates[0]
    raise table.source.error(
        f"cannot tell which column names the photos. Give --image-column, one of {table.titles()}; "
        "or its number, if the first row is no header."
    )


def _is_filler(column: Column, photos: Column) -> bool:
    """An empty column without a name, or a row number."""
    if not column.name and column.is_empty:
        return True
    if column.number > photos.number or column.names_labels:
        return False
    return column.counts_rows or not column.name


def _by_header(table: Table, photos: Column, rest: list[Column]) -> list[Column]:
    rest = _without_captions(table, [c for c in rest if not (c.is_empty and any(c.distinct))])
    spill = [column for column in rest if not column.name and column.number > photos.number]
    plain = [column for column in rest if column not in spill and not column.is_bookkeeping]
    ticks = [column for column in plain if column.is_flag]
    named = _named(table, [column for column in plain if column.names_labels])
    # Unquoted commas spill a last column of labels into cells without a header.
    if spill and not (named and spill[0].number == named[-1].number + 1):
        row = spill[0].first_row(next(filter(None, spill[0].distinct)))
        raise table.source.error(
            "has more cells than the header has names. Put quotes round a cell that holds the "
            "delimiter, or name the column.",
            table.lines[row],
        )
    if named:
        _require_no_rival(table, named, [c for c in ticks if c not in named and not c.is_empty])
        return named + spill
    scores = [c for c in plain if c.is_fractions and not c.is_flag]
    if len(scores) >= max(len(ticks), 2) or table.source.min_confidence is not None:
        ticks = [column for column in plain if column.is_flag or column in scores]
    texts = [column for column in plain if column not in ticks]
    filled = [column for column in ticks if not column.is_empty]
    if len(texts) == 1 and all(c.key in names.PRESENCE + names.CONFIDENCE for c in filled):
        return texts
    if texts and len(filled) == 1 and filled[0].names_labels:
        if not repeats(photos):
            return filled
        tick, text = filled[0].title, texts[0].title
        raise table.source.error(
            f"the column {tick} may say whether a row's {text} is present. Give "
            f"{flag('label-column', text)} {flag('presence-column', tick)}, or "
            f"{flag('label-column', tick)}."
        )
    if texts and len(filled) < 2:
        raise _which(table, [*texts, *filled])
    if texts:
        ignored = some(column.title for column in texts)
        warnings.warn(f"{table.source.path}: not 0/1, so not labels: {ignored}", stacklevel=2)
    doubtful = [c for c in rest if not (c.is_empty or names.is_bookkeeping(c.leaf, of_flags=True))]
    if doubtful and not ticks:
        raise _which(table, doubtful)
    return _without_doubtful(table, ticks)


def _without_captions(table: Table, columns: list[Column]) -> list[Column]:
    """Spaces may separate labels, so with --separator no column is taken for captions."""
    others = [c for c in columns if table.source.separator or not (c.name and c.has_captions)]
    if len(others) < len(columns) and all(column.is_bookkeeping for column in others):
        title = next(column.title for column in columns if column not in others)
        warnings.warn(
            f"{table.source.path}: the column {title} holds captions, which are not labels. If it "
            f"does list labels, give {flag('label-column', title)}.",
            stacklevel=2,
        )
    return others


def _require_no_scores(table: Table, rest: list[Column]) -> None:
    """--min-confidence was given, so one of these columns is likely to be meant."""
    scores = [column for column in rest if column.is_numeric and not column.is_empty]
    scores = [
        c for c in scores if set(names.words(c.leaf)) & {*names.CONFIDENCE} or not c.is_bookkeeping
    ]
    if scores and table.source.min_confidence is not None:
        choices = " or ".join(flag("presence-column", column.title) for column in scores[:6])
        raise table.source.error(
            f"cannot tell which column --min-confidence applies to. Give {choices}."
        )


def _named(table: Table, columns: list[Column]) -> list[Column]:
    """The one series of columns whose name says that they list labels, and whose cells do."""
    series: dict[tuple[str, str], list[Column]] = {}
    for column in columns:
        series.setdefault((column.parent, names.stem(column.leaf)), []).append(column)
    found = [one for one in series.values() if not all(c.is_flag or c.is_empty for c in one)]
    in_words = [one for one in found if not all(map(label_cells.are_numbers, one))]
    if len(found) < 2:
        return found[0] if found else []
    # A name and its number say the same.
    if len(in_words) == 1 and all(_one_to_one(in_words[0][0], one[0]) for one in found):
        return in_words[0]
    raise _which(table, [column for one in found for column in one])


def _one_to_one(first: Column, second: Column) -> bool:
    pairs = set(zip(first.codes.tolist(), second.codes.tolist(), strict=True))
    return len(pairs) == len(first.counts) == len(second.counts)


def _require_no_rival(table: Table, named: list[Column], ticks: list[Column]) -> None:
    """0/1 columns beside a column of labels may be the labels instead."""
    if not ticks or any(c.key in names.BOX or c.parent in names.BOX for c in table.columns):
        return
    lists = [label_cells.split(table, column, False, quiet=True) for column in named]
    listed = [set().union(*labels) for labels in zip(*lists, strict=True)]
    known = set().union(*listed)
    shared = [column for column in ticks if column.leaf in known]
    if shared:
        agree = all(
            (flags.meaning(cell) == flags.YES) == (column.leaf in labels)
            for column in ticks
            for cell, labels in zip(column.cells(), listed, strict=True)
        )
        if agree:
            return
    elif len(ticks) < 2:
        return
    titles, others = [column.title for column in named], some(c.title for c in ticks)
    listing = [c.title for c in table.columns if c.names_labels and c not in ticks]
    advice = f"Give {flag('label-column', *titles)}, or {flag('ignore-column', *listing)}."
    if shared or named[0].key not in names.PLURAL or label_cells.are_numbers(named[0]):
        verb = "contradict" if shared else "may be the labels instead of"
        raise table.source.error(f"the 0/1 columns {others} {verb} {some(titles)}. {advice}")
    warnings.warn(
        f"{table.source.path}: passed over the 0/1 columns {others}. {advice}", stacklevel=2
    )


def _without_doubtful(table: Table, ticks: list[Column]) -> list[Column]:
    """Refuses a 0/1 column whose name suits a label and bookkeeping alike."""
    splits = [c for c in table.columns if c.is_flag and c.is_bookkeeping and names.split_in(c.leaf)]
    kept = []
    for column in ticks:
        doubtful = names.may_be_bookkeeping(column.leaf)
        if column.key == "train":
            if splits and np.all(sum(map(_ones, [column, *splits])) == 1):
                continue
            doubtful = _VEHICLES.isdisjoint(other.key for other in ticks)
        if doubtful and not table.source.trust_labels:
            raise table.source.error(
                f"the column {column.title} may be a label or bookkeeping. Give "
                f"{flag('ignore-column', column.title)}, or --trust-labels."
            )
        kept.append(column)
    return kept


def _ones(column: Column) -> np.ndarray:
    return column.mapped([flags.meaning(cell) == flags.YES for cell in column.distinct])


def _by_values(table: Table, photos: Column, rest: list[Column]) -> list[Column]:
    """Without a header, all columns must be of one kind, apart from boxes and a split."""
    rest = [column for column in rest if not column.is_bookkeeping]
    if all(column.is_flag for column in rest):
        return rest
    numeric = [column for column in rest if column.is_numeric]
    texts = [column for column in rest if not (column.is_numeric or column.is_flag)]
    if len(numeric) >= 4 and len(texts) == 1 and not all(column.is_flag for column in numeric):
        return texts
    whole = all(cell.isdecimal() for column in numeric for cell in filter(None, column.distinct))
    ragged = any("" in column.distinct for column in rest)
    boxes = len(rest) >= 4 and (repeats(photos) or not ragged)
    if not texts and (len(rest) == 1 or (whole and not boxes) or all(c.is_fractions for c in rest)):
        return rest
    # Short rows leave the last columns of a list of labels nearly empty, and then of any kind.
    if texts and all(column in texts or "" in column.distinct for column in rest):
        return rest
    raise _which(table, rest)


def _flags_among(table: Table, chosen: list[Column]) -> list[Column]:
    if len(chosen) == 1 and (chosen[0].names_labels or not table.has_header):
        return []  # Class numbers, which may be just 0 and 1.
    if all(column.is_flag or (len(chosen) > 1 and column.is_fractions) for column in chosen):
        return chosen
    own = [column for column in chosen if column.name and not column.names_labels]
    return [column for column in own if column.is_flag or (column.is_numeric and len(own) > 1)]


def _presence(table: Table, photos: Column, rest: list[Column]) -> Column | None:
    """Beside one label a row, the column that says whether the photo has it."""
    rest = [column for column in rest if not column.is_empty]
    found = [
        column
        for column in rest
        if (column.key in names.PRESENCE and column.is_flag)
        or (column.key in names.CONFIDENCE and (column.is_flag or column.is_fractions))
        or (column.key == "confidence" and column.is_numeric)
    ]
    boxes = any(c.key in names.BOX or c.parent in names.BOX for c in rest) or not table.has_header
    unknown = [
        column
        for column in (rest if repeats(photos) and not (found or boxes) else ())
        if column.is_flag and len(column.counts) > 1
        if not column.is_bookkeeping or column.key in names.VERDICT
        if _varies_within(photos, column)
    ]
    if repeats(photos) and not found:
        unknown += [c for c in rest if len(c.counts) < 9 and any(map(flags.denies, c.distinct))]
        unknown += filter(_is_odd_presence, rest)
    if unknown or len(found) > 1:
        title = (unknown or found)[0].title
        raise table.source.error(
            f"the column {title} may say whether a row's label is present. Give "
            f"{flag('presence-column', title)}, or {flag('ignore-column', title)}."
        )
    return found[0] if found else None


def _is_odd_presence(column: Column) -> bool:
    """Named as one, with a 1 in some cells and no number in others, such as `(1)` for -1."""
    is_named = column.key in names.PRESENCE + names.CONFIDENCE
    return is_named and not column.is_numeric and flags.YES in map(flags.meaning, column.distinct)


def _varies_within(photos: Column, column: Column) -> bool:
    pairs = set(zip(photos.codes.tolist(), column.codes.tolist(), strict=True))
    return len(pairs) > len(photos.counts)


def _which(table: Table, candidates: list[Column]) -> Exception:
    examples = (
        f"{flag('label-column', column.title)} ({next(filter(None, column.cells()), '')[:30]!r})"
        for column in candidates
    )
    alone = f", or {flag('ignore-column', candidates[0].title)}" if len(candidates) == 1 else ""
    return table.source.error(
        f"cannot tell which column holds the labels. Give any of {some(examples, 12)}{alone}."
    )

"""The table that `exiftool -csv` or `-json` writes, which has a column for every field."""

import re

from rcdh_keras.data.labelling.names import key
from rcdh_keras.data.readers import keyword_fields, label_cells
from rcdh_keras.data.readers.source import Tagging
from rcdh_keras.data.readers.table_columns import Column, Table
from rcdh_keras.errors import some

_FLAT = ("subject", "keywords", "xpkeywords")
_BARRED, _SLASHED = ("hierarchicalsubject", "catalogsets"), ("tagslist", "lastkeywordxmp")
_ITS_OWN = ("exiftoolversion", "filetype", "mimetype", "xresolution", "filemodifydate")


def recognises(table: Table) -> bool:
    fields = set(map(_field, table.columns))
    is_its = _photo_column(table) and fields & {*_FLAT, *_BARRED, *_SLASHED, *_ITS_OWN}
    return bool(is_its) and not (table.source.label_columns or table.source.image_column)


def read(table: Table) -> Tagging:
    source = table.source
    source.follows("ignore_columns")
    ignored = [table.find(name, "--ignore-column") for name in source.ignore_columns]
    groups = [
        [column for column in table.columns if _field(column) in fields and column not in ignored]
        for fields in (_FLAT, _BARRED, _SLASHED)
    ]
    if not (used := [column for group in groups for column in group]):
        raise source.error(
            "is ExifTool's, and has no column of keywords, such as Subject. Give --label-column."
        )
    first = _photo_column(table) or table.columns[0]
    photos, cells = first.cells(), {column: _lists(table, column) for column in used}
    if "" in photos:
        raise source.error("the photo's name is missing.", table.lines[photos.index("")])
    labels = (
        keyword_fields.merged(*([n for c in group for n in cells[c][row]] for group in groups))
        for row in range(len(photos))
    )
    source.account.pass_over("columns", (c.title for c in table.columns if c not in (first, *used)))
    tagging = Tagging.from_lists(source.path.parent, zip(photos, labels, strict=True))
    reading = f"ExifTool's table; labels in {some(column.title for column in used)}"
    return tagging._replace(reading=reading, silent=tagging.untagged())


def _photo_column(table: Table) -> Column | None:
    return next((one for one in table.columns if one.name.lower() == "sourcefile"), None)


def _field(column: Column) -> str:
    """Without its group, as in `XMP-dc:Subject`."""
    return key(column.leaf.rpartition(":")[2])


def _lists(table: Table, column: Column) -> list[list[str]]:
    cells = column.cells()
    # In JSON a list is a list, and any other cell is one keyword.
    is_json = table.source.opening.startswith("[") if table.source.start[:2] != b"PK" else False
    usual: str | None = ";" if _field(column) == "xpkeywords" else "none" if is_json else ", "
    is_flat, text = _field(column) in _FLAT, "".join(column.distinct)
    if is_flat and usual == ", " and usual not in text and re.search("[,;|]", text):
        usual = None  # It was given another with -sep.
    lines = dict(zip(cells, table.lines, strict=True))
    found = label_cells.split_cells(table.source, lines, column.key, False, usual)
    return [found[cell] for cell in cells]

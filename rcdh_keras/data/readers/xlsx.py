"""Excel workbooks: the first visible sheet that names photos."""

import zipfile
from typing import Any

from rcdh_keras.data.paths import looks_like_photo
from rcdh_keras.data.readers import table
from rcdh_keras.data.readers.source import Source, Tagging


def recognises(source: Source) -> bool:
    return zipfile.is_zipfile(source.path)


def read(source: Source) -> Tagging:
    import openpyxl  # Slow to import, and seldom needed.

    with source.path.open("rb") as file:
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except Exception as error:  # openpyxl has no error type of its own for this.
            raise source.error(
                f"not an xlsx workbook ({error}). Unpack it, or save it anew."
            ) from None
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
        sheet = next(filter(_names_photos, sheets), sheets[0])
        source.account.pass_over(
            "sheets", (one.title for one in book.worksheets if one is not sheet)
        )
        rows = [[_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    return table.read(source, enumerate((row + [""] * (width - len(row)) for row in rows), 1))


def _names_photos(sheet: Any) -> bool:
    top = sheet.iter_rows(max_row=50, values_only=True)
    return any(looks_like_photo(_text(cell)) for row in top for cell in row)


def _text(cell: Any) -> str:
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        cell = int(cell)
    return "" if cell is None else str(cell)

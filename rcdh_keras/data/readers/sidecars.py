"""Tags in a text file beside each photo. Each line is read as a cell of a table is."""

import os
import re
from pathlib import Path

from rcdh_keras.data.labelling import captions
from rcdh_keras.data.readers import flags, label_cells
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import InputError


def share(source: Source, sample: list[Path]) -> float:
    """Of these photos, those with tags. Captions and numbers do not count."""
    try:
        found = [_lines(source, photo) for photo in sample]
    except InputError:  # So that reading them names the damaged one.
        return 1
    tags = [tag.split() for lines in found for tag in re.split("[,;|\n]", "\n".join(lines))]
    numbers = [words for words in tags if words and flags.number(words[0]) is not None]
    whole = all("".join(words).isdecimal() and len(words) == 1 for words in tags if words)
    if (3 * len(numbers) > sum(map(bool, tags)) and not whole) or _are_captions(source, found):
        return 0
    return sum(map(bool, found)) / len(sample)


def have_captions(source: Source, sample: list[Path]) -> bool:
    return _are_captions(source, [_lines(source, photo) for photo in sample])


def read(source: Source) -> Tagging:
    found = [_lines(source, photo) for photo in source.photos]
    cells = dict.fromkeys((line for lines in found for line in lines), 0)
    one_a_line = any(len(lines) > 1 for lines in found)
    usual = "none" if one_a_line and _are_single_tags(source, found) else None
    header = "tag" if one_a_line else "tags"
    tags = label_cells.split_cells(source, cells, header, one_a_line, usual)
    labels = ([tag for line in lines for tag in tags[line]] for lines in found)
    photos = zip(map(source.id_of, source.photos), labels, strict=True)
    return Tagging.from_lists(source.path, photos).read_as("the tags in the .txt beside each photo")


def _are_single_tags(source: Source, found: list[list[str]]) -> bool:
    """Where few lines have a comma, it belongs to a tag such as `Paris, France`."""
    lines = [line for own in found for line in own]
    has_mark = re.compile(f"[{''.join(label_cells.MARKS.values())}]").search
    if (marked := [*filter(has_mark, lines)]) and not source.separator:
        are_single = 2 * len(marked) <= len(lines)
        reading, flag = ("one tag", ",") if are_single else ("several tags", "none")
        source.warn_of_split(marked[0], reading, flag)
        return are_single
    return False


def _are_captions(source: Source, found: list[list[str]]) -> bool:
    texts = {"\n".join(lines) for lines in found if lines}
    return not source.separator and captions.are_captions(texts, 0)


def _lines(source: Source, photo: Path) -> list[str]:
    files = (
        photo.with_name(name + end) for name in (photo.name, photo.stem) for end in (".txt", ".TXT")
    )
    if (file := next(filter(os.path.isfile, files), None)) is None:
        return []
    marks = "\n" if source.separator else "[\t\n]"
    return list(filter(None, map(str.strip, re.split(marks, source.beside(file).text))))

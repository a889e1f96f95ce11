"""Segmented and Annotated IAPR TC-12: a photo's labels are those of its regions."""

from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.text import numbered_lines


def recognises(source: Source) -> bool:
    return (source.path / "wlist.txt").is_file()


def read(source: Source) -> Tagging:
    words = source.beside(source.path / "wlist.txt")
    names = {}
    for line, text in numbered_lines(words.text):
        number, *name = text.split(maxsplit=1)
        if not number.isdecimal() or not name:
            raise words.error("expected a label number and a name.", line)
        names[int(number)] = name[0]
    regions = []
    for file in sorted(source.path.glob("[0-9]*/labels.txt")):
        listing = source.beside(file)
        for line, text in numbered_lines(listing.text):
            fields = text.split()
            if len(fields) != 3 or not all(one.isascii() and one.isdecimal() for one in fields):
                raise listing.error("expected a photo, a region and a label number.", line)
            if int(fields[2]) not in names:
                raise listing.error(f"label {fields[2]} is not in wlist.txt.", line)
            regions.append((f"{file.parent.name}/images/{fields[0]}.jpg", [names[int(fields[2])]]))
    return Tagging.from_lists(source.path, regions, names.values())

"""The file that names the columns of a list without a header."""

from rcdh_keras.data.readers.source import Source


def names_beside(source: Source, width: int) -> list[str]:
    """Empty if there is no such file."""
    file = source.path.with_name("label_names.txt")
    if not file.is_file():
        return []
    names = source.beside(file).lines()
    if len(set(names)) != width or len(names) != width:
        raise source.error(
            f"has {width} label columns, and {file} has {len(set(names))} different names. "
            "Make the two agree."
        )
    return names

"""Google Takeout puts a JSON file beside each photo and into each album. None holds labels."""

import collections
import contextlib
import re
from pathlib import Path

_OF_A_PHOTO = re.compile(rb'\s*\{\s*"title":.*"(photoTakenTime|imageViews)":', re.DOTALL)
_OF_AN_ALBUM = re.compile(rb'\s*\{\s*"(title|albumData)":')
_OF_THE_ACCOUNT = ("print-subscriptions", "shared_album_comments", "user-generated-memory-titles")
_TRIED, _BYTES = 3, 8192


def files_among(files: list[Path]) -> list[Path]:
    """They are told by content, since Takeout cuts their names short and translates them."""
    by_folder = collections.defaultdict(list)
    for file in files:
        if file.name.endswith(".json"):
            by_folder[file.parent].append(file)
    albums = [
        own for own in by_folder.values() if any(_OF_A_PHOTO.match(_start(f)) for f in own[:_TRIED])
    ]
    found = [file for own in albums for file in own if _OF_AN_ALBUM.match(_start(file))]
    others = (file for own in by_folder.values() for file in own if file.stem in _OF_THE_ACCOUNT)
    return [*found, *others] if found else []


def _start(file: Path) -> bytes:
    with contextlib.suppress(OSError), file.open("rb") as stream:
        return stream.read(_BYTES)
    return b""

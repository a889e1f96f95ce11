"""The orientation in a photo's XMP sidecar, which tools write so as not to touch the photo."""

import contextlib
import os
import re

from rcdh_keras.data.decoding import raw

_ORIENTATION = re.compile(rb"""tiff:Orientation(?:\s*=\s*["']|(?:\s[^<>]{0,200})?>\s*)([1-8])\D""")
_MOST_BYTES = 2**22


def stated_turn(photo: str) -> int:
    """From 1 to 8 as in EXIF, or 0."""
    stem = os.path.splitext(photo)[0]
    for start, end in ((start, end) for start in (photo, stem) for end in (".xmp", ".XMP")):
        with contextlib.suppress(OSError, ValueError):
            if not os.path.isfile(start + end):
                continue
            with open(start + end, "rb") as file:
                found = _ORIENTATION.search(file.read(_MOST_BYTES).replace(b"\0", b""))
            if found and (start == photo or not _has_a_raw_twin(photo, stem)):
                return int(found[1])
    return 0


def _has_a_raw_twin(photo: str, stem: str) -> bool:
    """a.xmp is then the RAW file's, and a JPEG that was made from that is upright already."""
    twins = (stem + case(end) for end in raw.SUFFIXES for case in (str.lower, str.upper))
    return not photo.lower().endswith(raw.SUFFIXES) and any(map(os.path.isfile, twins))

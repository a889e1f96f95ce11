"""Decodes many photos, to find those that fail."""

from concurrent.futures import ThreadPoolExecutor

from rcdh_keras import cores
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.errors import PhotoError
from rcdh_keras.progress import progress_bar

_PHOTOS_A_TASK = 64


def problems(paths: list[str]) -> dict[str, str]:
    """Path -> cause. A warning names those that decode nearly blank."""
    failed: dict[str, str] = {}
    blank: dict[str, str] = {}
    chunks = [paths[at : at + _PHOTOS_A_TASK] for at in range(0, len(paths), _PHOTOS_A_TASK)]
    with (
        ThreadPoolExecutor(cores.count()) as pool,
        progress_bar("Checking photos", len(paths)) as advance,
    ):
        for chunk, causes in zip(chunks, pool.map(_failed_and_blank, chunks), strict=True):
            failed |= causes[0]
            blank |= causes[1]
            advance(len(chunk))
    photo_files.report_blank(blank)
    return failed


def _failed_and_blank(paths: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    failed, blank = {}, {}
    for path in paths:
        try:
            photo_files.check(data := photo_files.read_photo(path))
            if cause := photo_files.blank_cause(data):
                blank[path] = cause
        except PhotoError as error:
            failed[path] = str(error)
    return failed, blank

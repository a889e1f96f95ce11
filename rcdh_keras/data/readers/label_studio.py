"""Label Studio's JSON export. Its CSV and JSON-MIN exports are tables with its values in cells."""

import re
import urllib.parse
import warnings
from typing import Any

from rcdh_keras.data.paths import looks_like_photo, photo_id
from rcdh_keras.data.readers import hierarchy
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import some


def recognises(source: Source) -> bool:
    patterns = (r'"data"\s*:\s*\{', r'"(annotations|completions)"\s*:\s*\[', r'"result"\s*:\s*\[')
    is_json = source.opening.startswith(("[", "{"))
    return is_json and all(re.search(pattern, source.text) for pattern in patterns)


def read(source: Source) -> Tagging:
    document, photos, disputed, annotated = source.json(), [], [], set()
    with source.expecting("a Label Studio task"):
        for task in document if isinstance(document, list) else [document]:
            done = task.get("annotations") or task.get("completions") or ()
            answers = [_labels(one["result"]) for one in done if not one.get("was_cancelled")]
            photos.append((photo := _photo(source, task["data"]), set().union(*answers)))
            if answers:
                annotated.add(photo)
            if any(answer != answers[0] for answer in answers):
                disputed.append(photo)
    if disputed:
        warnings.warn(
            f"{source.path}: annotations disagree, and all of them count, for {some(disputed)}.",
            stacklevel=2,
        )
    reading = "the choices and region labels of annotations, not of predictions"
    tagging = Tagging.from_lists(source.path.parent, photos)
    skipped = frozenset(tagging.ids).difference(map(photo_id, annotated))
    if skipped:
        reading += f"; {len(skipped):,} skipped or open tasks state no labels"
    return tagging._replace(reading=reading, unstated=skipped)


def photo_name(address: str) -> str:
    """The file that an address on a Label Studio server stands for."""
    match = re.fullmatch(r"/data/(?:local-files/\?d=|upload/(?:\d+/)?)(.+)", address)
    return urllib.parse.unquote(match[1]) if match else address


def names_in(value: Any) -> list[str] | None:
    """The labels of a result's value, or of a list of regions; None for anything else."""
    if isinstance(value, list):
        regions = [names_in(item) if isinstance(item, dict) else None for item in value]
        return None if None in regions else [name for names in regions for name in names or ()]
    if not isinstance(value, dict):
        return None
    # A bare `labels` is also anybody's name for a field, so a region must have a place.
    plain = "labels" if {"x", "points"} & value.keys() else None
    keys = [
        key for key in value if key == plain or re.fullmatch("choices|taxonomy|[a-z]+labels", key)
    ]
    if not keys or not all(isinstance(value[key], list) for key in keys):
        return None
    items = (item for key in keys for item in value[key] if item)
    return [hierarchy.joined(*item) if isinstance(item, list) else str(item) for item in items]


def answered(question: str, answer: str) -> list[str]:
    """The label that an answer gives, if any. A question of yes or no is the label itself."""
    plain = hierarchy.leaf(answer).strip().lower()
    if plain in ("", "no", "false"):
        return []
    if plain in ("yes", "true"):
        return [hierarchy.parent(answer) or question]
    return [hierarchy.joined(question, answer)]


def _labels(results: list[dict[str, Any]]) -> set[str]:
    labels: set[str] = set()
    for result in results:
        value = result.get("value") or {}
        for name in names_in(value) or value.get("labels") or ():
            labels.update(filter(None, answered(result.get("from_name", ""), name)))
    return labels


def _photo(source: Source, data: dict[str, Any]) -> str:
    keys = [key for key, value in data.items() if looks_like_photo(str(value))]
    key = source.image_column or ("image" if "image" in data else len(keys) == 1 and keys[0])
    source.follows("image_column")
    source.account.pass_over("columns", (other for other in data if other != key))
    if key not in data:
        raise source.error(f"cannot tell which names the photo. Give --image-column: {some(data)}.")
    return photo_name(data[str(key)])

"""COCO and LVIS JSON: a photo's labels are the categories of its annotations."""

import json
import os
import re
from pathlib import Path
from typing import Any

from rcdh_keras.data.readers import hierarchy
from rcdh_keras.data.readers.flags import is_confident
from rcdh_keras.data.readers.source import Source, Tagging, first_folder

_KEPT_KEYS = frozenset(
    {"images", "annotations", "categories", "segments_info"}
    | {"id", "file_name", "coco_url", "score", "name", "image_id", "category_id", "supercategory"}
)


def recognises(source: Source) -> bool:
    return source.opening.startswith("{") and all(
        re.search(rf'"{key}"\s*:\s*\[\s*[{{\]]', source.text) for key in ("images", "categories")
    )


def read(source: Source) -> Tagging:
    try:
        # Dropping the outlines as they are parsed keeps a 450 MB file in a fraction of the memory.
        document = json.loads(source.text, object_pairs_hook=_without_outlines)
    except (ValueError, RecursionError) as error:
        raise source.json_error(error) from None
    with source.expecting("a COCO file"):
        names = {str(entry["id"]): entry["name"].strip() for entry in document["categories"]}
        parents = {str(entry["id"]): entry.get("supercategory") for entry in document["categories"]}
        files = {str(entry["id"]): _file(entry) for entry in document["images"]}
        pairs = [
            (str(entry["image_id"]), str(part["category_id"]))
            for entry in document.get("annotations") or []
            for part in entry.get("segments_info", [entry])
            if "score" not in part or is_confident(source, part["score"])
        ]
    used = {
        id: hierarchy.joined(parents[id] or "", names[id])
        for id in {c for _, c in pairs} & names.keys()
    }
    final = hierarchy.told_apart(used.values(), source.path)
    names |= {id: final[name] for id, name in used.items()}
    labels: dict[str, list[str]] = {image: [] for image in files}
    for image, category in pairs:
        if image not in files or category not in names:
            unknown = f"image_id {image}" if image not in files else f"category_id {category}"
            raise source.error(f"an annotation has {unknown}, which the file does not list.")
        labels[image].append(names[category])
    folder, split = source.path.absolute().parent, source.path.stem.rpartition("_")[2]
    root = folder
    if not any(os.path.exists(folder / file) for file in list(files.values())[:20]):
        official: tuple[Path, ...] = (folder.parent / split, folder.parent / "images" / split)
        if any(os.path.exists(folder.parent / file) for file in list(files.values())[:20]):
            official = (folder.parent,)  # LVIS's names begin with COCO's split.
        root = first_folder(*official, folder / "images", folder.parent / "images", folder)
    tagging = Tagging.from_lists(root, ((files[id], labels[id]) for id in files), names.values())
    return tagging.read_as("the categories of each photo's annotations")


def _file(image: dict[str, Any]) -> str:
    """LVIS gives only an address."""
    return str(image.get("file_name", "").strip() or "/".join(image["coco_url"].split("/")[-2:]))


def _without_outlines(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in pairs if key in _KEPT_KEYS}

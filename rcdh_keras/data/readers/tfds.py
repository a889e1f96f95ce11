"""tensorflow-datasets. The encoded photos are streamed once into the cache folder as files."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras import storage
from rcdh_keras.data.readers.source import Tagging
from rcdh_keras.errors import InputError
from rcdh_keras.progress import progress_bar

_PREFERRED_LABELS = ("labels", "label", "objects/label")


def read(request: str, label_features: tuple[str, ...]) -> Tagging:
    """`request` is NAME or NAME@SPLIT; NAME may also be the folder of a prepared set."""
    import tensorflow_datasets as tfds

    name, _, split = request.partition("@")
    try:
        if (Path(name) / "dataset_info.json").is_file():
            builder = tfds.builder_from_directory(name)
        else:
            builder = tfds.builder(name)
            if not builder.is_prepared():
                builder.download_and_prepare()
        split = split or (
            "train" if "train" in builder.info.splits else next(iter(builder.info.splits))
        )
        count = builder.info.splits[split].num_examples
    except Exception as error:  # TFDS raises many types, some with pages of text.
        raise InputError(f"tfds:{request}: {str(error).strip().splitlines()[0]}") from None
    features = dict(_leaves(builder.info.features, tfds.features))
    images = [key for key, leaf in features.items() if isinstance(leaf, tfds.features.Image)]
    classes = [key for key, leaf in features.items() if isinstance(leaf, tfds.features.ClassLabel)]
    wanted = label_features or (*_PREFERRED_LABELS, *classes)
    label = next((key for key in wanted if key in classes), None)
    if not images or label is None:
        raise InputError(
            f"tfds:{request} needs an image and a class label feature, and has {list(features)}. "
            "--label-column names the label."
        )
    image, names = "image" if "image" in images else images[0], features[label].names
    stamp = storage.file_stamp(str(Path(builder.data_dir) / "dataset_info.json"))
    key = hashlib.sha256(f"{builder.data_dir} {stamp} {split} {label}".encode()).hexdigest()[:16]
    folder = storage.cache_folder() / "tfds" / f"{builder.name}-{key}"
    if not (folder / "labels.json").is_file():
        skip = {image: tfds.decode.SkipDecoding()}
        if builder.info.file_format == tfds.core.FileFormat.ARRAY_RECORD:
            examples = builder.as_data_source(split=split, decoders=skip)
        else:
            examples = tfds.as_numpy(builder.as_dataset(split=split, decoders=skip))
        _unpack(examples, count, image, label, folder / split)
    photos = json.loads((folder / "labels.json").read_text())
    pairs = ((file, [names[at] for at in labels]) for file, labels in photos.items())
    return Tagging.from_lists(folder, pairs, names)


def _leaves(feature: Any, kinds: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(feature, kinds.Sequence):
        yield from _leaves(feature.feature, kinds, path)
    elif isinstance(feature, kinds.FeaturesDict):
        for key, child in feature.items():
            yield from _leaves(child, kinds, f"{path}/{key}" if path else key)
    else:
        yield path, feature


def _unpack(examples: Any, count: int, image: str, label: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    photos = {}
    with progress_bar("Unpacking photos", count) as advance:
        for number, example in enumerate(examples):
            data = _field(example, image)
            file = folder / f"{number}.{'png' if data.startswith(b'PNG', 1) else 'jpg'}"
            file.write_bytes(data)
            # Sets give their test photos the label -1.
            labels = [at for at in np.ravel(_field(example, label)).tolist() if at >= 0]
            photos[f"{folder.name}/{file.name}"] = labels
            advance(1)
    storage.write_text(folder.parent / "labels.json", json.dumps(photos))


def _field(example: Any, path: str) -> Any:
    if path in example:  # A key may itself hold a slash.
        return example[path]
    outer, _, inner = path.partition("/")
    return _field(example[outer], inner)

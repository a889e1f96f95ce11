"""Reads a set of tensorflow-datasets."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras import storage
from rcdh_keras.data.labelling import names
from rcdh_keras.data.readers.flags import is_confident
from rcdh_keras.data.readers.source import Account, Source, Tagging
from rcdh_keras.errors import InputError, some
from rcdh_keras.progress import progress_bar

_PREFERRED_LABELS = ("labels", "label", "objects/label")


# Which features of a TFDS set are its labels, and which of them an example has.


class TfdsLabels:
    """Class labels, with their confidence if they have one, and boolean attributes.

    Args:
        features: The set's leaves, by their paths.
        wanted: Paths, or the groups that hold them. By default the one likeliest.
    """

    def __init__(self, features: dict[str, Any], wanted: tuple[str, ...], source: Source) -> None:
        self._features, self._source = features, source
        classes = [key for key, leaf in features.items() if hasattr(leaf, "num_classes")]
        ticks = [key for key, leaf in features.items() if _is_attribute(key, leaf)]
        self.chosen = [key for key in (*_PREFERRED_LABELS, *classes) if key in classes][:1] or ticks
        if wanted:
            groups = [
                [k for k in classes + ticks if name in (k, k.rpartition("/")[0])] for name in wanted
            ]
            if not all(groups):
                raise source.error(f"--label-column must be among {some(classes + ticks, 20)}.")
            self.chosen = list(dict.fromkeys(key for group in groups for key in group))
        self.names: list[str] = []
        self._first = {}
        for key in self.chosen:
            self._first[key] = len(self.names)
            self.names += self._names_of(key) if key in classes else [key.rpartition("/")[2]]
        self.used = [*self.chosen, *filter(None, map(self._confidence_key, self.chosen))]
        source.follows("label_columns")
        self.key = " ".join(self.chosen)  # What the unpacked labels depend on.
        if len(self.used) > len(self.chosen):
            source.follows("min_confidence")
            self.key += f" from {source.min_confidence}"

    def of(self, example: Any) -> list[int]:
        """Numbers into `names`."""
        found = []
        for key, first in self._first.items():
            values = np.ravel(field(example, key))
            if values.dtype == bool:
                found += [first] if values.any() else []
                continue
            if scores := self._confidence_key(key):
                confidences = np.ravel(field(example, scores))
                # Open Images keeps tenths as whole numbers.
                confidences = confidences / (10 if confidences.dtype.kind == "i" else 1)
                values = values[[is_confident(self._source, c) for c in confidences.tolist()]]
            found += [first + at for at in values.tolist() if at >= 0]  # Test photos have -1.
        return found

    def _names_of(self, key: str) -> list[str]:
        """Two features may each have a class "0" or "other", which are not one label."""
        own = list(self._features[key].names)
        others = [getattr(self._features[k], "names", ()) for k in self.chosen if k != key]
        clash = any(set(own) & set(other) and list(other) != own for other in others)
        numbered = bool(others) and all(map(str.isdecimal, own))
        return [f"{key}={name}" for name in own] if clash or numbered else own

    def _confidence_key(self, key: str) -> str | None:
        beside = f"{key.rpartition('/')[0]}/confidence".lstrip("/")
        return beside if beside in self._features else None


def field(example: Any, path: str) -> Any:
    if path in example:  # A key may itself hold a slash.
        return example[path]
    outer, _, inner = path.partition("/")
    return field(example[outer], inner)


def _is_attribute(key: str, leaf: Any) -> bool:
    is_flag = getattr(leaf, "np_dtype", None) in (bool, np.bool_)
    return is_flag and not names.is_bookkeeping(key.rpartition("/")[2], of_flags=True)


# tensorflow-datasets. The encoded photos are streamed once into the cache folder as files.


def read(
    request: str,
    label_features: tuple[str, ...],
    min_confidence: float | None = None,
    account: Account | None = None,
) -> Tagging:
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
    if isinstance(builder, tfds.core.read_only_builder.ReadOnlyBuilder):
        # They come from a protobuf map, whose order differs from one process to the next.
        features = dict(sorted(features.items()))
    images = [key for key, leaf in features.items() if isinstance(leaf, tfds.features.Image)]
    source = Source(Path(request), min_confidence=min_confidence, account=account or Account())
    labels = TfdsLabels(features, label_features, source)
    if not images or not labels.chosen:
        raise InputError(
            f"tfds:{request} needs an image and a class label feature, and has "
            f"{some(features, 20)}. --label-column names the label."
        )
    image = "image" if "image" in images else images[0]
    source.account.pass_over("features", (k for k in features if k not in (image, *labels.used)))
    stamp = storage.file_stamp(str(Path(builder.data_dir) / "dataset_info.json"))
    key = hashlib.sha256(f"{builder.data_dir} {stamp} {split} {labels.key}".encode()).hexdigest()[
        :16
    ]
    folder = storage.cache_folder() / "tfds" / f"{builder.name}-{key}"
    if not (folder / "labels.json").is_file():
        skip = {image: tfds.decode.SkipDecoding()}
        if builder.info.file_format == tfds.core.FileFormat.ARRAY_RECORD:
            examples = builder.as_data_source(split=split, decoders=skip)
        else:
            examples = tfds.as_numpy(builder.as_dataset(split=split, decoders=skip))
        _unpack(examples, count, image, labels, folder / split)
    photos = json.loads((folder / "labels.json").read_text())
    pairs = ((file, [labels.names[at] for at in numbers]) for file, numbers in photos.items())
    reading = f"tfds: photos in {image}; labels in {some(labels.chosen)}"
    return Tagging.from_lists(folder, pairs, labels.names).read_as(reading)


def _leaves(feature: Any, kinds: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(feature, kinds.Sequence):
        yield from _leaves(feature.feature, kinds, path)
    elif isinstance(feature, kinds.FeaturesDict):
        for key, child in feature.items():
            yield from _leaves(child, kinds, f"{path}/{key}" if path else key)
    else:
        yield path, feature


def _unpack(examples: Any, count: int, image: str, labels: TfdsLabels, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    photos = {}
    with progress_bar("Unpacking photos", count) as advance:
        for number, example in enumerate(examples):
            data = field(example, image)
            file = folder / f"{number}.{'png' if data.startswith(b'PNG', 1) else 'jpg'}"
            file.write_bytes(data)
            photos[f"{folder.name}/{file.name}"] = labels.of(example)
            advance(1)
    storage.write_text(folder.parent / "labels.json", json.dumps(photos))

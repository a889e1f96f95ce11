"""tensorflow-datasets. The encoded photos are streamed once into the cache folder as files."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rcdh_keras import storage
from rcdh_keras.data.readers.account import Account
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.tfds_labels import TfdsLabels, field
from rcdh_keras.errors import InputError, some
from rcdh_keras.progress import progress_bar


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

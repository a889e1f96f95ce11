"""Finds out how complete a model's training tags are, before it trains on them."""

import warnings
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.data import pipeline
from rcdh_keras.data.labelling.labels import Sparse, multi_hot
from rcdh_keras.methods.parts.completeness import Completeness, estimate, has_one_tag
from rcdh_keras.methods.parts.out_of_fold import MOST_PHOTOS, Features
from rcdh_keras.models.batch_parts import only, unpacked
from rcdh_keras.models.protocol import Hashing

_MOST_IMAGES, _IMAGES_A_BATCH = 4000, 32
_WIDEST_POOLED = 16384  # Wider rows hold patches, and too many would not fit into memory.


def given(model: Hashing) -> Completeness:
    """As the settings have it, before any tags are seen."""
    share = _setting(model)
    return Completeness(share or 1.0, source="given" if share == 1 else "assumed")


def look_at_tags(model: Hashing, features: Features, tags: Sparse) -> None:
    """Set the method's `completeness`. Warns if the tags lack much and it cannot allow for that."""
    if share := _setting(model):
        found = Completeness(share, (), share < 1 and has_one_tag(tags), "given")
    else:
        found = estimate(features, tags)
    model.scheme.completeness = found
    if found.overall < 1 and not model.scheme.corrects_for_missing_tags:
        warnings.warn(
            f"{found.in_words()} {model.method} takes each missing tag for a proof of absence. "
            "--method label-first corrects for missing tags.",
            stacklevel=2,
        )


def before_fit(model: Hashing, arguments: dict[str, Any]) -> None:
    """`look_at_tags` for a sample of what `fit` was given, if that is still due."""
    if not model.scheme.corrects_for_missing_tags or model.scheme.completeness.source != "assumed":
        return
    batches = _batches(arguments)
    if batches is None:
        if not _setting(model):
            warnings.warn(
                "The tags count as complete, since only arrays and a tf.data.Dataset can be "
                "sampled for an estimate. Give HashingModel `completeness`, the share that is "
                "tagged.",
                stacklevel=3,
            )
        return
    if (sample := _sample(model, batches)) is None:
        return
    look_at_tags(model, sample[0].__getitem__, sample[1])
    if arguments.get("verbose") != 0:
        print(model.scheme.completeness.in_words())
    if model.scheme.completeness.overall < 1:  # The steps may have been traced with another loss.
        model.make_train_function(force=True)
        model.make_test_function(force=True)


def _setting(model: Hashing) -> float | None:
    corrects = model.scheme.corrects_for_missing_tags
    return getattr(model.settings, "completeness", None) if corrects else None


def _batches(arguments: dict[str, Any]) -> Any:
    x: Any = arguments.get("x")
    y: Any = arguments.get("y")
    if isinstance(x, tf.data.Dataset):
        return pipeline.to_sample(x).take(arguments.get("steps_per_epoch") or -1)
    if isinstance(x, keras.utils.PyDataset) and x.num_batches:
        return (x[number] for number in range(x.num_batches))
    x, y = (only(part) if len(keras.tree.flatten(part)) == 1 else part for part in (x, y))
    if not (hasattr(x, "shape") and hasattr(y, "shape")):
        return None
    if not hasattr(y, "__array__") or len(x) != len(y):
        return ()
    x, y = np.asarray(x), np.asarray(y)
    order = np.random.default_rng(0).permutation(len(x))
    step = _IMAGES_A_BATCH if x.ndim > 2 or x[:1].size > _WIDEST_POOLED else MOST_PHOTOS
    return ((x[rows], y[rows]) for rows in np.split(order, range(step, len(x), step)))


def _sample(model: Hashing, batches: Any) -> tuple[np.ndarray, Sparse] | None:
    """None for batches that `fit` will refuse with its own message."""
    extract = tf.function(lambda x: model.pooled(model.features(x)), reduce_retracing=True)
    features, tags, count = [], [], 0
    for batch in batches:
        inputs, labels, _ = unpacked(batch)
        if labels is None or np.shape(labels)[1:] not in ((), (1,), (model.num_labels,)):
            return None
        if not model.built:
            with model.distribute_strategy.scope():
                model.build(tuple(inputs.shape))
        features.append(np.asarray(extract(tf.convert_to_tensor(inputs)), np.float32))
        tags.append(np.asarray(labels))
        if (count := count + len(labels)) >= (_MOST_IMAGES if inputs.ndim > 2 else MOST_PHOTOS):
            break
    if not count or not all(np.isfinite(part).all() for part in features):
        return None
    (hot,) = multi_hot(np.concatenate(tags), width=model.num_labels)
    return np.concatenate(features), Sparse(hot > 0.5, dtype=np.uint8)

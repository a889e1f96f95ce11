"""Looks at a model's training tags before it trains: how complete they are, and their names."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops
from scipy import optimize, special

from rcdh_keras import replicas
from rcdh_keras.backbones.litert import converted_towers
from rcdh_keras.backbones.name_scores import NameScores, is_word
from rcdh_keras.backbones.transformer import image_vector
from rcdh_keras.codes import as_array
from rcdh_keras.data import pipeline
from rcdh_keras.data.labelling.labels import LabelStates, Shares, multi_hot
from rcdh_keras.errors import InputError
from rcdh_keras.layers.preprocessing import signed_root
from rcdh_keras.methods.parts.completeness import MOST_PHOTOS, Completeness, Features
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.methods.parts.tag_loss import tagged_shares
from rcdh_keras.methods.parts.unknowns import FAINT, ByName, judge
from rcdh_keras.models.batch_parts import (
    each_batch,
    is_dataset,
    is_endless,
    is_tf_data,
    only,
    unpacked,
)
from rcdh_keras.models.inference import pooled_features
from rcdh_keras.models.protocol import Hashing
from rcdh_keras.models.tags import THRESHOLD, suggested

_MOST_IMAGES, _IMAGES_A_BATCH = 4000, 32
_WIDEST_POOLED = 16384  # Wider rows hold patches, and too many would not fit into memory.
# The priors' standard deviations: of the features' part of a logit, the name's factor and the bias.
_SPREADS = 2.5, 0.4, 1.5
_EXAMPLES_FOR_HALF = 100  # With that many, the network counts as much as the start.
_PHOTOS_FOR_A_MEAN = 4000
_RARE_TAGS, _MOST_CELLS, _LABELS_A_BATCH, _STEPS = 50, 2**26, 128, 50


def given(model: Hashing) -> Completeness:
    """As the settings have it, before any tags are seen."""
    share = _setting(model)
    return Completeness(share or 1.0, source="given" if share == 1 else "assumed")


def look_at_tags(
    model: Hashing, features: Features, states: Callable[[Shares], LabelStates], names: list[str]
) -> None:
    """Set the method's `completeness`, `unknowns` and any `label_start`.

    Warns if the tags lack much and it cannot allow for that.

    Args:
        names: Those of the labels; none if the backbone is to move away from its text tower.
    """
    scheme, scores = model.scheme, _name_scores(model, names)
    said = states({})
    by_name = scores_by_name(scores, features, said.shape[0]) if scores else None
    found, scheme.unknowns = judge(features, said, _setting(model), by_name)
    scheme.completeness = found
    if scores:
        fit_start(scheme, scores, features, states(scheme.unknowns.shares))
    elif scheme.label_start:
        scheme.label_start.share.assign(np.zeros(model.num_labels))
    if found.overall < 1 and not scheme.corrects_for_missing_tags:
        warnings.warn(
            f"{found.in_words()} {model.method} takes each missing tag for a proof of absence. "
            "--method label-first corrects for missing tags.",
            stacklevel=2,
        )


def before_fit(model: Hashing, arguments: dict[str, Any]) -> None:
    """`look_at_tags` for a sample of what `fit` was given, if that is still due."""
    if not (model.scheme.corrects_for_missing_tags and _is_due(model, arguments)):
        return
    batches = _batches(arguments)
    if batches is None:
        if not _setting(model):
            warnings.warn(
                "The tags count as complete, since a generator or an endless PyDataset cannot be "
                "sampled for an estimate. Give HashingModel `completeness`, the share that is "
                "tagged.",
                stacklevel=3,
            )
        return
    if (sample := _sample(model, batches)) is None:
        return
    states, names = LabelStates.of_array(sample[1]), model.label_names
    names = names or pipeline.label_names_of(arguments.get("x"))
    is_frozen = model.backbone and not model.backbone.trainable_weights
    look_at_tags(model, sample[0].__getitem__, lambda _: states, (is_frozen and names) or [])
    if arguments.get("verbose") != 0:
        print(model.scheme.completeness.in_words())
    if model.compiled:  # The steps may have been traced with another loss.
        model.make_train_function(force=True)
        model.make_test_function(force=True)


def _is_due(model: Hashing, arguments: dict[str, Any]) -> bool:
    """Again for each new fit where answers may have been added, or the backbone is unfrozen."""
    scheme, x, y = model.scheme, arguments.get("x"), arguments.get("y")
    if scheme.completeness.source == "assumed":
        return True
    if scheme.label_start:
        return not arguments.get("initial_epoch") or bool(model.backbone.trainable_weights)
    if is_dataset(x):
        return pipeline.has_unknown(x)
    labels = as_array(y if hasattr(y, "__array__") else 0)
    return bool(labels.dtype.kind in "if" and labels.min(initial=0) < 0)


def _name_scores(model: Hashing, names: list[str]) -> NameScores | None:
    is_of_use = model.scheme.label_start and any(map(is_word, names))
    if not (is_of_use and model.backbone.matches_its_text_tower()):
        return None
    record = model.backbone.record
    try:
        tower = converted_towers.text_encoder(record)
    except InputError as error:
        warnings.warn(f"The labels do not start from their names. {error}", stacklevel=4)
        return None
    return NameScores.of(names, tower, converted_towers.fingerprint(record))


def _setting(model: Hashing) -> float | None:
    corrects = model.scheme.corrects_for_missing_tags
    return getattr(model.settings, "completeness", None) if corrects else None


def _batches(arguments: dict[str, Any]) -> Any:
    x: Any = arguments.get("x")
    y: Any = arguments.get("y")
    if is_tf_data(x) or (is_dataset(x) and not is_endless(x)):
        return itertools.islice(each_batch(pipeline.to_sample(x)), arguments.get("steps_per_epoch"))
    x, y = (only(part) if len(keras.tree.flatten(part)) == 1 else part for part in (x, y))
    if not (hasattr(x, "shape") and hasattr(y, "shape")):
        return None
    if not hasattr(y, "__array__") or len(x) != len(y):
        return ()
    x, y = as_array(x), as_array(y)
    order = np.random.default_rng(0).permutation(len(x))
    step = _IMAGES_A_BATCH if x.ndim > 2 or x[:1].size > _WIDEST_POOLED else MOST_PHOTOS
    return ((x[rows], y[rows]) for rows in np.split(order, range(step, len(x), step)))


def _sample(model: Hashing, batches: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """None for batches that `fit` will refuse with its own message."""
    extract = pooled_features(model)
    features, tags, count = [], [], 0
    for batch in batches:
        inputs, labels, _ = unpacked(batch)
        if labels is None or np.shape(labels)[1:] not in ((), (1,), (model.num_labels,)):
            return None
        if not model.built:
            with replicas.scope(model):
                model.build(tuple(inputs.shape))
        features.append(extract(inputs))
        tags.append(np.asarray(labels))
        if (count := count + len(labels)) >= (_MOST_IMAGES if inputs.ndim > 2 else MOST_PHOTOS):
            break
    if not count or not all(np.isfinite(part).all() for part in features):
        return None
    (hot,) = multi_hot(np.concatenate(tags), width=model.num_labels)
    return np.concatenate(features), hot


# Fits a `LabelStart`: a logistic regression for each label, with its name as the prior.


def scores_by_name(names: NameScores, features: Features, photos: int) -> ByName:
    def scores(rows: np.ndarray) -> np.ndarray:
        most = min(_MOST_CELLS // len(names.vectors), _PHOTOS_FOR_A_MEAN)
        some = np.sort(np.random.default_rng(0).permutation(rows)[:most])
        return np.asarray(special.expit(names.odds(as_array(image_vector(features(some))))))

    shares = suggested(scores(np.arange(photos))).mean(axis=0)
    return ByName(names.is_named, lambda rows: scores(rows).mean(axis=0), shares)


def fit_start(scheme: Method, names: NameScores, features: Features, states: LabelStates) -> None:
    """Set its `label_start`, once its `completeness` and `unknowns` are known."""
    rows, weights = _rows_to_fit(states)
    pooled, labels = features(rows), states[rows]
    shares = as_array(tagged_shares(ops.array(labels), scheme.completeness, scheme.unknowns))
    roots, prior = (
        as_array(signed_root(ops.array(pooled))),
        as_array(image_vector(pooled)) @ names.kernel,
    )
    tags, mean, width = labels > 0, roots.mean(axis=0), roots.shape[1]
    scale = _SPREADS[0] / np.sqrt((roots.var(axis=0) + 1e-3) * width)
    inputs = ((roots - mean) * scale).astype(np.float32)
    found = np.zeros((width + 2, len(names.vectors)), np.float32)
    named = np.flatnonzero(names.is_named)
    for some in np.split(named, range(_LABELS_A_BATCH, len(named), _LABELS_A_BATCH)):
        used = (tags[:, some] | (shares[:, some] > 0)).any(axis=1)
        at = np.ix_(used, some)
        found[:, some] = _regression(
            inputs[used], prior[at], names.bias, tags[at], shares[at], weights[used]
        )
    factor, bias = 1 + _SPREADS[1] * found[width], names.bias + _SPREADS[2] * found[width + 1]
    usual = scheme.unknowns.held * names.is_named
    held = np.flatnonzero(usual)
    logits = inputs @ found[:width, held] + prior[:, held] * factor[held]
    bias[held] = _bias_for(logits, weights, usual[held])
    layer, kernel = scheme.label_start, found[:width] * scale[:, None]
    layer.kernel.assign(kernel)
    layer.names.assign(names.kernel * factor)
    layer.bias.assign(bias - mean @ kernel)
    examples = np.minimum(weights @ tags, weights @ (shares * ~tags * (shares > FAINT)))
    layer.share.assign(names.is_named / (1 + (examples / _EXAMPLES_FOR_HALF) ** 2))


def _bias_for(logits: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> list[float]:
    """With which each label is suggested for that share of the photos."""
    return [
        special.logit(THRESHOLD)
        - np.quantile(own, 1 - share, weights=weights, method="inverted_cdf")
        for own, share in zip(logits.T, shares, strict=True)
    ]


def _rows_to_fit(states: LabelStates) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their weights. Of a large set, those that are rare in some way are all kept."""
    most = min(MOST_PHOTOS, _MOST_CELLS // states.shape[1]) // 2
    chances = np.full(states.shape[0], min(most / states.shape[0], 1))
    wanted = np.zeros_like(chances)
    for matrix in (states.tags, states.absent):
        rarity = _RARE_TAGS / np.maximum(matrix.sum(axis=0, dtype=np.int64), 1)
        wanted = np.minimum(wanted + matrix @ rarity, 1)
    chances = np.minimum(chances + wanted * min(most / max(wanted.sum(), 1), 1), 1)
    rows = np.flatnonzero(np.random.default_rng(0).random(len(chances)) < chances)
    return rows, (1 / chances[rows]).astype(np.float32)


def _regression(
    inputs: np.ndarray,
    prior: np.ndarray,
    bias: float,
    tags: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """`[width + 2, labels]`, in units of the priors' standard deviations."""
    shape = inputs.shape[1] + 2, tags.shape[1]

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        found = flat.reshape(shape).astype(np.float32)
        logits = inputs @ found[:-2] + prior * (1 + _SPREADS[1] * found[-2])
        logits += bias + _SPREADS[2] * found[-1]
        shown, hidden = special.expit(logits), special.expit(-logits)
        untagged = 1 - shares + shares * hidden + 1e-30
        each = np.where(tags, np.logaddexp(0, -logits), -np.log(untagged)) * weights[:, None]
        slopes = np.where(tags, -hidden, shares * shown * hidden / untagged) * weights[:, None]
        own = _SPREADS[1] * (slopes * prior).sum(axis=0), _SPREADS[2] * slopes.sum(axis=0)
        gradient = np.vstack([inputs.T @ slopes, *own]).ravel() + flat
        return float(each.sum(dtype=float) + flat @ flat / 2), gradient

    start, options = np.zeros(shape).ravel(), {"maxiter": _STEPS}
    found = optimize.minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    )
    return np.asarray(found.x.reshape(shape))

"""Checks a model's inputs while it trains, and notes how its images are scaled."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from rcdh_keras.backbones.layer_tree import in_float32
from rcdh_keras.backend import Tensor
from rcdh_keras.data.decoding import pixels
from rcdh_keras.data.decoding.conventions import DECODER_VERSION, Size
from rcdh_keras.data.decoding.photo_files import probe_photos
from rcdh_keras.data.labelling.labels import class_fault
from rcdh_keras.errors import InputError
from rcdh_keras.losses.labels import are_classes, one_hot
from rcdh_keras.models.own_model import OwnModel, calls_of
from rcdh_keras.replicas import global_batch

Range = tuple[float, float]
GREY_LEVELS: Range = (0, 255)
STATE_IT = (
    "State the values of black and white that it was trained on, such as (0, 1), (-1, 1) or "
    "(0, 255): give rk.export, rk.open_encoder or RetrievalCallback pixel_range=(0, 1), or rcdh "
    "export --pixel-range 0 1. For any other scaling, put it into the model "
    "(keras.layers.Rescaling, Normalization)."
)
# Scaled or standardised images stay under the first, and mean-subtracted ones go below the second.
LEAST_BRIGHTEST, LEAST_DARKEST = 8, -64
_LEAST_SPAN = 0.25  # Less is the scaling of images with more than 8 bits, or scaling done twice.
_TIMES_STRANGER = 30


# How a model's images are scaled. Photo files are decoded from 0 to 255.


def checked_range(stated: Any) -> Range:
    ends = list(stated) if isinstance(stated, tuple | list | np.ndarray) else []
    finite = all(isinstance(end, numbers.Real) and np.isfinite(float(end)) for end in ends)
    if len(ends) != 2 or not finite or ends[0] >= ends[1]:
        raise InputError(
            "`pixel_range` must be the values of black and of white, such as (0, 1). "
            f"Received: {stated!r}"
        )
    return float(ends[0]), float(ends[1])


def scaled(images: Tensor, to: Range) -> Tensor:
    return images if to == GREY_LEVELS else images * ((to[1] - to[0]) / 255) + to[0]


def doubt_about_scale(own: OwnModel, size: Size) -> str | None:
    """None if the model shows that it takes images from 0 to 255; otherwise why it does not.

    It shows that by scaling such images to a usual range before its first weights.
    """
    if own.spec.dtype == "uint8":
        return None
    photos = np.stack([pixels.decode(file, size, DECODER_VERSION) for file in probe_photos(2)])
    look = own.compiled(lambda images: _inside(own, images))
    with in_float32(own.model):
        (entering, usual), (dimmed, dark), (black, _) = (
            look(photos * light) for light in (1, 1 / 255, 0)
        )
    if not entering or not all(map(_is_scaled, entering, dimmed, black)):
        return f"{own.model.name} does not scale its images from 0 to 255 itself."
    if usual > _TIMES_STRANGER * max(dark, 1):
        return (
            f"{own.model.name} scales its images itself, but its head was trained on the features "
            "of nearly black ones. They were probably scaled twice."
        )
    return None


def _inside(own: OwnModel, images: Tensor) -> tuple[list[Tensor], Tensor]:
    """What meets the first weights; and how unlike its training features a head finds these."""
    norms = [head.feature_norm for head in own.heads]
    with calls_of(norms) as calls:
        entering = [ops.cast(x, "float32") for x in own.at_first_weights(images)]
    distances = [
        ops.sqrt(ops.mean(call.outputs[0] ** 2)) * ops.sign(call.layer.weight) for call in calls
    ]
    return entering, ops.max(ops.stack([ops.zeros(()), *distances]))


def _is_scaled(values: Any, dimmed: Any, black: Any) -> bool:
    span, largest = np.abs(values - black).max(), np.abs(values).max()
    # Clipping or a squashing function also gives small values, but not in proportion.
    in_proportion = np.abs(dimmed - black).max() < span / 100
    centred = np.min(black) < LEAST_DARKEST and largest < 256
    return bool(in_proportion and span > _LEAST_SPAN and (largest < LEAST_BRIGHTEST or centred))


# Notices labels, images and weights that would train wrongly without an error.


class InputWatch:
    """Keeps the extremes of the labels, images and vectors that training steps see.

    They are variables, since a compiled step cannot raise. It is no layer, and is not saved.
    """

    def __init__(self, num_labels: int) -> None:
        self._num_labels, self._saw_unknown = num_labels, False
        self.variables = [
            keras.Variable(
                np.zeros(2),
                trainable=False,
                dtype="float32",
                autocast=False,
                aggregation="only_first_replica",
            )
            for _ in range(5)
        ]
        self._labels, self._classes, self._pixels, self._lengths, self._counts = self.variables

    def see_labels(self, labels: Tensor | None) -> Tensor:
        """The global batch's labels as multi-hot, from -1 to 1. Wrong ones are refused later."""
        width = self._num_labels
        if labels is None or list(labels.shape[1:]) not in ([], [1], [width]):
            raise InputError(
                f"Labels must be multi-hot, [batch, {width}], as `num_labels` says, or class "
                f"numbers, [batch]. Received: {None if labels is None else tuple(labels.shape)}"
            )
        labels = global_batch(self.finite(ops.cast(labels, "float32")))
        if are_classes(labels, width):
            hot = one_hot(labels, width)
            _widen(self._classes, ops.reshape(labels, [-1]) * (1 - ops.sum(hot, 1)))
            return hot
        _widen(self._labels, labels)
        self._count(absent=ops.any((labels > -1) & (labels <= 0)))
        return ops.clip(ops.reshape(labels, [-1, width]), -1, 1)

    def finite(self, values: Tensor, may_overflow: bool = False) -> Tensor:
        """With 0 for each NaN or infinity, so that the weights stay sound until it is refused.

        Args:
            may_overflow: Leave infinities to loss scaling, which skips their step.
        """
        if not keras.backend.is_float_dtype((values := ops.convert_to_tensor(values)).dtype):
            return values
        is_finite = ~ops.isnan(values) if may_overflow else ops.isfinite(values)
        self._count(not_finite=~ops.all(is_finite))
        return ops.where(is_finite, values, ops.zeros([], values.dtype))

    def _count(self, not_finite: Any = False, absent: Any = False) -> None:
        found = global_batch(
            ops.stack([ops.cast(x, "float32") for x in (not_finite, absent)])[None]
        )
        self._counts.assign(self._counts + ops.sum(found, 0))

    def see_vectors(self, vectors: Tensor) -> None:
        lengths = ops.sqrt(ops.sum(ops.square(global_batch(ops.cast(vectors, "float32"))), 1))
        # The shortest is kept as its negative inverse, so that zero stands for none.
        _widen(self._lengths, ops.concatenate([ops.divide_no_nan(-1.0, lengths), lengths], 0))

    @property
    def vector_lengths(self) -> list[float] | None:
        """The shortest and the longest vector that the model was trained on."""
        inverse, longest = self._lengths.numpy().tolist()
        return [-1 / inverse, longest] if inverse < 0 < longest < np.inf else None

    @vector_lengths.setter
    def vector_lengths(self, lengths: list[float] | None) -> None:
        self._lengths.assign([-1 / lengths[0], lengths[1]] if lengths else [0, 0])

    def see_images(self, images: Tensor) -> None:
        images = ops.cast(images, "float32")
        lowest, highest = ops.min(images), ops.max(images)
        # Whole grey levels are a photo's own, however dark it is.
        whole = ops.all(images == ops.round(images)) & (highest > 1)
        _widen(self._pixels, ops.stack([lowest, ops.where(whole, 255.0, highest)]))

    @property
    def pixel_range(self) -> list[float]:
        """The scale of the images in the last `fit` that had any, with zero inside it."""
        return list(self._pixels.numpy().tolist())

    @pixel_range.setter
    def pixel_range(self, extremes: list[float]) -> None:
        self._pixels.assign(extremes)

    def forget(self) -> None:
        """Before a new `fit`."""
        self._saw_unknown = False
        for variable in (self._labels, self._classes, self._counts):
            variable.assign([0, 0])

    def check(self, needs_absent: bool) -> bool:
        """Refuse what the steps have seen since the last call. Says whether a label was unknown.

        Args:
            needs_absent: Also refuse if no label of the whole `fit` was absent.
        """
        (lowest, highest), classes = self._labels.numpy(), self._classes.numpy()
        not_finite, absent = self._counts.numpy()
        self._labels.assign([0, 0])
        self._classes.assign([0, 0])
        self._counts.assign([0, absent])
        self._saw_unknown |= bool(lowest < 0)
        if not_finite:
            raise InputError(
                "The inputs, labels or sample weights hold a NaN or an infinite value. Find its "
                "row with numpy.isfinite, and mend it or leave it out. An unknown label is -1."
            )
        if classes.any():
            raise InputError(class_fault(classes[0] or classes[1], self._num_labels))
        if not -1 <= lowest <= highest <= 1:
            raise InputError(
                f"Labels must be 0 or 1, or -1 for unknown, and these run from {lowest:g} to "
                f"{highest:g}. If the positive ones are those that are present, give `labels > 0`."
            )
        if needs_absent and self._saw_unknown and not absent:
            raise InputError(
                "No label is 0, and -1 is unknown, so nothing tells the photos apart. If -1 stands "
                "for absent, give `labels > 0`."
            )
        return bool(lowest < 0)

    def pixel_fault(self, stated: Range | None = None) -> str | None:
        """Why photo files, scaled to the `stated` range, would be unlike the training images."""
        (lowest, highest), (black, white) = self.pixel_range, stated or GREY_LEVELS
        darkest, brightest = ((end - black) * 255 / (white - black) for end in (lowest, highest))
        too_bright = stated not in (None, GREY_LEVELS) and brightest > 255 - LEAST_DARKEST
        never_dark = black < 0 == lowest  # Zero is always inside the range that was seen.
        unlike = 0 < brightest < LEAST_BRIGHTEST or darkest < LEAST_DARKEST
        if not (lowest or highest) or not (unlike or too_bright or never_dark):
            return None
        return (
            f"The model was trained on images from {lowest:.3g} to {highest:.3g}, and photo files "
            f"are decoded from {black:g} to {white:g}, so their codes would be chance. Train on "
            "images from 0 to 255, with any scaling inside the backbone (keras.layers.Rescaling). "
            "Or give rk.export the values of black and white, such as pixel_range=(0, 1)."
        )

    def require_photo_scale(self, stated: Range | None = None) -> None:
        if fault := self.pixel_fault(stated):
            raise InputError(fault)


class InputCheck(keras.callbacks.Callback):
    """Looks at an `InputWatch` after the first step, and after each epoch."""

    def __init__(self, watch: InputWatch, check: Callable[[Any, bool], None]) -> None:
        """`check` gets the model, since JAX brings the variables up to date when that is read."""
        super().__init__()
        self._watch, self._check = watch, check

    def on_train_begin(self, logs: Any = None) -> None:
        self._earlier, self._watch.pixel_range = self._watch.pixel_range, [0, 0]
        self._watch.forget()
        self._warned = False

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if batch == 0:
            self._check(self.model, False)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._check(self.model, True)
        if not any(self._watch.pixel_range):  # This fit is on features.
            self._watch.pixel_range = self._earlier
        elif not self._warned and (fault := self._watch.pixel_fault()):
            self._warned = True
            warnings.warn(f"{fault} Otherwise it cannot be exported.", stacklevel=2)


def refuse_loss_weights(model: keras.Model) -> None:
    if model.compiled and (model.get_compile_config() or {}).get("loss_weights") is not None:
        raise InputError(
            "Compile HashingModel without `loss_weights`. Its terms are weighted by settings, "
            "such as HashingModel(..., quantization_weight=10)."
        )


def _widen(extremes: keras.Variable, values: Tensor) -> None:
    lowest, highest = ops.min(values), ops.max(values)
    extremes.assign(
        ops.stack([ops.minimum(extremes[0], lowest), ops.maximum(extremes[1], highest)])
    )

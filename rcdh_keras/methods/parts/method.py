import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import keras
import numpy as np

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import InputError
from rcdh_keras.losses.photo_loss import CANNOT_MASK
from rcdh_keras.methods.parts.completeness import Completeness
from rcdh_keras.methods.parts.plugin import Plugin
from rcdh_keras.methods.parts.settings import Settings as BaseSettings
from rcdh_keras.methods.parts.unknowns import Unknowns

Tensors = dict[str, Tensor]


class Method(abc.ABC):
    """How features become codes, and how that is trained. `HashingModel` makes one of its own.

    Extend `HeadMethod` for a new loss and `ClosedFormMethod` for a new projection. For anything
    else extend this class, and write `make_heads`, `outputs`, `terms` and `term_weights`.

    Attributes:
        Settings: A nested class with the method's settings and their defaults.
        settings: Their values in this model.
        bits: The code length.
        num_labels: The width of the labels.
        dtype: The model's dtype policy.
        heads: The layers that make codes. Their weights are part of the encoder's id.
        objective: A layer with whatever else is trained and saved, or None.
        term_weights: The name and the weight of each loss term.
        asymmetric: Whether a photo's query code differs from its stored code.
        predicts_labels: Whether `outputs` has `label_scores`, and `hash_labels` works. Known tags
            then shape stored codes, and words can search.
        closed_form: Whether `solve` fits it in place of `fit`.
        needs_labels: Whether `solve` reads the labels.
        corrects_for_missing_tags: Whether `terms` reads `completeness`, which `fit` then estimates
            first, unless a setting of that name gives it.
        takes_unknown: Whether `terms` gets labels below 0, which `tag_loss` reads with `unknowns`.
            It then gets untagged photos too.
        masks_unknown: Whether `terms` or `solve` leaves out each label of -1. A method that does
            neither refuses unknown labels.
        completeness: How complete the training tags are: `overall`, and `by_label`.
        written_from: What stood in for its paper, if that was not at hand. Tables print it.
    """

    class Settings(BaseSettings):
        pass

    # `register` sets these three.
    name: ClassVar[str]
    tables: ClassVar[tuple[str, ...]]
    plugin: ClassVar[Plugin | None] = None

    main: ClassVar[str | None] = "main"  # The name of the main loss in the logs.
    predicts_labels: ClassVar[bool] = False
    closed_form: ClassVar[bool] = False
    needs_labels: ClassVar[bool] = True
    corrects_for_missing_tags: ClassVar[bool] = False
    takes_unknown: ClassVar[bool] = False
    written_from: ClassVar[str] = ""
    masks_unknown = False
    completeness, unknowns = Completeness(), Unknowns()
    label_start: Any = None  # A `LabelStart`, if `take_names` made one.
    asymmetric: bool = False
    term_weights: Mapping[str, float] = {}

    def __init_subclass__(cls) -> None:
        if not (isinstance(cls.Settings, type) and issubclass(cls.Settings, BaseSettings)):
            raise InputError(
                f"The Settings of {cls.__name__} must extend those of its base class: "
                f"class Settings({cls.__base__ and cls.__base__.__name__}.Settings)."
            )
        if "terms" in vars(cls) and "takes_unknown" not in vars(cls):
            cls.takes_unknown = False
        names = set(cls.Settings.names()) - set(dir(Method))
        if misplaced := names & vars(cls).keys():
            raise InputError(
                f"`{min(misplaced)}` is a setting, so it has no effect in {cls.__name__} itself. "
                "Move it into the nested class Settings."
            )

    def __init__(self, settings: Any, bits: int, num_labels: int, dtype: Any) -> None:
        self.settings, self.bits, self.num_labels, self.dtype = settings, bits, num_labels, dtype
        self.heads = self.make_heads()
        self.objective = self.make_objective()

    @abc.abstractmethod
    def make_heads(self) -> list[keras.Layer]:
        """The layers from features to codes. They are exported."""

    def most_patches(self) -> int:
        """How many patches a side it reads at most, of a backbone that has them."""
        return 0

    def take_patches(self, grid: int, depth: int) -> None:
        """Called before `build`, if the features end with `grid * grid` patches of this width."""
        raise NotImplementedError

    def take_names(self) -> None:  # noqa: B027
        """Called before `build`, if the backbone has a text tower."""

    def label_maps(self, features: Tensor) -> Tensor:
        """`[batch, num_labels, grid, grid]`: where each label was seen, if it takes patches."""
        raise NotImplementedError

    def make_objective(self) -> Any:
        """A built layer with the weights that only training needs, or None. It is not exported."""
        return None

    def build(self, width: int) -> None:
        """Build the heads for features `[batch, width]`."""
        for head in self.heads:
            head.build((None, width))

    @abc.abstractmethod
    def outputs(self, features: Tensor, training: bool = False) -> Tensors:
        """The relaxed `code` and `query_code`, float32 `[batch, bits]`, and any `label_scores`."""

    @abc.abstractmethod
    def terms(self, features: Tensor, labels: Tensor, training: bool) -> tuple[Tensors, Tensor]:
        """Each loss term for each sample, before its weight; and the relaxed stored codes."""

    def callback(self) -> keras.callbacks.Callback:
        """The method's own part in a `fit`, such as a schedule."""
        return keras.callbacks.Callback()

    def trained_by_callback(self) -> list[keras.Variable]:
        """The weights that its `callback` trains, which the steps of `fit` then leave alone."""
        return []

    def unsaved_state(self) -> list[keras.Variable]:
        """What `terms` assigns to outside the heads and the objective. JAX must be told of it."""
        return []

    def replace_main_loss(self, loss: Any) -> None:
        """Train with the loss that `compile` was given; with None, with the method's own."""
        if loss is not None:
            raise InputError(
                f"{self.name} has no loss of (labels, u) that `loss` could replace. Compile it "
                'without `loss`, or choose a method that has one, such as "c-rcdh".'
            )

    def solve(self, features: np.ndarray, labels: np.ndarray, seed: int) -> None:
        """Set the heads' weights in one go, for a method with `closed_form`."""
        raise InputError("This method has no closed form. Train it with fit().")

    def require_masking(self) -> None:
        """For labels of which some are unknown."""
        if self.needs_labels and not (self.takes_unknown or self.masks_unknown):
            raise InputError(CANNOT_MASK.format(f"the loss of {self.name}"))

    def check_trained(self) -> None:  # noqa: B027
        """Warn if the codes are not ready for use, where the logged losses would not show it."""

    def hash_labels(self, scores: Tensor) -> Tensors:
        """The relaxed `code` and `query_code` of label scores, if it `predicts_labels`."""
        raise InputError(f"{self.name} does not predict labels, so it makes no codes from them.")

    @property
    def relevance(self) -> str | None:
        """What its label scores are ranked by: `"overlap"`, `"jaccard"` or `"any"`; else None."""
        return getattr(self.settings, "relevance", "overlap") if self.predicts_labels else None

    @property
    def label_heads(self) -> list[keras.Layer]:
        """The heads that `hash_labels` runs."""
        return self.heads

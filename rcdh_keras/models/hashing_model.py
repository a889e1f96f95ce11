from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
from keras import ops

from rcdh_keras.backbones import hub
from rcdh_keras.backbones.layout import unfreeze
from rcdh_keras.backbones.outputs import input_shape
from rcdh_keras.backbones.readout import StageReader, token_reader
from rcdh_keras.backbones.transformer import Transformer
from rcdh_keras.backend import Tensor
from rcdh_keras.codes import MAX_BITS
from rcdh_keras.data.decoding.conventions import DECODER_VERSION, Size, checked_size, sides
from rcdh_keras.data.decoding.fitting import require_image_shape, resized, with_channels
from rcdh_keras.data.labelling.labels import multi_hot
from rcdh_keras.data.vectors import require_finite
from rcdh_keras.errors import InputError, require_integer, require_number
from rcdh_keras.layers import LookHash
from rcdh_keras.layers.compound import KeepsQuantization
from rcdh_keras.methods.parts.plugin_checks import require_outputs
from rcdh_keras.methods.registry import choose
from rcdh_keras.models import inference, look_code, missing_tags, model_config
from rcdh_keras.models.batch_parts import only
from rcdh_keras.models.identity import Identity, MethodIdentity
from rcdh_keras.models.input_watch import InputWatch
from rcdh_keras.models.training_steps import TrainingSteps


@keras.saving.register_keras_serializable("rcdh_keras")
class HashingModel(KeepsQuantization, TrainingSteps):
    """A backbone, a hash head and a method's losses, for stock `compile`, `fit` and `predict`.

    It trains on `(images, labels)` batches and predicts `u`, float32 `[batch, bits]`; a bit of the
    stored code is 1 where `u > 0`. Images run from 0 to 255, in RGB or grey, and are resized to
    the backbone's input. Feature vectors may take their place, and then skip the backbone. The
    method's losses are built in, and each term is logged. A label of -1 is unknown, and no
    method learns anything false from it.

    Args:
        backbone: Any Keras model from pixels to features (maps and tokens are averaged; see
            `rk.backbone` for other choices), or `None` if the inputs are feature vectors.
        bits: The code length, from 1 to 1,024.
        num_labels: The width of the multi-hot labels. Class numbers, from 0, work too. It may be 0
            for a method that needs no labels.
        method: One of `rk.methods.names()`, or the name that you registered for your own.
        label_names: Kept with the model and its exports. `RetrievalCallback` fills them in.
        settings: Overrides of the method's settings, such as `gamma=8` or `relevance="jaccard"`.
            One that the method does not read gives a warning.

    Attributes:
        method: The method's name.
        settings: The values of its settings.
        scheme: Its `Method` object, which holds the heads and the losses.

    Examples:
        >>> model = HashingModel(None, bits=16, num_labels=3)
        >>> model.compile(optimizer="adam")
        >>> history = model.fit(np.random.rand(6, 5), np.eye(3).repeat(2, 0), verbose=0)
        >>> sorted(history.history)
        ['classification_loss', 'clustering_loss', 'loss', 'quantization_loss', 'rank_loss']
    """

    def __init__(
        self,
        backbone: keras.Model | None,
        bits: int,
        num_labels: int,
        method: str = "c-rcdh",
        label_names: Sequence[str] | None = None,
        **settings: Any,
    ) -> None:
        stock = {
            key: settings.pop(key) for key in ("name", "trainable", "dtype") if key in settings
        }
        super().__init__(autocast=False, **stock)
        if not isinstance(backbone, keras.Layer | None):
            raise InputError(
                "`backbone` must be a Keras model, such as rk.backbone('dinov2_small'), or "
                f"None. Received: {backbone!r}"
            )
        hub.warn_if_bare(backbone)
        self.backbone = backbone
        self.bits = require_integer("bits", bits, 1, MAX_BITS)
        chosen = choose(method, self.bits, settings)
        self.num_labels = require_integer("num_labels", num_labels, int(chosen.kind.needs_labels))
        model_config.require_free_names(chosen.settings.names(), method)
        chosen.warn_of_unread()
        self.method, self.settings = chosen.kind.name, chosen.settings
        if label_names is not None and len(label_names) != num_labels:
            raise InputError(
                f"`label_names` must hold {num_labels} names. Received: {len(label_names)}"
            )
        self.label_names = None if label_names is None else list(label_names)
        self.backbone_rate, self.decoder_version = 1.0, DECODER_VERSION
        if isinstance(backbone, Transformer):
            self.decoder_version = backbone.record.decoder_version
        self.image_size: Size = 0  # Building sets either this or `vector_width`.
        self.channels, self.vector_width = 3, 0
        self.feature_width = self.pooled_width = 0
        self.inputs_seen = InputWatch(self.num_labels)
        self.identity, self.method_identity = Identity(), MethodIdentity()
        self._inputs_shape: tuple[int | None, ...] = ()
        self.scheme = chosen.kind(self.settings, self.bits, self.num_labels, self.dtype_policy)
        self.scheme.completeness = missing_tags.given(self)
        self.tokens: Any = token_reader(backbone, self.scheme.most_patches())
        if self.tokens and self.patch_grid:
            self.scheme.take_patches(self.patch_grid, self.tokens.depth)
        if isinstance(backbone, Transformer) and backbone.pretrained_hash:
            self.scheme.take_names()
        self.heads, self.objective = self.scheme.heads, self.scheme.objective
        self.term_means = [keras.metrics.Mean(f"{term}_loss") for term in self.scheme.term_weights]
        self.look: Any = LookHash(self.settings.look_bits) if self.settings.look_bits else None
        shape = input_shape(backbone)
        if shape and None not in shape[1:]:
            self.build(shape)

    def build(self, inputs_shape: Sequence[int | None]) -> None:
        if self._inputs_shape:
            return
        shape: tuple[Any, ...] = (None, *inputs_shape[1:])
        width = shape[-1]
        if self.backbone is not None:
            stated = input_shape(self.backbone) or shape
            if 4 in (len(shape), len(stated)):
                require_image_shape(shape)
                shape = tuple(fixed or size for fixed, size in zip(stated, shape, strict=False))
                require_image_shape(shape)
                self.image_size = checked_size([side or 224 for side in shape[1:3]])
                self.channels = shape[3]
            one = tuple(size or 224 for size in shape[1:])
            self._stages = self.tokens or StageReader(self.backbone, one, self.settings.stages)
            width = self._stages.width
        elif len(shape) != 2:
            raise InputError(
                f"Without a backbone, inputs must be [batch, width]. Received: {shape}"
            )
        self.pooled_width = width
        width += self.patch_grid**2 * self.tokens.depth if self.patch_grid else 0
        if not self.feature_width:  # On PyTorch, Keras tries again after an error.
            self.scheme.build(width)
        self.feature_width = width
        if self.scheme.plugin:
            require_outputs(self.scheme, width)
        self.vector_width = (shape[1] or 0) if len(shape) == 2 else 0
        self._inputs_shape = shape

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        return super().__call__(only(inputs), *args, **kwargs)

    def features(self, inputs: Tensor, training: bool = False) -> Tensor:
        """The backbone's pooled output, after that of any earlier stages: `[batch, width]`.

        For a method that scores patches, those follow in the same row.
        """
        x = ops.cast(inputs, "float32")
        if not self.built:
            self.build(x.shape)
        if self.backbone is None or (self.image_size and len(x.shape) == 2):
            if self.patch_grid and x.shape[1] != self.feature_width:
                raise InputError(
                    f"This model scores patches, so it takes {self.feature_width:,} features a "
                    f"photo, as model.features gives them. Received: {x.shape[1]}. For pooled "
                    "features alone, give HashingModel patch_grid=0."
                )
            return x
        if self.image_size:
            require_image_shape(tuple(x.shape))
            if tuple(x.shape[1:3]) != sides(self.image_size):
                x = resized(x, self.image_size, self.decoder_version)
            x = with_channels(x, self.channels)
        return self._stages(x, training)

    def pooled(self, features: Tensor) -> Tensor:
        """`features` without any patches."""
        return features[:, : self.pooled_width] if self.patch_grid else features

    def feature_settings(self) -> tuple[Size, ...]:
        """What the features depend on besides the backbone, for the encoder id and the cache."""
        stages = 1 if self.backbone is None else self._stages.count
        if self.decoder_version > 1:
            return self.image_size, stages, self.decoder_version
        # As format version 1 had it.
        return (self.image_size, stages) if stages > 1 else (self.image_size,)

    def relaxed(self, inputs: Tensor) -> dict[str, Tensor]:
        """An encoder's outputs for a batch, before the codes are cut to their signs."""
        features = self.features(inputs)
        looks = {"look_code": self.look(self.pooled(features))} if self.has_look else {}
        return self.scheme.outputs(features) | looks

    def encode(self, inputs: Any) -> dict[str, np.ndarray]:
        """What an export gives: `code` to store, `query_code` to search with, and so on.

        Args:
            inputs: An array of images or features, or a `tf.data.Dataset`, `PyDataset` or
                `DataLoader` of batches.
        """
        return inference.encode(self, inputs)

    @property
    def tag_completeness(self) -> float:
        """The share of their photos' labels that the training tags held, as estimated or given."""
        return self.scheme.completeness.overall

    @property
    def patch_grid(self) -> int:
        """The patches a side that the method scores; 0 if it reads only the pooled features."""
        return int(self.tokens.grid) if self.tokens else 0

    @property
    def has_look(self) -> bool:
        return self.look is not None and bool(self.look.built)

    def fit_look(self, photos: Any, seed: int = 0) -> None:
        """Fit the look code, which tells photos with the same labels apart.

        Call it after `fit` and before you export; it changes the encoder's id.

        Args:
            photos: A `Collection`, or what `encode` takes. Up to 10,000 are used, without labels.
        """
        look_code.fit_look(self, photos, seed)

    def unfreeze(self, blocks: int | None = None, rate: float = 0.1) -> None:
        """Train the backbone too, from the next `compile` on. Its batch norm stays frozen.

        Args:
            blocks: How many of the last blocks to train; by default all.
            rate: The backbone's learning rate, as a share of the optimizer's.
        """
        if self.backbone is None:
            raise InputError("This model has no backbone to fine-tune.")
        self.backbone_rate = require_number("rate", rate, 0, 1)
        unfreeze(self.backbone, blocks)

    def solve(self, features: np.ndarray, labels: np.ndarray | None = None, seed: int = 0) -> None:
        """Fit a closed-form method to the backbone's features. PCA-ITQ needs no labels."""
        if labels is None:
            if self.scheme.needs_labels:
                raise InputError(f"{self.method} needs labels. pca-itq does not.")
            labels = np.zeros((len(features), 0))
        require_finite(np.asarray(features), "`features`", range(len(features)))
        self.build(features.shape)
        if self.vector_width:
            self.inputs_seen.see_vectors(features)
        (labels,) = multi_hot(labels, width=self.num_labels)
        if (labels < 0).any():
            self.scheme.require_masking()
        self.scheme.solve(features, labels.astype(np.float32), seed)

    def export(self, *args: Any, **kwargs: Any) -> Any:
        """Stock `export`, of what `predict` gives. `rk.export` writes a whole encoder."""
        if self._inputs_shape:  # Keras wants the model called, and training does not call it.
            self(ops.zeros([1, *(size or 224 for size in self._inputs_shape[1:])]))
        return super().export(*args, **kwargs)

    def summary(self, *args: Any, **kwargs: Any) -> None:
        """Stock `summary`, without the look code until it is fitted."""
        if self.look is not None and not self.has_look:
            kwargs.setdefault("layer_range", [f"{self.layers[at].name}$" for at in (0, -2)])
        super().summary(*args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return model_config.config_of(self)

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        return model_config.model_of(cls, config, custom_objects)

    def get_build_config(self) -> dict[str, Any] | None:
        return {"input_shape": self._inputs_shape} if self._inputs_shape else None

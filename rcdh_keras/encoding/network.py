"""Any model as an encoder: the one record that an export and its checks read."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import keras

from rcdh_keras import backend
from rcdh_keras._version import __version__
from rcdh_keras.backbones.layer_tree import fingerprint
from rcdh_keras.backbones.records import Record
from rcdh_keras.backbones.transformer import Transformer, image_vector
from rcdh_keras.backend import Tensor
from rcdh_keras.data.decoding.conventions import Size, checked_size, sides
from rcdh_keras.data.decoding.fitting import require_image_shape
from rcdh_keras.encoding import exports
from rcdh_keras.errors import InputError
from rcdh_keras.models import input_watch
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.identity import encoder_id
from rcdh_keras.models.input_watch import GREY_LEVELS, Range
from rcdh_keras.models.own_model import OwnModel
from rcdh_keras.models.roles import Roles

Step = Callable[[Tensor], dict[str, Tensor]]
# A user's model cannot save this number, and its id holds it. So it never rises.
_OWN_MODELS_DECODER = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Network:
    """The steps from RGB images of 0 to 255, or from vectors, to relaxed codes."""

    model: keras.Model  # Holds the weights.
    trunk: keras.Model  # Holds those of `backbone`.
    id: str
    bits: int
    image_size: Size = 0
    channels: int = 3
    pixel_range: Range = GREY_LEVELS  # What the model itself takes.
    decoder_version: int
    vector_width: int = 0
    vector_lengths: list[float] | None = None
    backbone: Step  # Gives `features`; or without a head, the relaxed outputs.
    head: Step | None = None  # From features to the relaxed outputs.
    maps: Step | None = None  # From features to `label_maps`.
    labels: Step | None = None  # From label scores to relaxed codes.
    label_variables: Sequence[keras.Variable] = ()
    feature_width: int = 0
    num_labels: int = 0
    is_transformer: bool = False
    text: Record | None = None  # The backbone's, if its text tower matches it.
    roles: Roles | None = None
    about: dict[str, Any]  # What else its export says about itself.

    @property
    def shape(self) -> list[int]:
        """Of one input."""
        return [*sides(self.image_size), 3] if self.image_size else [self.vector_width]

    def features(self, inputs: Tensor) -> dict[str, Tensor]:
        return self.backbone(input_watch.scaled(inputs, self.pixel_range))

    def relaxed(self, inputs: Tensor, with_maps: bool = False) -> dict[str, Tensor]:
        found = self.features(inputs)
        if not self.head:
            return found
        maps = self.maps(found["features"]) if with_maps and self.maps else {}
        return self.head(found["features"]) | maps


def network_of(
    model: keras.Model | Network, pixel_range: Any = None, image_size: Any = None
) -> Network:
    """The arguments are those of `rk.export`."""
    if isinstance(model, Network):
        return model
    if not isinstance(model, keras.Model):
        raise InputError(f"An encoder must be a Keras model. Received: {type(model).__name__}")
    stated = None if pixel_range is None else input_watch.checked_range(pixel_range)
    size = None if image_size is None else checked_size(image_size)
    if isinstance(model, HashingModel):
        network = _of_hashing_model(model, stated)
    else:
        network = _of_own_model(OwnModel(model), stated, size)
    if network.vector_width and (stated or size):
        raise InputError("The model takes vectors, so leave out `pixel_range` and `image_size`.")
    if size and size != network.image_size:
        raise InputError(f"The model takes images of {network.image_size} pixels, not of {size}.")
    if stated in (None, GREY_LEVELS):
        return network
    return dataclasses.replace(network, pixel_range=stated, id=fingerprint([], network.id, stated))


def info_of(model: keras.Model | Network) -> dict[str, Any]:
    """What an export says about itself."""
    network = network_of(model)
    return {
        "format_version": exports.FORMAT_VERSION,
        "written_by": f"rcdh-keras {__version__}",
        "encoder_id": network.id,
        "bits": network.bits,
        "num_labels": network.num_labels,
        "image_size": network.image_size,
        "channels": network.channels,
        "pixel_range": list(network.pixel_range),
        "decoder_version": network.decoder_version,
        "vector_width": network.vector_width,
        "vector_lengths": network.vector_lengths,
        "text": network.text and _about_text(network.text),
    } | network.about


def _about_text(record: Any) -> dict[str, Any]:
    return {"width": record.tower.width, "tokenizing": dataclasses.asdict(record.tokenizing)}


def _of_hashing_model(model: HashingModel, stated: Range | None) -> Network:
    if not (model.image_size or model.vector_width):
        raise InputError("Only a built HashingModel that takes images or vectors can be exported.")
    model.inputs_seen.require_photo_scale(stated)
    (scheme := model.scheme).check_trained()
    tower: Any = model.backbone
    has_text = isinstance(tower, Transformer) and tower.matches_its_text_tower()
    has_look = model.has_look

    def head(features: Tensor) -> dict[str, Tensor]:
        vector = {"image_vector": image_vector(model.pooled(features))} if has_text else {}
        found = model.relaxed(features) | vector
        # One that is fitted later is no part of this encoder.
        return {name: found[name] for name in found if has_look or name != "look_code"}

    return Network(
        model=model,
        trunk=tower,
        id=encoder_id(model),
        bits=model.bits,
        image_size=model.image_size,
        channels=model.channels,
        decoder_version=model.decoder_version,
        vector_width=model.vector_width,
        vector_lengths=model.inputs_seen.vector_lengths,
        backbone=lambda x: {"features": model.features(x) if model.image_size else x},
        head=head,
        maps=(lambda x: {"label_maps": scheme.label_maps(x)}) if model.patch_grid else None,
        labels=scheme.hash_labels if scheme.predicts_labels else None,
        label_variables=[variable for head in scheme.label_heads for variable in head.variables],
        feature_width=model.feature_width,
        num_labels=model.num_labels,
        is_transformer=bool(model.tokens),
        text=tower.record if has_text else None,
        roles=model.roles,
        about={
            "look_bits": model.settings.look_bits if model.has_look else 0,
            "patch_grid": model.patch_grid,
            "method": model.method,
            "settings": model.settings.in_use(),
            "asymmetric": scheme.asymmetric,
            "relevance": scheme.relevance,
            "tag_completeness": model.tag_completeness,
            "label_names": model.label_names and list(model.label_names),
        },
    )


def _of_own_model(own: OwnModel, stated: Range | None, size: Size | None) -> Network:
    backend.require_tensorflow("An encoder from a model of your own")
    from rcdh_keras.models.tf_own_model import checked_codes, computation_hash

    shape = tuple(own.spec.shape)
    step: Step
    if len(shape) == 2 and shape[1] and own.takes_floats:
        size, channels, step = 0, 3, own.relaxed
    else:
        size, channels, step = _image_size(own, size), shape[3], own.from_pixels
    spec = keras.KerasTensor([None, *sides(size), 3] if size else shape)
    bits, asymmetric = checked_codes(own, step, spec)
    if size:
        require_scale(own, size, stated)
    return Network(
        model=own.model,
        trunk=own.model,
        id=fingerprint([], computation_hash(own.model, step, spec), _OWN_MODELS_DECODER),
        bits=bits,
        image_size=size,
        channels=channels,
        decoder_version=_OWN_MODELS_DECODER,
        vector_width=0 if size else shape[1],
        backbone=step,
        about={
            "look_bits": 0,
            "patch_grid": 0,
            "method": None,
            "settings": {},
            "asymmetric": asymmetric,
            "relevance": None,
            "tag_completeness": 1.0,
            "label_names": None,
        },
    )


def _image_size(own: OwnModel, stated: Size | None) -> Size:
    if len(shape := tuple(own.spec.shape)) != 4:
        raise InputError(
            "An encoder takes float vectors [batch, width], or images [batch, height, width, "
            f"channels]. {own.model.name} takes {own.spec.dtype} of shape {shape}."
        )
    require_image_shape(shape)
    if stated is None and None in shape[1:3]:
        raise InputError(
            f"{own.model.name} takes images of any size. State the one that it was trained on: "
            "give rk.export or rk.open_encoder image_size=(height, width), or rcdh export "
            "--image-size HEIGHT WIDTH."
        )
    wanted = sides(stated or 0)
    return checked_size([fixed or side for fixed, side in zip(shape[1:3], wanted, strict=True)])


def require_scale(own: OwnModel, size: Size, stated: Range | None) -> None:
    if stated == GREY_LEVELS:
        return
    if stated and not own.takes_floats:
        raise InputError(f"{own.model.name} takes whole numbers, so leave out `pixel_range`.")
    doubt = input_watch.doubt_about_scale(own, size)
    if doubt and not stated:
        raise InputError(f"{doubt} {input_watch.STATE_IT}")
    if stated and not doubt:
        raise InputError(
            f"{own.model.name} scales its images from 0 to 255 itself, so they would be scaled "
            "twice. Leave out `pixel_range`. If it was trained so, put your pipeline's scaling "
            "before it as a Rescaling layer, and give pixel_range=(0, 255)."
        )

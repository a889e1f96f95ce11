"""Makes the towers of DINOv2 and SigLIP with their weights, from files in transformers' layout."""

import math
from typing import Any

import keras
import numpy as np

from rcdh_keras.backbones import transformer
from rcdh_keras.backbones.hub_files import is_hub_copy
from rcdh_keras.backbones.layer_tree import weights_hash
from rcdh_keras.backbones.records import Record
from rcdh_keras.backbones.tensors import Tensors
from rcdh_keras.backbones.weights_file import loaded
from rcdh_keras.layers.transformer import TransformerBlock

# For each layer of a block, the arrays whose outputs it gives side by side.
_DINOV2_BLOCK = {
    "attention_norm": ["norm1"],
    "query_key_value": [f"attention.attention.{part}" for part in ("query", "key", "value")],
    "attention_output": ["attention.output.dense"],
    "dense_norm": ["norm2"],
    "hidden": ["mlp.fc1"],
    "dense_output": ["mlp.fc2"],
}
_SIGLIP_BLOCK = _DINOV2_BLOCK | {
    "attention_norm": ["layer_norm1"],
    "query_key_value": [f"self_attn.{part}_proj" for part in "qkv"],
    "attention_output": ["self_attn.out_proj"],
    "dense_norm": ["layer_norm2"],
}
_SIGLIP_POOLING = {
    "attention_output": ["attention.out_proj"],
    "dense_norm": ["layernorm"],
    "hidden": ["mlp.fc1"],
    "dense_output": ["mlp.fc2"],
}


def with_weights(record: Record, weights: str | None, size: int) -> transformer.Transformer:
    """`weights` is `"imagenet"` or the record's own copy; a Keras file; or None for random ones."""
    if weights != "imagenet" and not is_hub_copy(weights):
        return loaded(transformer.image_tower(record, size), record.name, weights)
    # transformers saves a classifier's backbone under a prefix.
    tensors = Tensors(record.source, "dinov2." if record.class_token else "vision_model.")
    model = transformer.image_tower(record, size)
    (_set_dinov2 if record.class_token else _set_siglip)(model, tensors)
    tensors.require_all_taken("mask_token", "classifier.", "text_model.", "logit_", "position_ids")
    if record.text_tower:
        model.record = record.pinned()
        model.pretrained_hash = weights_hash(model)
    return model


def text_tower(record: Record) -> keras.Model:
    tensors, model = Tensors(record.source, "text_model."), transformer.text_tower(record)
    positions = model.get_layer("tokens").positions
    positions.assign(tensors.take("embeddings.position_embedding.weight", *positions.shape))
    _set_blocks(model, tensors, "encoder.layers", _SIGLIP_BLOCK)
    _copy(tensors, model.get_layer("norm"), "final_layer_norm")
    _copy(tensors, model.get_layer("head"), "head")
    tensors.require_all_taken("token_embedding", "vision_model.", "logit_", "position_ids")
    return model


def token_table(record: Record) -> np.ndarray:
    """float16 `[tokens, width]`. It is most of the text tower."""
    assert record.text_tower
    name = "text_model.embeddings.token_embedding.weight"
    return Tensors(record.source).take_as(np.float16, name, None, record.text_tower.width)


def logit(record: Record) -> np.ndarray:
    """The scale and the bias that turn a cosine into the log-odds of a match."""
    tensors = Tensors(record.source)
    return np.concatenate([np.exp(tensors.take("logit_scale", 1)), tensors.take("logit_bias", 1)])


def _set_dinov2(model: transformer.Transformer, tensors: Tensors) -> None:
    width = _set_patches(model, tensors, "embeddings.patch_embeddings.projection")
    (stored,) = tensors.take("embeddings.position_embeddings", 1, None, width)
    first = stored[:1] + tensors.take("embeddings.cls_token", 1, 1, width)[0]
    positions = np.concatenate([first, _resized(stored[1:], model)], dtype=np.float32)
    model.get_layer("tokens").positions.assign(positions)
    _set_blocks(model, tensors, "encoder.layer", _DINOV2_BLOCK)
    _copy(tensors, model.get_layer("norm"), "layernorm")


def _set_siglip(model: transformer.Transformer, tensors: Tensors) -> None:
    width = _set_patches(model, tensors, "embeddings.patch_embedding")
    stored = tensors.take("embeddings.position_embedding.weight", None, width)
    model.get_layer("tokens").positions.assign(_resized(stored, model))
    _set_blocks(model, tensors, "encoder.layers", _SIGLIP_BLOCK)
    _copy(tensors, model.get_layer("norm"), "post_layernorm")
    _copy_parts(tensors, pooling := model.get_layer("pooling"), "head", _SIGLIP_POOLING)
    kernel = tensors.take("head.attention.in_proj_weight", 3 * width, width).T
    bias = tensors.take("head.attention.in_proj_bias", 3 * width)
    probe = tensors.take("head.probe", 1, 1, width).astype(np.float64).ravel()
    pooling.query.assign(probe @ kernel[:, :width] + bias[:width])
    pooling.key_value.set_weights([kernel[:, width:], bias[width:]])


def _set_patches(model: keras.Model, tensors: Tensors, source: str) -> int:
    layer = model.get_layer("patches")
    kernel = tensors.take(f"{source}.weight", width := layer.filters, 3, *layer.kernel_size)
    layer.set_weights([kernel.transpose(2, 3, 1, 0), tensors.take(f"{source}.bias", width)])
    return int(width)


def _set_blocks(model: keras.Model, tensors: Tensors, stack: str, parts: dict[str, Any]) -> None:
    blocks = [layer for layer in model.layers if isinstance(layer, TransformerBlock)]
    for number, block in enumerate(blocks):
        _copy_parts(tensors, block, source := f"{stack}.{number}", parts)
        if block.layer_scale:
            for at, scale in enumerate((block.attention_scale, block.dense_scale), 1):
                scale.assign(tensors.take(f"{source}.layer_scale{at}.lambda1", block.width))


def _copy_parts(tensors: Tensors, layer: keras.Layer, source: str, parts: dict[str, Any]) -> None:
    for part, names in parts.items():
        _copy(tensors, getattr(layer, part), *(f"{source}.{name}" for name in names))


def _copy(tensors: Tensors, layer: keras.Layer, *sources: str) -> None:
    """Set a norm or a dense layer, whose outputs are those of `sources` side by side."""
    for variable, kind in zip(layer.weights, ("weight", "bias"), strict=True):
        *inputs, outputs = variable.shape
        parts = [tensors.take(f"{one}.{kind}", outputs // len(sources), *inputs) for one in sources]
        variable.assign(np.concatenate(parts).T)


def _resized(positions: np.ndarray, model: keras.Model) -> np.ndarray:
    """Those of a square of patches, for the model's square."""
    side, trained = model.get_layer("patches").output.shape[1], math.isqrt(len(positions))
    resize, grid = _bicubic(trained, side), positions.reshape(trained, trained, -1)
    resized = np.einsum("xj,yjw->yxw", resize, np.einsum("yi,ijw->yjw", resize, grid))
    return resized.reshape(side**2, -1)


def _bicubic(length: int, size: int) -> np.ndarray:
    """`[size, length]`, as PyTorch has it: a = -0.75, with repeated edges and no smoothing."""
    centres = (np.arange(size)[:, None] + 0.5) * length / size - 0.5
    taken = np.floor(centres).astype(int) + np.arange(-1, 3)
    x = np.abs(taken - centres)
    weights = np.where(x < 1, (1.25 * x - 2.25) * x**2 + 1, ((3.75 - 0.75 * x) * x - 6) * x + 3)
    matrix = np.zeros((size, length))
    np.add.at(matrix, (np.arange(size)[:, None], taken.clip(0, length - 1)), weights)
    return matrix

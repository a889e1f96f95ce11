"""DINOv2-small (Oquab et al., 2023), with the weights that Meta publishes on the hub."""

import math
import warnings

import keras
import numpy as np

from rcdh_keras.backbones import hub_files
from rcdh_keras.backbones.weights_file import loaded
from rcdh_keras.layers.patch_tokens import PatchTokens
from rcdh_keras.layers.token_pooling import TokenPooling
from rcdh_keras.layers.transformer_block import EPSILON, TransformerBlock

NAME, REPOSITORY = "dinov2_small", "facebook/dinov2-small"
USUAL_SIZE = 154
PATCH, WIDTH, HEADS, BLOCKS = 14, 384, 6, 12
_MEAN, _DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


def with_weights(weights: str | None, image_size: int) -> keras.Model:
    """`weights` is `"imagenet"` for the hub's, a folder or a file, or None for random ones."""
    size = whole_patches(image_size, PATCH, NAME)
    if weights == "imagenet" or hub_files.is_hub_copy(weights):
        # transformers saves a classifier's backbone under this prefix.
        tensors = hub_files.read_tensors(REPOSITORY, str(weights)).without_prefix("dinov2.")
        _set_weights(model := dinov2(size), tensors)
        tensors.require_all_taken("mask_token", "classifier.")
        return model
    return loaded(dinov2(size), NAME, weights)


def whole_patches(size: int, patch: int, name: str) -> int:
    """The nearest size that the patches fill, with a warning if that is another."""
    rounded = max((size + patch // 2) // patch, 1) * patch
    if rounded != size:
        warnings.warn(
            f"{name} cuts photos into patches of {patch} pixels, so the image size is {rounded} "
            f"instead of {size}.",
            stacklevel=4,
        )
    return rounded


def dinov2(size: int) -> keras.Model:
    """Pixels from 0 to 255 -> the class token and the mean of the patches, with random weights."""
    pixels = keras.Input((size, size, 3), name="pixels")
    scale, offset = 1 / (255 * _DEVIATION), -_MEAN / _DEVIATION
    x = keras.layers.Rescaling(scale.tolist(), offset.tolist(), dtype="float32", name="scaling")(
        pixels
    )
    x = keras.layers.Conv2D(WIDTH, PATCH, PATCH, name="patches")(x)
    x = PatchTokens(name="tokens")(x)
    for number in range(BLOCKS):
        x = TransformerBlock(WIDTH, HEADS, name=f"block{number}")(x)
    x = keras.layers.LayerNormalization(epsilon=EPSILON, name="norm")(x)
    return keras.Model(pixels, TokenPooling(name="pooling")(x), name=NAME)


def _set_weights(model: keras.Model, tensors: hub_files.Tensors) -> None:
    source = "embeddings.patch_embeddings.projection"
    kernel = tensors.take(f"{source}.weight", WIDTH, 3, PATCH, PATCH).transpose(2, 3, 1, 0)
    model.get_layer("patches").set_weights([kernel, tensors.take(f"{source}.bias", WIDTH)])
    model.get_layer("tokens").set_weights([_positions(tensors, model.input_shape[1] // PATCH)])
    _copy(tensors, model.get_layer("norm"), "layernorm")
    for number in range(BLOCKS):
        block, source = model.get_layer(f"block{number}"), f"encoder.layer.{number}"
        parts = (f"{source}.attention.attention.{part}" for part in ("query", "key", "value"))
        _copy(tensors, block.attention_norm, f"{source}.norm1")
        _copy(tensors, block.query_key_value, *parts)
        _copy(tensors, block.attention_output, f"{source}.attention.output.dense")
        _copy(tensors, block.dense_norm, f"{source}.norm2")
        _copy(tensors, block.hidden, f"{source}.mlp.fc1")
        _copy(tensors, block.dense_output, f"{source}.mlp.fc2")
        block.attention_scale.assign(tensors.take(f"{source}.layer_scale1.lambda1", WIDTH))
        block.dense_scale.assign(tensors.take(f"{source}.layer_scale2.lambda1", WIDTH))


def _copy(tensors: hub_files.Tensors, layer: keras.Layer, *sources: str) -> None:
    """Set a norm or a dense layer, whose outputs are those of `sources` side by side."""
    for variable, kind in zip(layer.weights, ("weight", "bias"), strict=True):
        *inputs, outputs = variable.shape
        parts = [tensors.take(f"{one}.{kind}", outputs // len(sources), *inputs) for one in sources]
        variable.assign(np.concatenate(parts).T)


def _positions(tensors: hub_files.Tensors, side: int) -> np.ndarray:
    (stored,) = tensors.take("embeddings.position_embeddings", 1, None, WIDTH)
    first = stored[:1] + tensors.take("embeddings.cls_token", 1, 1, WIDTH)[0]
    trained = math.isqrt(len(stored) - 1)
    resize, grid = _bicubic(trained, side), stored[1:].reshape(trained, trained, WIDTH)
    resized = np.einsum("xj,yjw->yxw", resize, np.einsum("yi,ijw->yjw", resize, grid))
    return np.concatenate([first, resized.reshape(-1, WIDTH)], dtype=np.float32)


def _bicubic(length: int, size: int) -> np.ndarray:
    """`[size, length]`, as DINOv2 was trained: a = -0.75, with repeated edges and no smoothing."""
    centres = (np.arange(size)[:, None] + 0.5) * length / size - 0.5
    taken = np.floor(centres).astype(int) + np.arange(-1, 3)
    x = np.abs(taken - centres)
    weights = np.where(x < 1, (1.25 * x - 2.25) * x**2 + 1, ((3.75 - 0.75 * x) * x - 6) * x + 3)
    matrix = np.zeros((size, length))
    np.add.at(matrix, (np.arange(size)[:, None], taken.clip(0, length - 1)), weights)
    return matrix

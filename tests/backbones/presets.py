"""Small KerasHub presets with random weights, and the embedding that KerasHub gives for each."""

import json

import keras
import keras_hub
import numpy as np
from safetensors.numpy import save_file

from tests.samples import SIZE

models, layers = keras_hub.models, keras_hub.layers
SHAPE = (SIZE, SIZE, 3)
MEAN, DEVIATION = np.array([0.48, 0.45, 0.4]), np.array([0.27, 0.26, 0.28])
SIZES = {"num_layers": 2, "hidden_dim": 16, "num_heads": 2}
TOWER = SIZES | {"intermediate_dim": 32}
TEXT = TOWER | {"vocabulary_size": 20, "embedding_dim": 16, "num_layers": 1}


def _clip():
    vision = models.CLIPVisionEncoder(8, image_shape=SHAPE, name="vision_encoder", **TOWER)
    return models.CLIPBackbone(vision, models.CLIPTextEncoder(**TEXT, name="text_encoder"), 12)


def _siglip():
    vision = models.SigLIPVisionEncoder(8, image_shape=SHAPE, name="vision_encoder", **TOWER)
    return models.SigLIPBackbone(vision, models.SigLIPTextEncoder(**TEXT, name="text_encoder"))


def _resnet():
    stacks = {"stackwise_num_filters": [64, 16], "stackwise_num_blocks": [1, 1]}
    return models.ResNetBackbone(
        [64], [3], **stacks, stackwise_num_strides=[1, 2], block_type="basic_block"
    )


FAMILIES = {
    "CLIP": (_clip, lambda model, x: model.get_vision_embeddings(x)),
    "SigLIP": (_siglip, lambda model, x: model.get_vision_embeddings(x)),
    "DINOV2": (
        lambda: models.DINOV2Backbone(
            8, image_shape=SHAPE, position_embedding_shape=(48, 48), num_register_tokens=2, **TOWER
        ),
        lambda model, x: model({"images": x})[:, 0],
    ),
    "DINOV3": (
        lambda: models.DINOV3Backbone(8, image_shape=SHAPE, **TOWER),
        lambda model, x: model({"pixel_values": x})[:, 0],
    ),
    "ViT": (
        lambda: models.ViTBackbone(SHAPE, 8, mlp_dim=32, **SIZES),
        lambda model, x: model(x)[:, 0],
    ),
    "ResNet": (_resnet, lambda model, x: np.mean(model(x), axis=(1, 2))),
}


def write_preset(family, folder):
    keras.utils.set_random_seed(0)
    model, random = FAMILIES[family][0](), np.random.default_rng(0)
    for weight in model.trainable_weights:  # Fresh ones leave a class token blind to the image.
        if weight.name != "interpolated_position_embeddings":
            weight.assign(weight + random.normal(0, 0.1, weight.shape).astype("float32"))
    model.save_to_preset(str(folder))
    scale, offset = (1 / 255 / DEVIATION).tolist(), (-MEAN / DEVIATION).tolist()
    converter = getattr(layers, f"{family}ImageConverter")
    converter(image_size=SHAPE[:2], scale=scale, offset=offset).save_to_preset(str(folder))
    return folder


def hub_embedding(family, folder, pixels, **options):
    converter = layers.ImageConverter.from_preset(str(folder), image_size=pixels.shape[1:3])
    model = models.Backbone.from_preset(str(folder), **options)
    return np.asarray(FAMILIES[family][1](model, converter(pixels)))


def write_transformers_vit(folder):
    """A ViT folder as `transformers` saves it, with one block."""
    folder.mkdir()
    config = {"model_type": "vit", "image_size": SIZE, "patch_size": 8, "qkv_bias": True}
    config |= {"num_hidden_layers": 1, "num_attention_heads": 2, "hidden_size": 16}
    config |= {"intermediate_size": 32, "hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    processor = {"do_normalize": True, "size": SIZE}
    processor |= {"image_mean": MEAN.tolist(), "image_std": DEVIATION.tolist()}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "preprocessor_config.json").write_text(json.dumps(processor))
    block = {f"attention.attention.{part}": (16, 16) for part in ("query", "key", "value")}
    block |= {"attention.output.dense": (16, 16), "intermediate.dense": (32, 16)}
    block |= {"output.dense": (16, 32), "layernorm_before": (16,), "layernorm_after": (16,)}
    kernels = {f"encoder.layer.0.{name}": shape for name, shape in block.items()}
    kernels |= {"layernorm": (16,), "embeddings.patch_embeddings.projection": (16, 3, 8, 8)}
    shapes = {"embeddings.cls_token": (1, 1, 16), "embeddings.position_embeddings": (1, 17, 16)}
    for name, shape in kernels.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    random = np.random.default_rng(0)
    weights = {f"vit.{n}": random.normal(0, 0.3, s).astype("float32") for n, s in shapes.items()}
    save_file(weights, folder / "model.safetensors")
    return folder

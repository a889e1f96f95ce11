"""Folders with random weights, in the layouts that the hub's models have."""

import itertools
import json

import numpy as np
import sentencepiece
from safetensors.numpy import save_file

from tests.backbones import lite0_package

WIDTH, HEADS, BLOCKS, SIDE = 32, 2, 3, 3
TEXT_LENGTH, TOKENS = 12, 40


def write_dinov2(folder):
    folder.mkdir(exist_ok=True)
    square = [f"attention.attention.{part}" for part in ("query", "key", "value")]
    block = dict.fromkeys([*square, "attention.output.dense"], (WIDTH, WIDTH))
    block |= {"mlp.fc1": (4 * WIDTH, WIDTH), "mlp.fc2": (WIDTH, 4 * WIDTH)}
    block |= {"norm1": (WIDTH,), "norm2": (WIDTH,)}
    kernels = {"layernorm": (WIDTH,), "embeddings.patch_embeddings.projection": (WIDTH, 3, 14, 14)}
    shapes = {"embeddings.cls_token": (1, 1, WIDTH), "embeddings.mask_token": (1, WIDTH)}
    shapes["embeddings.position_embeddings"] = (1, 1 + SIDE**2, WIDTH)
    for layer in (f"encoder.layer.{number}" for number in range(BLOCKS)):
        kernels |= {f"{layer}.{name}": shape for name, shape in block.items()}
        shapes |= {f"{layer}.layer_scale{number}.lambda1": (WIDTH,) for number in (1, 2)}
    _write_random(folder, kernels, shapes)
    config = {"model_type": "dinov2", "image_size": 14 * SIDE, "patch_size": 14, "mlp_ratio": 4}
    config |= {"hidden_size": WIDTH, "num_attention_heads": HEADS, "num_hidden_layers": BLOCKS}
    config |= {"layerscale_value": 1.0, "use_swiglu_ffn": False, "drop_path_rate": 0.0}
    config |= {"hidden_dropout_prob": 0.0}
    processor = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "preprocessor_config.json").write_text(json.dumps(processor | {"size": 14 * SIDE}))
    return folder


def write_timm_lite0(folder):
    """The package's weights under timm's names. timm's own file has not been at hand."""
    stages = [(stage, at) for stage, n in enumerate((1, 2, 2, 3, 3, 4, 1)) for at in range(n)]
    outer = {"_conv_stem": "conv_stem", "_bn0": "bn1", "_conv_head": "conv_head", "_bn1": "bn2"}
    first = {"_depthwise_conv": "conv_dw", "_bn1": "bn1", "_project_conv": "conv_pw", "_bn2": "bn2"}
    later = {"_expand_conv": "conv_pw", "_bn0": "bn1", "_depthwise_conv": "conv_dw", "_bn1": "bn2"}
    later |= {"_project_conv": "conv_pwl", "_bn2": "bn3"}
    renamed = {}
    for name, values in lite0_package.weights().items():
        *block, layer, kind = name.split(".")
        if block:
            stage, at = stages[int(block[1])]
            layer = f"blocks.{stage}.{at}.{(later if stage else first)[layer]}"
        renamed[f"{(outer | {'_fc': 'classifier'}).get(layer, layer)}.{kind}"] = np.array(
            values, order="C"
        )
    save_file(renamed, folder / "model.safetensors")
    return folder


def write_siglip(folder, width=WIDTH, heads=HEADS, blocks=2, hidden=48, patch=8, side=SIDE):
    """With random weights, and a tokenizer that knows few letters."""
    folder.mkdir(exist_ok=True)
    wide, square = (hidden, width), (width, width)
    dense = {"mlp.fc1": wide, "mlp.fc2": wide[::-1]}
    block = dense | {f"self_attn.{part}_proj": square for part in ("q", "k", "v", "out")}
    block |= {"layer_norm1": (width,), "layer_norm2": (width,)}
    head = dense | {"attention.out_proj": square, "layernorm": (width,)}
    kernels = {f"vision_model.head.{name}": shape for name, shape in head.items()} | {
        "vision_model.embeddings.patch_embedding": (width, 3, patch, patch),
        "vision_model.post_layernorm": (width,),
        "text_model.final_layer_norm": (width,),
        "text_model.head": square,
    }
    for tower, number in itertools.product(("vision", "text"), range(blocks)):
        kernels |= {f"{tower}_model.encoder.layers.{number}.{n}": s for n, s in block.items()}
    shapes = {
        "logit_scale": (1,),
        "vision_model.embeddings.position_embedding.weight": (side**2, width),
        "vision_model.head.probe": (1, 1, width),
        "vision_model.head.attention.in_proj_weight": (3 * width, width),
        "vision_model.head.attention.in_proj_bias": (3 * width,),
        "text_model.embeddings.position_embedding.weight": (TEXT_LENGTH, width),
        "text_model.embeddings.token_embedding.weight": (TOKENS, width),
        "logit_bias": (1,),
    }
    _write_random(folder, kernels, shapes)
    tower = {"hidden_size": width, "num_attention_heads": heads, "num_hidden_layers": blocks}
    tower |= {"intermediate_size": hidden}
    config = {
        "model_type": "siglip",
        "vision_config": tower | {"patch_size": patch, "image_size": patch * side},
        "text_config": tower | {"max_position_embeddings": TEXT_LENGTH},
    }
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "tokenizer_config.json").write_text('{"tokenizer_class": "GemmaTokenizer"}')
    with (folder / "tokenizer.model").open("wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(["a red bus in the rain", "two dogs", "green blue 猫"] * 9),
            model_writer=file,
            model_type="bpe",
            vocab_size=TOKENS,
            minloglevel=2,
            pad_id=0,
            eos_id=1,
            bos_id=2,
            unk_id=3,
        )
    return folder


def _write_random(folder, kernels, shapes):
    """Each of `kernels` gets a weight and a bias."""
    for name, shape in kernels.items():
        shapes = shapes | {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    random, weights = np.random.default_rng(0), {}
    for name, shape in shapes.items():
        spread = np.prod(shape[1:]) ** -0.5 if len(shape) > 1 and "weight" in name else 0.3
        weights[name] = random.normal("norm" in name and "weight" in name, spread, shape)
    save_file({n: w.astype("float32") for n, w in weights.items()}, folder / "model.safetensors")

"""SigLIP's two towers, and the pretrained model as an encoder."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest
import sentencepiece
from matplotlib import cbook
from safetensors.numpy import load_file
from scipy import special
from sklearn import datasets

import rcdh_keras as rk
from rcdh_keras import cache
from rcdh_keras.backbones import records, transformer_weights
from rcdh_keras.backbones.litert import converted_towers, tower_conversion
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.backbones.records import record_of
from rcdh_keras.data.decoding import pixels
from rcdh_keras.data.decoding.conventions import BILINEAR
from rcdh_keras.encoding.runtimes import pretrained as as_it_is
from tests import samples
from tests.backbones.hub_copies import HEADS, TEXT_LENGTH, WIDTH

PIXELS = np.random.default_rng(0).uniform(0, 255, (2, 24, 24, 3)).astype("float32")


class ByNumpy:
    def __init__(self, folder, tower):
        everything = load_file(folder / "model.safetensors")
        self.weights = {name.removeprefix(f"{tower}_model."): x for name, x in everything.items()}

    def dense(self, x, name):
        kernel = self.weights[f"{name}.weight"].reshape(-1, x.shape[1])
        return x @ kernel.T + self.weights[f"{name}.bias"]

    def norm(self, x, name):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-6)
        return x * self.weights[f"{name}.weight"] + self.weights[f"{name}.bias"]

    def mlp(self, x, name):
        h = self.dense(x, f"{name}.mlp.fc1")
        h = h / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * (h + 0.044715 * h**3)))
        return self.dense(h, f"{name}.mlp.fc2")

    def attend(self, *parts):
        q, k, v = (part.reshape(len(part), HEADS, -1) for part in parts)
        shares = special.softmax(np.einsum("ihd,jhd->hij", q, k) / (WIDTH / HEADS) ** 0.5, 2)
        return np.einsum("hij,jhd->ihd", shares, v).reshape(len(q), -1)

    def blocks(self, x):
        x = x + self.weights["embeddings.position_embedding.weight"]
        for at in ("encoder.layers.0", "encoder.layers.1"):
            normed = self.norm(x, f"{at}.layer_norm1")
            mixed = self.attend(*(self.dense(normed, f"{at}.self_attn.{p}_proj") for p in "qkv"))
            x = x + self.dense(mixed, f"{at}.self_attn.out_proj")
            x = x + self.mlp(self.norm(x, f"{at}.layer_norm2"), at)
        return x

    def image(self, photo):
        patches = (photo / 127.5 - 1).reshape(3, 8, 3, 8, 3).transpose(0, 2, 4, 1, 3).reshape(9, -1)
        x = self.blocks(self.dense(patches, "embeddings.patch_embedding"))
        x = self.norm(x, "post_layernorm")
        kinds = (self.weights[f"head.attention.in_proj_{kind}"] for kind in ("weight", "bias"))
        parts = zip(
            (self.weights["head.probe"][0], x, x), *(np.split(k, 3) for k in kinds), strict=True
        )
        found = self.attend(*(rows @ kernel.T + bias for rows, kernel, bias in parts))
        found = self.dense(found, "head.attention.out_proj")
        return (found + self.mlp(self.norm(found, "head.layernorm"), "head"))[0], x.mean(0)

    def text(self, ids):
        x = self.blocks(self.weights["embeddings.token_embedding.weight"][ids])
        return self.dense(self.norm(x, "final_layer_norm"), "head")[-1]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@pytest.fixture(scope="module")
def untrained(small_siglip):
    return as_it_is.of_name(str(small_siglip), int8=False)


def test_the_image_tower_gives_the_embedding_and_the_mean_of_the_patches(small_siglip):
    embedding, mean = zip(*map(ByNumpy(small_siglip, "vision").image, PIXELS), strict=True)
    for how, due in {None: np.hstack([embedding, mean]), "first": embedding, "mean": mean}.items():
        backbone = rk.backbone(small_siglip, tokens=how)
        np.testing.assert_allclose(backbone(PIXELS), due, atol=1e-4)
        assert rk.HashingModel(backbone, 8, 2).decoder_version == BILINEAR


def test_a_saved_model_keeps_its_record(small_siglip, tmp_path):
    model = rk.HashingModel(rk.backbone("siglip2_base", small_siglip), 8, 2, "label-first")
    model.unfreeze(blocks=1)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras").backbone
    assert loaded.record == model.backbone.record and loaded.matches_its_text_tower()
    tuned = [layer.name for layer in loaded.layers if layer.trainable_weights]
    assert tuned == ["block1", "norm", "pooling"] and model.patch_grid == 3
    loaded.get_layer("norm").beta.assign_add(np.ones(WIDTH))
    assert not loaded.matches_its_text_tower()
    assert not rk.backbone(small_siglip, weights=None).matches_its_text_tower()


def test_texts_are_lower_cased_ended_and_padded(untrained, small_siglip):
    pieces = sentencepiece.SentencePieceProcessor(str(small_siglip / "tokenizer.model"))
    ids = [(pieces.encode(text) + [1] + [0] * 12)[:TEXT_LENGTH] for text in ("a red bus", "猫")]
    due = unit(np.array([ByNumpy(small_siglip, "text").text(row) for row in ids]))
    np.testing.assert_allclose(untrained.encode_text(["A Red BUS", "猫"]), due, atol=2e-3)
    assert untrained.encode_text("a red bus").shape == (1, WIDTH)
    assert not [item for item in cache.items() if "image tower" in item.about]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([], "at least one"),
        (["dogs", " \n"], "no words"),
        (["two dogs " * 12], "too long.*11 tokens"),
        (["a" + " " * 10**6 + "dog"], "too long"),
        ([b"dogs"], "must be a string"),
        (["dog\udcff"], "not valid Unicode"),
    ],
)
def test_a_text_that_would_be_misread_is_refused(texts, message, untrained):
    with pytest.raises(rk.InputError, match=message):
        untrained.encode_text(texts)


def test_only_a_model_with_a_text_tower_is_an_encoder_as_it_is(small_dinov2):
    for name in ("dinov2_small", small_dinov2):
        with pytest.raises(rk.InputError, match=r"without a text tower.*rcdh train"):
            rk.open_encoder(name)
    with pytest.raises(FileNotFoundError, match="runs/first does not exist"):
        rk.open_encoder("runs/first")
    assert rk.open_encoder("siglip2_base").text_width == 768  # Nothing is downloaded yet.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model_type": "siglip2"}, "siglip2 model.*NaFlex"),
        ({"vision_config": {"hidden_size": "768"}}, "'768' as hidden_size"),
        ({"vision_config": {"hidden_act": "relu"}}, '"hidden_act": "relu".*not supported'),
        ({"model_type": "dinov2", "vision_config": {"use_swiglu_ffn": True}}, "use_swiglu_ffn"),
    ],
)
def test_a_relative_that_computes_something_else_is_refused(
    change, message, small_siglip, tmp_path
):
    folder = shutil.copytree(small_siglip, tmp_path / "other")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | change))
    with pytest.raises(rk.InputError, match=message):
        rk.backbone("someone/other", folder)


@pytest.mark.slow
def test_once_converted_it_indexes_without_tensorflow(small_siglip, photos, tmp_path, monkeypatch):
    monkeypatch.setenv("RCDH_CACHE", str(tmp_path / "cache"))
    files = [Path(path).read_bytes() for path in photos.paths[:4]]
    by_numpy = ByNumpy(small_siglip, "vision")
    due = unit(np.array([by_numpy.image(pixels.decode(file, 24, BILINEAR))[0] for file in files]))
    for int8, tolerance in ((False, 1e-4), (True, 0.05)):
        found = as_it_is.of_name(str(small_siglip), int8).run(files)["image_vector"]
        np.testing.assert_allclose(found, due, atol=tolerance)
    rk.open_encoder(small_siglip).run(files)  # That finds the faster form.
    assert not [item for item in cache.items() if "text" in item.about]
    rk.open_encoder(small_siglip).encode_text(["two dogs"])
    program = f"""if True:
        import sys, rcdh_keras as rk
        library = rk.Library({str(tmp_path / "index")!r}, {str(small_siglip)!r})
        library.add(rk.data.load({str(Path(photos.paths[0]).parent)!r}))
        found = rk.Library({str(tmp_path / "index")!r}).search(text="two dogs")
        print(len(library.index), len(found), "tensorflow" in sys.modules)
    """
    assert samples.python("-c", program).stdout == "120 10 False\n"
    monkeypatch.setenv("RCDH_RUNTIME", "tensorflow")
    found = rk.open_encoder(small_siglip).run(files)["image_vector"]
    np.testing.assert_allclose(found, due, atol=1e-4)


@pytest.mark.parametrize(
    ("cpu", "timed", "int8"), [("avx512_vnni", False, True), ("a", False, False), ("b", True, True)]
)
def test_the_faster_form_is_timed_once_for_each_cpu(cpu, timed, int8, small_siglip, monkeypatch):
    record, answers = record_of(str(small_siglip)).pinned(), iter([timed])
    monkeypatch.setattr(converted_towers, "_cpu", lambda: cpu)
    monkeypatch.setattr(tower_conversion, "int8_is_faster", lambda record: next(answers))
    assert [converted_towers.int8_is_faster(record) for _ in range(2)] == [int8, int8]


@pytest.mark.slow
def test_the_real_towers_give_what_transformers_gives(pretrained_siglip):
    """The first five values of each unit vector, by transformers 5.27 with PyTorch 2.13."""
    record, examples = records.SIGLIP2_BASE, Path(datasets.__file__).with_name("images")
    files = [
        Path(cbook.get_sample_data("grace_hopper.jpg", False)),
        *sorted(examples.glob("*.jpg")),
    ]
    photos = np.array([pixels.decode(file.read_bytes(), 224, BILINEAR) for file in files])
    seen = unit(np.asarray(rk.backbone("siglip2_base")(photos))[:, :768])
    due = [
        [-0.0419, -0.0332, 0.0002, 0.0086, 0.0475],
        [0.0055, -0.0188, 0.0114, 0.0191, 0.0241],
        [-0.0411, -0.0106, 0.0175, -0.0149, 0.0270],
    ]
    np.testing.assert_allclose(seen[:, :5], due, atol=1e-3)
    tower, table = transformer_weights.text_tower(record), transformer_weights.token_table(record)
    tokenizer = record.source.checked("tokenizer.model").read_bytes()
    logit = transformer_weights.logit(record)
    np.testing.assert_allclose(logit, [112.67, -16.77], atol=0.01)
    encode = TextEncoder(
        record.tokenizing, tokenizer, lambda ids: np.asarray(tower(table[ids])), logit
    )
    texts = {
        "A red bus in the rain": [0.0101, -0.0478, 0.0087, -0.0020, 0.1859],
        "красный цветок крупным планом": [0.0211, -0.0555, 0.0181, -0.0272, 0.2832],
        "湖边的中国宝塔": [0.0463, -0.0394, 0.0221, 0.0199, 0.3062],
        "قطة تنام على الأريكة": [-0.0021, -0.0109, -0.0198, 0.0040, 0.2722],
    }
    read = encode(list(texts))
    np.testing.assert_allclose(read[:, :5], list(texts.values()), atol=3e-4)
    np.testing.assert_allclose([seen[1] @ read[2], seen[2] @ read[1]], [0.1566, 0.0911], atol=1e-3)

"""An encoder with a text tower, which knows the colours of the sample photos' corners."""

import io

import numpy as np
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.codes import packed
from rcdh_keras.encoding.encoder import Runtime
from tests import samples

WIDTH, WORDS = 32, ["azure", "lime", "crimson", "lemon"]  # For `samples.COLOURS`.


def unit(x):
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype("f")


class Tower(TextEncoder):
    def __init__(self):
        self.logit = np.array([60, -20])

    def __call__(self, texts):
        noise = [
            np.random.default_rng([*text.encode()]).normal(0, 0.03, WIDTH - 5) for text in texts
        ]
        said = [[*(word in text for word in WORDS), 1] for text in texts]
        return unit(np.hstack([said, noise]))


def colours():
    facts = {"id": "colours", "bits": 8, "location": "colours", "text_width": WIDTH}
    return rk.Encoder(runtime=_Colours(), is_trained=False, **facts)


class _Colours(Runtime):
    encoded = 0

    def opener(self):
        return colours

    def text_tower(self):
        return Tower()

    def run(self, signature, files):
        self.encoded += len(files)
        images = np.array([Image.open(io.BytesIO(file)).resize((48, 40)) for file in files], "f")
        corners = images[:, [10, 10, 30, 30], [12, 36, 12, 36]]
        shown = np.abs(corners - [*samples.COLOURS.values()]).max(axis=2) < 40
        rest = (
            images.reshape(len(files), -1)[:, :: 5760 // (WIDTH - 5)][:, : WIDTH - 5] / 900 + 1e-3
        )
        vectors = unit(np.hstack([shown, np.zeros((len(files), 1)), rest]))
        return packed(
            {"code": vectors[:, :8], "query_code": vectors[:, :8], "image_vector": vectors}
        )

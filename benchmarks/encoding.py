"""Photos a second, from files: each way to run an export, beside stock `model.export`.

Usage: python -m benchmarks.encoding RUN... DATA
"""

import functools
import io
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from PIL import Image

import rcdh_keras as rk
from benchmarks.measuring import side_by_side
from rcdh_keras.data.decoding.images import decode_batch
from rcdh_keras.encoding.runtimes import saved_model

COUNT, BATCH = 256, 16
# Many short turns, so that a change in the machine's speed falls on all alike.
ROUNDS = 7


def enlarged(file: bytes) -> bytes:
    """12 megapixels, with enough grain to take as many bytes as a phone's photo."""
    smooth = np.asarray(Image.open(io.BytesIO(file)).convert("RGB").resize((4000, 3000)))
    grain = np.random.default_rng(0).integers(-8, 9, (3000, 4000, 1), np.int16)
    large = io.BytesIO()
    Image.fromarray((smooth + grain).clip(0, 255).astype(np.uint8)).save(large, "JPEG", quality=90)
    return large.getvalue()


def in_batches(run: Callable[[list[bytes]], object], files: list[bytes]) -> list:
    return [run(files[start : start + BATCH]) for start in range(0, len(files), BATCH)]


def compare(title: str, runs: dict[tuple[str, str], Callable], files: list[bytes]) -> None:
    few = files[:BATCH]
    timed = {" ".join(key): functools.partial(in_batches, run, few) for key, run in runs.items()}
    seconds = side_by_side(ROUNDS, **timed)
    codes = {
        key: np.unpackbits([batch["code"] for batch in in_batches(run, files)])
        for key, run in runs.items()
        if key[1] != "stock"
    }
    print(f"{title}, {np.mean([len(file) for file in files]) / 1e3:,.0f} kB each")
    print("| Backbone | Encoder | Photos a second | Ratio to stock | Bits equal |")
    for model, way in runs:
        taken, stock = seconds[f"{model} {way}"], seconds[f"{model} stock"]
        same = np.mean(codes.get((model, way), -1) == codes[model, "SavedModel"])
        shown = f"{same:.3%}" if same else ""
        print(f"| {model} | {way} | {len(few) / taken:.1f} | {stock / taken:.2f}x | {shown} |")


def ways(model: keras.Model, photos: rk.data.Collection, folder: str) -> dict[str, Callable]:
    size = model.image_size
    signature = [tf.TensorSpec([None, size, size, 3])]
    model.export(f"{folder}/stock", input_signature=signature, verbose=False)
    stock, ours = tf.saved_model.load(f"{folder}/stock"), rk.export(model, f"{folder}/ours")
    return {
        # The stock export has no decoder, so it borrows ours.
        "stock": lambda batch: stock.serve(decode_batch(tf.constant(batch), size)),
        "SavedModel": saved_model.of_export(ours).run,
        "LiteRT": rk.open_encoder(ours).run,
        "int8": rk.open_encoder(rk.export(model, f"{folder}/int8", int8=photos)).run,
    }


if __name__ == "__main__":
    photos, runs = rk.data.load(sys.argv[-1]), {}
    files = [Path(path).read_bytes() for path in photos.paths[:COUNT]]
    with tempfile.TemporaryDirectory() as folder:
        for number, run in enumerate(sys.argv[1:-1]):
            model = keras.saving.load_model(Path(run, "model.keras"))
            for way, encode in ways(model, photos, f"{folder}/{number}").items():
                runs[f"{model.backbone.name} at {model.image_size}", way] = encode
        compare("As they are", runs, files)
        compare("12 megapixels", runs, list(map(enlarged, files[:BATCH])))

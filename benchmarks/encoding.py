"""Photos a second: the export beside stock `model.export`, and indexing beside the bare encoder.

Usage: python -m benchmarks.encoding RUN DATA
"""

import sys
import tempfile
from pathlib import Path

import keras
import tensorflow as tf

import rcdh_keras as rk
from benchmarks.measuring import side_by_side
from rcdh_keras.data.images import decode_batch
from rcdh_keras.serving.indexing import update_index

COUNT, BATCH = 256, 32

if __name__ == "__main__":
    model = keras.saving.load_model(Path(sys.argv[1], "model.keras"))
    photos = rk.data.load(sys.argv[2]).subset(slice(COUNT))
    files = [Path(path).read_bytes() for path in photos.paths]
    batches = [files[start : start + BATCH] for start in range(0, len(files), BATCH)]
    pixels = [decode_batch(tf.constant(batch), model.image_size) for batch in batches]
    with tempfile.TemporaryDirectory() as folder:
        model.export(
            f"{folder}/stock",
            input_signature=[tf.TensorSpec([None, *pixels[0].shape[1:]])],
            verbose=False,
        )
        stock, encoder = (
            tf.saved_model.load(f"{folder}/stock"),
            rk.open_encoder(rk.export(model, f"{folder}/ours")),
        )
        from_pixels = tf.saved_model.load(encoder.location).signatures["pixels"]
        seconds = side_by_side(
            3,
            stock_pixels=lambda: [stock.serve(batch) for batch in pixels],
            pixels=lambda: [from_pixels(tf.cast(batch, tf.uint8)) for batch in pixels],
            # The stock export has no decoder, so it borrows ours.
            stock_files=lambda: [
                stock.serve(decode_batch(tf.constant(batch), model.image_size)) for batch in batches
            ],
            files=lambda: [encoder.run(batch) for batch in batches],
            index=lambda: update_index(
                rk.open_index(tempfile.mkdtemp(dir=folder), model.bits), encoder, photos
            ),
        )
    rates = {name: len(files) / taken for name, taken in seconds.items()}
    for given in ("pixels", "files"):
        ours, theirs = rates[given], rates[f"stock_{given}"]
        print(f"from {given}: {ours:.0f} photos/s, stock {theirs:.0f}: {ours / theirs:.2f}x")
    print(f"indexing: {rates['index']:.0f} photos/s, {rates['index'] / rates['files']:.0%} of that")

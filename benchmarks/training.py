"""Where a fine-tuning step's time goes, and how a run grows with the number of photos.

Usage: python -m benchmarks.training DATA    (at least 20,000 photos)
"""

import os
import sys
import tempfile
import time

import psutil
import tensorflow as tf

import rcdh_keras as rk
from benchmarks.measuring import in_new_process, peak_megabytes, side_by_side
from rcdh_keras.methods.parts.objective import HeadOutput
from rcdh_keras.training.run import train
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

BATCH, LIST = 48, 10_000


def steps(photos: rk.data.Collection) -> None:
    batches = photos.subset(slice(40 * BATCH)).to_dataset(BATCH, training=True, augment=True)
    images, labels = next(iter(batches))
    for blocks in (TrainSettings().fine_tune_blocks, None):
        backbone = rk.backbone("efficientnet_lite0")
        model = rk.HashingModel(backbone, 64, photos.num_labels, memory_size=LIST - BATCH)
        model.unfreeze(blocks)
        model.compile("adam", jit_compile=False)
        model.objective.rank_memory(
            tf.random.normal((LIST, 64)), photos.labels[:LIST], training=True
        )

        @tf.function
        def losses(u: tf.Tensor, objective: tf.Module = model.objective) -> tf.Tensor:
            terms = objective([HeadOutput(u, u)], labels, training=True)
            return tf.gradients(list(terms.values()), u)

        seconds = side_by_side(
            3,
            step=lambda model=model: model.train_on_batch(images, labels),
            losses=lambda losses=losses: losses(tf.random.normal((BATCH, 64))),
            pipeline=lambda: list(batches),
        )
        print(
            f"blocks {blocks or 'all'}: step {1000 * seconds['step']:.0f} ms, of which losses "
            f"{seconds['losses'] / seconds['step']:.1%}; the network takes "
            f"{BATCH / seconds['step']:.0f} "
            f"photos/s and the pipeline gives {40 * BATCH / seconds['pipeline']:.0f}",
            flush=True,
        )


def whole_run(photos: rk.data.Collection) -> None:
    """Features, two epochs of the head and one of fine-tuning; small images keep it short."""
    settings = TrainSettings(
        image_size=32,
        overrides={"epochs": 2},
        fine_tune=True,
        fine_tune_blocks=1,
        fine_tune_epochs=1,
    )
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RCDH_CACHE"] = f"{folder}/cache"
        history = train(Split.of(photos, 100, validation=100), f"{folder}/run", settings)["history"]
    memory = psutil.Process().memory_info()
    print(
        f"{len(photos):,} photos: {time.perf_counter() - began:.0f} s in all; an epoch of the head "
        f"{history[1]['seconds']:.1f} s, of fine-tuning {history[2]['seconds']:.1f} s; peak "
        f"{peak_megabytes():.0f} MB with mapped files, "
        f"{(memory.rss - memory.shared) / 1e6:.0f} MB its own at the end"
    )


if __name__ == "__main__" and sys.argv[2:]:
    whole_run(rk.data.load(sys.argv[1]).subset(slice(int(sys.argv[2]))))
elif __name__ == "__main__":
    steps(rk.data.load(sys.argv[1]))
    for count in (2_000, 20_000):
        in_new_process("training", sys.argv[1], count)

"""Small photos, models and helpers that many tests share."""

import contextlib
import io
import operator
import os
import subprocess
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np
from PIL import Image

import rcdh_keras as rk

COLOURS = {
    "blue": (20, 40, 230),
    "green": (30, 200, 60),
    "red": (230, 30, 20),
    "yellow": (240, 230, 30),
}
SIZE = 32
ON_TENSORFLOW = os.environ.get("KERAS_BACKEND", "tensorflow") == "tensorflow"
# Only there does Keras keep float64.
EXACT = 1e-9 if ON_TENSORFLOW else 1e-4


def write_photos(folder, count):
    random, rows = np.random.default_rng(0), ["image,labels"]
    for number in range(count):
        pixels = random.integers(90, 150, (40, 48, 3), np.uint8)
        chosen = sorted(random.choice(4, random.integers(1, 4), replace=False))
        for at in chosen:
            top, left = at // 2 * 20, at % 2 * 24
            pixels[top : top + 20, left : left + 24] = list(COLOURS.values())[at]
        Image.fromarray(pixels).save(folder / f"{number:03}.jpg", quality=90)
        rows.append(f"{number:03}.jpg,{'|'.join(list(COLOURS)[at] for at in chosen)}")
    (folder / "labels.csv").write_text("\n".join(rows) + "\n")
    return folder / "labels.csv"


def encoded(image, format, **options):
    file = io.BytesIO()
    image.save(file, format, **options)
    return file.getvalue()


def tiny_backbone():
    import keras

    keras.utils.set_random_seed(0)
    pixels = keras.Input((SIZE, SIZE, 3))
    x = keras.layers.Rescaling(1 / 128, -1)(pixels)
    for block, width in enumerate((8, 24)):
        x = keras.layers.Conv2D(width, 3, strides=2, name=f"block{block}_conv")(x)
        x = keras.layers.BatchNormalization(
            name=f"block{block}_norm",
            beta_initializer="random_normal",
            moving_mean_initializer="random_normal",
            moving_variance_initializer=keras.initializers.RandomUniform(0.5, 2),
        )(x)
        x = keras.layers.ReLU()(x)
    model = keras.Model(pixels, x)
    model.trainable = False
    return model


def trained_model(photos, bits=20, epochs=6, **options):
    import keras

    model = rk.HashingModel(
        tiny_backbone(),
        bits,
        photos.num_labels,
        label_names=photos.label_names,
        hidden_units=32,
        **options,
    )
    model.compile(keras.optimizers.Adam(1e-2))
    batches = photos.to_dataset(40, training=True, image_size=SIZE)
    model.fit(batches, epochs=epochs, shuffle=False, verbose=0)
    return model


def feature_set(count=256, labels=6, seed=0):
    """Features that are a noisy mix of their labels."""
    random = np.random.default_rng(seed)
    y = (random.random((count, labels)) < 0.3).astype(np.float32)
    x = y @ random.standard_normal((labels, 24)) + 0.2 * random.standard_normal((count, 24))
    return x.astype(np.float32), y


def array(tensor):
    import keras

    return keras.ops.convert_to_numpy(tensor)


def values_and_gradient(function, inputs, dtype="float32"):
    """The gradient is that of their sum, on the back end that Keras runs on."""
    import keras

    inputs = keras.ops.convert_to_tensor(np.asarray(inputs, dtype))
    if keras.backend.backend() == "jax":
        import jax

        values, backwards = jax.vjp(function, inputs)
        return array(values), array(backwards(keras.ops.ones_like(values))[0])
    if keras.backend.backend() == "torch":
        (values := function(inputs.requires_grad_())).sum().backward()
        return array(values), array(inputs.grad)
    import tensorflow as tf

    with tf.GradientTape() as tape:
        tape.watch(inputs)
        values = function(inputs)
    return array(values), array(tape.gradient(values, inputs))


def batches(arrays, size, shuffle=False):
    """In the back end's own kind of dataset. JAX has none, and takes a DataLoader."""
    import keras

    if keras.backend.backend() == "tensorflow":
        import tensorflow as tf

        rows = tf.data.Dataset.from_tensor_slices(arrays)
        return (rows.shuffle(len(rows)) if shuffle else rows).batch(size)
    from torch.utils.data import DataLoader

    count = len(keras.tree.flatten(arrays)[0])
    rows = [keras.tree.map_structure(operator.itemgetter(at), arrays) for at in range(count)]
    return DataLoader(rows, size, shuffle)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def rcdh(*arguments):
    """Run the command in this process, which saves importing TensorFlow each time."""
    import warnings

    from rcdh_keras.cli import main

    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch("sys.argv", ["rcdh", *map(str, arguments)]),
        mock.patch("rcdh_keras.cli.startup.configure_back_end"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(action="always", category=UserWarning),
    ):
        warnings.simplefilter("ignore", DeprecationWarning)  # As Python does outside pytest.
        try:
            main.main()
        except SystemExit as exit:
            status = exit.code
    return Outcome(status, out.getvalue(), err.getvalue())


def with_path(*folders):
    """The environment of a Python that looks for modules in these folders first."""
    return os.environ | {
        "PYTHONPATH": os.pathsep.join([*map(str, folders), os.environ["PYTHONPATH"]])
    }


def python(*arguments, **options):
    """Run Python in a new process; it must succeed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=500, **options)
    assert done.returncode == 0, done.stderr[-4000:]
    return done

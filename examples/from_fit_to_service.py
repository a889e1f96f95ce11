"""
Title: Image search with a model of your own
Description: Train a small network with `fit`, export it, and search its codes over HTTP.
Usage: python from_fit_to_service.py LABELS.csv    (needs the extra `serve`)
"""

"""
## Introduction

An encoder is any Keras model that ends in *relaxed codes*: one number for each bit, which is 1
where that number is above 0. We will build one from stock layers and a `HashHead`, train it so that
photos with the same labels get near codes, and then follow one photo's code from the model to a
search service.

## Setup
"""

import re
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import requests
import tensorflow as tf

import rcdh_keras as rk

IMAGE_SIZE, BITS, BATCH_SIZE, EPOCHS = (48, 64), 32, 64, 8

keras.utils.set_random_seed(0)
keras.config.set_dtype_policy("mixed_float16")  # It pays on a GPU.

"""
## Prepare the data

We hold out a tenth of the photos as queries. The others are the training set, and also the gallery
that the queries search. `to_dataset` gives a `tf.data.Dataset` of images from 0 to 255, decoded as
the export will decode them. From there on it is an ordinary pipeline.
"""

photos = rk.data.load(sys.argv[1]).without_unknown().readable()
gallery, queries = photos.split(queries=len(photos) // 10, seed=0)

query_ds = queries.to_dataset(BATCH_SIZE, image_size=IMAGE_SIZE).cache()
gallery_ds = gallery.to_dataset(BATCH_SIZE, image_size=IMAGE_SIZE).cache()


def relight(images, labels):
    return tf.clip_by_value(tf.image.random_brightness(images, 20), 0, 255), labels


train_ds = (
    gallery_ds.unbatch()
    .apply(tf.data.experimental.assert_cardinality(len(gallery)))
    .shuffle(2000)
    .batch(BATCH_SIZE)
    .map(relight)
    .prefetch(2)
)

"""
## Build the model

`Rescaling` lies inside the model. That shows the export how its images are scaled, and no client
has to know.

This network is tiny so that the page runs in minutes on a CPU, and it learns little from a few
thousand real photos. For good results, put a pretrained one in its place, such as
`x = rk.backbone("efficientnet_lite0", image_size=IMAGE_SIZE)(images)`.
"""

images = keras.Input((*IMAGE_SIZE, 3))
x = keras.layers.Rescaling(1 / 127.5, offset=-1)(images)
for filters in (16, 32, 64):
    x = keras.layers.Conv2D(filters, 3, strides=2, activation="relu")(x)
x = keras.layers.GlobalAveragePooling2D()(x)
model = keras.Model(images, rk.layers.HashHead(BITS, hidden_units=128)(x), name="small_convnet")

"""
## Train

The two metrics search within each batch, which costs almost nothing. The callback searches the
whole gallery, which is the score to report. Watch both with `tensorboard --logdir logs`.
"""

model.compile(
    optimizer=keras.optimizers.Adam(3e-3),
    loss=rk.losses.ListwiseLoss(),
    metrics=[rk.metrics.NDCG(k=10), rk.metrics.ACG(k=10)],
)
retrieval = rk.RetrievalCallback(
    query_ds, gallery_ds, k=(10, 100), every=2, log_dir="logs", label_names=photos.label_names
)
model.fit(
    train_ds,
    validation_data=query_ds,
    epochs=EPOCHS,
    shuffle=False,
    callbacks=[retrieval, keras.callbacks.TensorBoard("logs")],
    verbose=2,
)

"""
## What does hashing cost?

`rk.evaluate` ranks floats by their cosine, and packed codes by their Hamming distance.
"""

u_queries, u_gallery = (model.predict(batches, verbose=0) for batches in (query_ds, gallery_ds))
labels = queries.labels, gallery.labels
floats = rk.evaluate(u_queries, u_gallery, *labels, k=10)
codes = rk.evaluate(*(np.packbits(u > 0, axis=1) for u in (u_queries, u_gallery)), *labels, k=10)
print(f"NDCG@10 is {floats['ndcg']:.3f} with floats, and {codes['ndcg']:.3f} with {BITS} bits.")

"""
## Export

The export takes photo files, and computes in float32. So a bit can differ from the mixed-precision
model's where its relaxed code is nearly 0.
"""

version = rk.export(model, "savedmodels/mine")
stored = rk.open_encoder(model).encode(gallery).code
sure = np.abs(u_gallery) > 0.1
assert (np.unpackbits(stored, axis=1) == (u_gallery > 0))[sure].all()
print("In the model:  ", stored[0].tobytes().hex())

"""
TF Serving loads it in a session, without any code of this package. We do the same in a new process.
"""

IN_A_SESSION = """
import sys, tensorflow as tf
with tf.compat.v1.Session(graph=tf.Graph()) as session:
    model = tf.compat.v1.saved_model.load(session, ["serve"], sys.argv[1])
    signature = model.signature_def["serving_default"]
    feed = {signature.inputs["image_bytes"].name: [open(sys.argv[2], "rb").read()]}
    print(session.run(signature.outputs["code"].name, feed).tobytes().hex())
"""
command = [sys.executable, "-c", IN_A_SESSION, version, gallery.paths[0]]
print("In a session:  ", subprocess.run(command, capture_output=True, text=True).stdout.strip())

"""
## Index and search

The library runs the export on LiteRT, and keeps each photo's code and labels on disk.
"""

library = rk.Library("my-index", version)
library.add(gallery)
print("In the index:  ", library.entry(gallery.ids[0]).code.tobytes().hex())

"""
`rcdh serve my-index` starts a search page and an HTTP API. We upload the same photo to it, and
look up the code of the first result. The address that it prints has the token that it asks for.
"""

command = [sys.executable, "-m", "rcdh_keras", "serve", "my-index", "--port", "0"]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as service:
    try:
        address, token = re.search(r"(http://\S+)\?token=(\S+)", service.stdout.readline()).groups()
        headers = {"Authorization": f"Bearer {token}"}
        upload = {"image": Path(gallery.paths[0]).read_bytes()}
        results = requests.post(f"{address}search?k=5", files=upload, headers=headers).json()
    finally:
        service.terminate()

assert results[0]["distance"] == 0
print("In the service:", library.entry(results[0]["id"]).code.tobytes().hex())
for result in results:
    print(result["distance"], result["id"], result["labels"])

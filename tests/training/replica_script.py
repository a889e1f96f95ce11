"""Trains on fixed global batches and saves the outcome: `replica_script.py MODE OUT.npz`."""

import os
import sys

os.environ["TF_ENABLE_ONEDNN_OPTS"] = "1"  # As on a CPU with AVX-512, whatever this one has.

import keras
import numpy as np
import tensorflow as tf

import rcdh_keras as rk
from rcdh_keras.training.resolving import choose_strategy
from tests import samples

if sys.argv[1] == "mirrored":
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
else:
    strategy = choose_strategy()

random = np.random.default_rng(0)
images = random.uniform(0, 255, (47, 2, 2, 3)).repeat(16, 1).repeat(16, 2).astype(np.float32)
labels = (random.random((47, 4)) < 0.4).astype(np.float32)
outcome = {"replicas": strategy.num_replicas_in_sync}
# Batches of 23 split unevenly, and the last of 47 photos leaves one replica empty.
label_first = {"method": "label-first", "hidden_dropout": 0, "code_units": 8, "code_steps": 4}
for case, count, options in (
    ("float32", 47, {"memory_size": 20}),
    ("mixed_float16", 23, {"memory_size": 20, "dtype": "mixed_float16"}),
    ("float32 label-first", 47, label_first),
):
    with strategy.scope():
        model = rk.HashingModel(
            samples.tiny_backbone(), 16, 4, hidden_units=16, dropout=0, **options
        )
        model.unfreeze(rate=0.5)
        counts = [keras.metrics.TruePositives(name="hits")] if "method" in options else []
        counts += [keras.metrics.AUC(multi_label=True, name="auc")] if counts else []
        model.compile(keras.optimizers.SGD(0.05), metrics=[rk.metrics.NDCG(3), *counts])
    batches = tf.data.Dataset.from_tensor_slices((images, labels)).take(count).batch(23)
    history = model.fit(batches, epochs=2, shuffle=False, verbose=0, class_weight={0: 2}).history
    outcome |= {f"{case} {name}": values for name, values in history.items()}
    if "float32" in case:
        outcome[f"{case} evaluation"] = model.evaluate(batches.take(1), verbose=0)
    for number, weight in enumerate(model.weights):
        copies = [copy.numpy() for copy in strategy.experimental_local_results(weight.value)]
        assert all(np.array_equal(copy, copies[0]) for copy in copies), weight.path
        if "float32" in case:  # Half precision rounds too much to compare more than its losses.
            outcome[f"{case} {number} {weight.name}"] = copies[0]
if sys.argv[1] != "workers":  # Across workers, stock `fit` of a user's own model raises.
    with strategy.scope():
        own = keras.Sequential([keras.Input((32, 32, 3)), keras.layers.Flatten()])
        own.add(keras.layers.Rescaling(1, -128))
        own.compile(loss=rk.losses.ListwiseLoss(), metrics=[rk.metrics.NDCG(3), rk.metrics.ACG(3)])
    logs = own.evaluate(images, labels, batch_size=22, verbose=0, return_dict=True)
    outcome |= {f"float32 own {name}": logs[name] for name in logs if name != "loss"}
np.savez(sys.argv[2], **outcome)

"""C-RCDH's layers and losses in your own Functional model, with stock compile(loss=...)."""

import keras
import numpy as np

import rcdh_keras as rk

NUM_LABELS, BITS, LIST_SIZE = 10, 32, 10_000

# Made-up features, a noisy mix of their labels. Put your own here.
random = np.random.default_rng(0)
y = (random.random((1200, NUM_LABELS)) < 0.25).astype("float32")
x = y @ random.normal(size=(NUM_LABELS, 64)) + random.normal(size=(1200, 64))

features, labels = keras.Input((64,)), keras.Input((NUM_LABELS,))
u = rk.layers.HashHead(BITS, hidden_units=128)(features)
outputs = {
    "rank": u,
    "classification": keras.layers.Dense(NUM_LABELS)(u),
    "clustering": rk.layers.CenterMemory(NUM_LABELS)(u, labels),
    "quantization": keras.layers.Identity()(u),
}
trainer = keras.Model([features, labels], outputs)
trainer.compile(
    optimizer=keras.optimizers.Adam(3e-3),
    loss={
        "rank": rk.losses.RankConsistencyLoss(),
        "classification": rk.losses.MultiLabelSoftmaxLoss(),
        "clustering": rk.losses.MultiLabelClusteringLoss(),
        "quantization": rk.losses.QuantizationLoss(),
    },
    # The paper's weights stand beside a sum over a list of 10,000, and the rank loss is a mean.
    loss_weights={
        "rank": 1.0,
        "classification": 20 / LIST_SIZE,
        "clustering": 20 / LIST_SIZE,
        "quantization": 50 / LIST_SIZE,
    },
)
trainer.fit(
    [x[200:], y[200:]], dict.fromkeys(outputs, y[200:]), batch_size=100, epochs=20, verbose=0
)

# The codes are those of the one HashHead, so the labels and the other outputs drop away.
encoder = rk.open_encoder(rk.export(trainer, "savedmodels/own"))
codes = encoder.encode_vectors(x)["code"]
print("NDCG@100:", round(rk.evaluate(codes[:200], codes[200:], y[:200], y[200:])["ndcg"], 3))

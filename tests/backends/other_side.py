"""What `test_across.py` has each back end do: python -m tests.backends.other_side JOB FOLDER"""

import sys
from pathlib import Path

import keras
import numpy as np

import rcdh_keras as rk
from tests import samples

SHAPES = (1, 1, 1), (9, 3, 16), (24, 7, 5)  # Photos, labels and bits. JAX compiles for each.
DRAWS = 8


def of_codes(labels):
    """By name, each loss as a function of `(labels, u)`."""
    ours, baselines = rk.losses, rk.losses.baselines
    losses = {
        "rank": ours.RankConsistencyLoss(),
        "rank, 2018": ours.RankConsistencyLoss(intervals="partition", normalize=False, list_size=5),
        "listwise": ours.ListwiseLoss(label_weights={0: 3}),
        "jaccard": ours.ListwiseLoss(relevance="jaccard"),
        "quantization": ours.QuantizationLoss(),
    }
    for name in ("CSQ", "DPSH", "DSPH", "DSRH", "DTSH", "ISDH"):
        losses[name] = getattr(baselines, f"{name}Loss")()
    layers = rk.layers.LabelProxies(labels), rk.layers.LabelTargets(labels)
    centres = rk.layers.CenterMemory(labels)
    return losses | {
        "HyP2": lambda y, u: baselines.HyP2Loss(labels)(y, layers[0](u)),
        "OrthoHash": lambda y, u: baselines.OrthoHashLoss()(y, layers[1](u)),
        "softmax": lambda y, u: ours.MultiLabelSoftmaxLoss()(y, 3 * layers[1](u)),
        "MDSH": lambda y, u: baselines.MDSHLoss()(y, 3 * layers[1](u)),
        "clustering": lambda y, u: ours.MultiLabelClusteringLoss()(y, centres(u, y)),
        "expected gain": lambda y, u: ours.ExpectedGainLoss()(y, layers[1](u)),
    }, (layers[0], centres)


def losses(folder):
    """With their gradients, and the metrics, for random codes and labels, some of them unknown."""
    found, random = {}, np.random.default_rng(0)
    for photos, labels, bits in SHAPES:
        functions, layers = of_codes(labels)
        for layer in layers:
            layer.build((None, bits))
            layer.set_weights([random.normal(size=(labels, bits))])
        for draw in range(DRAWS):
            shares = random.dirichlet([draw % 2 + 1e-9, 4, 2])
            y = keras.ops.array(random.choice(np.float32([-1, 0, 1]), (photos, labels), p=shares))
            u, case = random.uniform(-1, 1, (photos, bits)), f"{photos} photos, draw {draw}"
            for name, loss in functions.items():
                both = samples.values_and_gradient(lambda u, loss=loss, y=y: loss(y, u), u)
                found[f"{name}, {case}"], found[f"gradient of {name}, {case}"] = both
            for metric in (rk.metrics.NDCG(3), rk.metrics.ACG(3)):
                found[f"{metric.name}, {case}"] = samples.array(metric(y, np.float32(u)))
    np.savez(folder / "losses.npz", **found)


def train(folder):
    """A label-first model that scores patches, and a model of one's own."""
    photos = rk.data.load(folder / "labels.csv")
    backbone = rk.backbone("dinov2_small", folder / "dinov2", 28)
    small = {"hidden_units": 16, "code_units": 16, "code_steps": 30, "patch_units": 8}
    model = rk.HashingModel(backbone, 16, 4, "label-first", photos.label_names, **small)
    model.compile(keras.optimizers.Adam(0.01))
    model.fit(photos.to_dataset(20, training=True, image_size=28), epochs=2, verbose=0)
    model.fit_look(photos)
    model.save(folder / "model.keras")
    encoder = rk.open_encoder(model)
    np.savez(folder / "codes.npz", id=encoder.id, **encoder.encode(photos).arrays())

    own = keras.Sequential([samples.tiny_backbone(), keras.layers.Flatten(), rk.layers.HashHead(8)])
    own.compile("adam", rk.losses.RankConsistencyLoss())
    own.fit(batches := photos.to_dataset(20, image_size=samples.SIZE), shuffle=False, verbose=0)
    own.save(folder / "own.keras")
    np.save(folder / "own.npy", own.predict(batches, verbose=0))


if __name__ == "__main__":
    {"losses": losses, "train": train}[sys.argv[1]](Path(sys.argv[2]))

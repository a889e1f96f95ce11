"""The paper's toy experiment: features of two dimensions under each loss, and under both.

python two_dimensions.py DATA flower tree car    # writes two_dimensions.png
"""

import math
import sys

import keras
import numpy as np
from matplotlib.figure import Figure

import rcdh_keras as rk

NAMES, PHOTOS_A_KIND, EARLY, LATE = sys.argv[2:], 250, 3, 60
WEIGHTS = {"Classification": (1, 0), "Clustering": (0, 1), "Both": (1, 1)}
if len(NAMES) != 3:
    sys.exit(__doc__)

photos = rk.data.load(sys.argv[1]).with_labels(NAMES)
kinds = photos.labels @ [1, 2, 4]  # Each set of the three labels has a number.
rows = np.concatenate([np.flatnonzero(kinds == kind)[:PHOTOS_A_KIND] for kind in range(1, 8)])
photos = photos.subset(np.sort(rows)).readable()
y, kinds = photos.labels.astype("float32"), photos.labels @ [1, 2, 4]
x = rk.backbone("dinov2_small").predict(photos.to_dataset(32, image_size=154), verbose=0)


def train(classification, clustering):
    """The points and the centres, early on and at the end."""
    keras.utils.set_random_seed(0)
    features, labels = keras.Input(x.shape[1:]), keras.Input((3,))
    u = rk.layers.LinearHead(bits=2, hidden_units=256)(features)
    memory = rk.layers.CenterMemory(3)
    model = keras.Model([features, labels], [keras.layers.Dense(3)(u), memory(u, labels)])
    rate = keras.optimizers.schedules.CosineDecay(3e-4, LATE * math.ceil(len(x) / 48))
    model.compile(
        keras.optimizers.Adam(rate),
        loss=[rk.losses.MultiLabelSoftmaxLoss(), rk.losses.MultiLabelClusteringLoss()],
        loss_weights=[classification, clustering],
    )
    for epochs in (EARLY, LATE - EARLY):
        model.fit([x, y], [y, y], batch_size=48, epochs=epochs, verbose=0)
        yield keras.Model(features, u)(x).numpy(), memory.centers.numpy()


figure = Figure(figsize=(10, 6.6), layout="constrained")
for column, (title, weights) in zip(figure.subplots(2, 3).T, WEIGHTS.items(), strict=True):
    for axes, epoch, (points, centres) in zip(column, (EARLY, LATE), train(*weights), strict=True):
        for kind in np.unique(kinds):
            name = " + ".join(photos.labels_of(np.argmax(kinds == kind)))
            axes.scatter(*points[kinds == kind].T, s=6, alpha=0.7, linewidths=0, label=name)
        if weights[1]:
            axes.scatter(*centres.T, s=50, c="grey", edgecolors="black", label="centres")
        axes.set_title(f"{title}, epoch {epoch}", fontsize=10)
        axes.set_aspect("equal", adjustable="datalim")
        axes.locator_params(nbins=5)
    print(f"{title}: the points have a spread of {points.std(axis=0).mean():.4f}")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, markerscale=2)
figure.savefig("two_dimensions.png", dpi=100)

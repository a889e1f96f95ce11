"""What the default backbone's vectors score without training: as floats, and by their signs.

Usage: python -m benchmarks.untrained QUERIES GALLERY
"""

import sys

import numpy as np

import rcdh_keras as rk
from rcdh_keras.codes import pack
from rcdh_keras.models.features import features_of

if __name__ == "__main__":
    model, labels, vectors = rk.HashingModel(rk.backbone("dinov2_small"), 64, 0, "lsh"), [], []
    for source in sys.argv[1:3]:
        photos, features = features_of(model, rk.data.load(source))
        labels.append(photos.sparse_labels)
        vectors.append(features(np.arange(len(photos))))
    queries, gallery = (side - vectors[1].mean(axis=0) for side in vectors)
    by_signs = rk.evaluate(pack(queries), pack(gallery), *labels)["ndcg"]
    by_cosine = rk.evaluate(queries, gallery, *labels)["ndcg"]
    print("| Centred vectors | Bytes a photo | NDCG@100 |")
    print(f"| float32, by cosine | {gallery[0].nbytes:,} | {by_cosine:.3f} |")
    print(f"| Their signs | {pack(gallery[0]).nbytes} | {by_signs:.3f} |")

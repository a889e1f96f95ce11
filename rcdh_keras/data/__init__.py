"""Photos and labels. Nothing here imports TensorFlow until a dataset is made."""

from rcdh_keras.data.collection import Collection, match_labels
from rcdh_keras.data.loading import load, load_vectors
from rcdh_keras.data.readers.formats import FORMATS

__all__ = ["FORMATS", "Collection", "load", "load_vectors", "match_labels"]

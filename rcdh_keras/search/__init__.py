"""Exact Hamming search and its indexes. Nothing here imports TensorFlow."""

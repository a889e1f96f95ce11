"""Retrieval quality within each batch, for `compile(metrics=...)`."""

from rcdh_keras.metrics.acg import ACG
from rcdh_keras.metrics.ndcg import NDCG

__all__ = ["ACG", "NDCG"]

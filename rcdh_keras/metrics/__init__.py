"""Retrieval quality within each batch, for `compile(metrics=...)`."""

from rcdh_keras.metrics.ranking import ACG, NDCG

__all__ = ["ACG", "NDCG"]

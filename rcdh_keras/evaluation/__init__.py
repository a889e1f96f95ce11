"""Retrieval metrics, the training callback and the report."""

"""Exports, and encoders that run them here or on TF Serving."""

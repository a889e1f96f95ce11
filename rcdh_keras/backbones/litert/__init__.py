"""Converts networks for LiteRT, and runs them there."""

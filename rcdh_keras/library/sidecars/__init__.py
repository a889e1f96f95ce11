"""Writes labels to XMP sidecars, and takes in what other photo tools change in them."""

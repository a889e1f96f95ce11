"""Writes labels to XMP sidecars, for other photo tools."""

"""Reads what people type into the search box, and answers it."""

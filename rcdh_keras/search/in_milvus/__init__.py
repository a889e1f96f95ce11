"""The index for many machines."""

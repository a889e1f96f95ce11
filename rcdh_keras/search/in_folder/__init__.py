"""The index for one machine: its segments, and their files."""

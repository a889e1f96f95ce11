"""Who reads and encodes which photos: this process, or the workers of a Dask cluster."""

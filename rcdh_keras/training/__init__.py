"""What `rcdh train` does round `model.fit`: splits, cached features, checkpoints, run folders."""

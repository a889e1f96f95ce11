"""From a source of photos to entries: plan, read, encode, and reconcile with the catalogue."""

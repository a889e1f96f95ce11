"""Networks from pixels to features, one file a family, and the ways to run them fast."""

"""Rankings and their scores."""

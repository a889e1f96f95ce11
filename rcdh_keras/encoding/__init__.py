"""One `Encoder`, and the runtimes that can do its arithmetic."""

"""The HTTP search service and its page."""

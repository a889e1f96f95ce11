"""What methods are built from: the base classes, their settings, and shared pieces."""

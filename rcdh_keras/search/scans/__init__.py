"""The exact top-k searches, and the compiled kernels that they run."""

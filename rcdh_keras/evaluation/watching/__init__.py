"""`RetrievalCallback`, and what it writes for TensorBoard."""

"""Short codes of image vectors, and the search of them with a vector in floats."""

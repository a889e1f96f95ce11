"""Labels as arrays and as names, wherever they were read from."""

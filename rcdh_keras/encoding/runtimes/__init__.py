"""One runtime a file. `RUNTIMES` in `opening.py` lists those that open an address."""

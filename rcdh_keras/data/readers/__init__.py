"""One format a file. Each has `recognises(source)` and `read(source)`."""

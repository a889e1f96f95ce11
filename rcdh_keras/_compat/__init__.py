"""Released names that have no successor with the same arguments. Only `_moved` leads here."""

"""The bytes that an index's folder takes for each photo, part by part.

Usage: python -m benchmarks.entry_size INDEX
"""

import collections
import sys
from pathlib import Path

import rcdh_keras as rk

if __name__ == "__main__":
    photos, sizes = len(rk.open_index(sys.argv[1])), collections.Counter[str]()
    for file in Path(sys.argv[1]).glob("*.npy"):
        sizes[file.name.split(".")[1].removesuffix("_offsets")] += file.stat().st_size
    for part, size in [*sorted(sizes.items()), (f"all, over {photos:,} photos", sizes.total())]:
        print(f"{size / photos:8.1f}  {part}")

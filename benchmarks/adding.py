"""The time to add one photo to a newly opened index with text ids, at two sizes.

Usage: python -m benchmarks.adding EXPORT DATA
"""

import statistics
import sys
import tempfile
import time

import numpy as np

import rcdh_keras as rk
from benchmarks.measuring import trained_like_codes
from rcdh_keras.search.entry import PhotoFile

COUNTS, ROUNDS = (500_000, 5_000_000), 15


def fill(folder: str, count: int, bits: int) -> None:
    index, ids = rk.HammingIndex(bits), [f"photos/{number:08}.jpg" for number in range(count)]
    files = [PhotoFile(f"/library/{id}", f"{at}:0") for at, id in enumerate(ids)]
    index.add(trained_like_codes(count, bits, 0), ids, files=files)
    index.save(folder)


if __name__ == "__main__":
    encoder, photos = rk.open_encoder(sys.argv[1]), rk.data.load(sys.argv[2])
    code, seconds = np.zeros(-(-encoder.bits // 8), np.uint8), {count: [] for count in COUNTS}
    with tempfile.TemporaryDirectory() as folder:
        for count in COUNTS:
            fill(f"{folder}/{count}", count, encoder.bits)
        for number in range(ROUNDS):
            for count in COUNTS:
                times = [time.perf_counter()]
                index = rk.open_index(f"{folder}/{count}")
                times.append(time.perf_counter())
                index.add(code, [f"new {number}"])
                index.commit()
                times.append(time.perf_counter())
                library, photo = rk.Library(f"{folder}/{count}", encoder), photos.subset([number])
                times.append(time.perf_counter())
                library.add(photo)
                seconds[count].append(np.diff([*times, time.perf_counter()]))
    for count, rounds in seconds.items():
        opening, adding, _, whole = (
            1000 * statistics.median(part) for part in np.transpose(rounds)
        )
        print(
            f"{count:,}: open and verify {opening:.0f} ms; add a code and commit {adding:.1f} ms; "
            f"Library.add of a photo {whole:.1f} ms"
        )

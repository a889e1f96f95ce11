"""A large library: `catalogue FOLDER [PHOTOS...]`.

The photos are tiny files with four of 38 labels each, and a stand-in encoder gives them random
codes, so that only the library is timed. Each round runs in a process of its own.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.encoding.encoder import Runtime

ROUNDS, REPEATS = 3, 60


class RandomCodes(Runtime):
    def run(self, signature, files):
        codes = np.frombuffer(os.urandom(8 * len(files)), np.uint8).reshape(-1, 8)
        return {"code": codes, "query_code": codes}


def stand_in():
    return rk.Encoder(runtime=RandomCodes(), id="stand-in", bits=64)


def write_photos(folder, count):
    random, rows = np.random.default_rng(0), ["image,labels"]
    for number in range(count):
        file = folder / f"{number // 1000}/{number}.jpg"
        file.parent.mkdir(parents=True, exist_ok=True)
        pixels = random.integers(0, 256, (8, 8), np.uint8)
        Image.fromarray(pixels).save(file, optimize=True)
        labels = "|".join(f"label{one}" for one in random.choice(38, 4, replace=False))
        rows.append(f"{number // 1000}/{number}.jpg,{labels}")
    (folder / "labels.csv").write_text("\n".join(rows))


def seconds(work, *arguments, **options):
    began = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - began


def measure(index, source):
    library = rk.Library(index, stand_in())
    if not len(library):
        return {"Indexing them all, s": seconds(library.add, source)}
    ids = library.index.browse(0, REPEATS)
    edits = [seconds(library.edit, [rk.Edit(id, [f"new {os.getpid()}"])]) for id in ids]
    searches = [seconds(library.search, id=id) for id in ids * 10]
    count = [sys.executable, "-m", "rcdh_keras", "labels", index]
    times = {"An edit, ms": 1000 * statistics.median(edits)}
    times["A search, ms"] = 1000 * statistics.median(searches)
    times["`rcdh labels`, s"] = seconds(subprocess.check_output, count)
    times["Opening and counting labels, s"] = seconds(lambda: rk.Library(index).label_counts())
    opened = []
    sys.addaudithook(lambda event, what: event == "open" and opened.append(str(what[0])))
    times["An update without a change, s"] = seconds(library.update)
    return times | {"Photos that it opened": sum(name.endswith(".jpg") for name in opened)}


def edits_in(folder, labels, statements):
    """The median, in a library of 2,000 photos with so many labels and earlier statements."""
    library = rk.Library(folder / f"{labels}-{statements}", stand_in())
    library.add(folder / "2000/labels.csv")
    ids, names = library.index.browse(0, 2000), [f"name {number}" for number in range(labels - 38)]
    library.edit([rk.Edit(id, names[row::2000]) for row, id in enumerate(ids)])
    for turn in range(statements // 10_000):
        verdict = {"forget" if turn % 2 else "add": names[:5]}
        library.edit([rk.Edit(id, **verdict) for id in ids])
    edits = (seconds(library.edit, [rk.Edit(id, ["name 7"])]) for id in ids[10 : 10 + REPEATS])
    return 1000 * statistics.median(edits)


def main(folder, *counts):
    with tempfile.TemporaryDirectory(dir=folder) as small:
        write_photos(Path(small, "2000"), 2000)
        for case in ((2000, 0), (20_000, 0), (2000, 1_000_000)):
            took = edits_in(Path(small), *case)
            print(f"| An edit with {case[0]:,} labels, after {case[1]:,} more, ms | {took:.3g} |")
    for count in map(int, counts or (50_000, 500_000)):
        if not (source := Path(folder, f"{count}/labels.csv").resolve()).exists():
            write_photos(source.parent, count)
        index, found = Path(folder, f"{count}-index"), {}
        for _ in range(ROUNDS if index.exists() else ROUNDS + 1):
            text = subprocess.check_output([sys.executable, "-P", __file__, "--one", index, source])
            for name, value in json.loads(text).items():
                found.setdefault(name, []).append(value)
        print(f"| {count:,} photos | Median |")
        for name, values in found.items():
            print(f"| {name} | {np.median(values):.3g} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--one":
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(*sys.argv[1:])

"""A user's program for the releases from format 2 on: `store_more_things.py LABELS BACKBONE OUT`.

It stores runs, exports and libraries with what those added, and notes what the release answered.
"""

import json
import sys
from pathlib import Path

import keras
import numpy as np

import rcdh_keras as rk
from tests.releases.any_release import train, write_notes

KINDS = {
    "label-first": ("label-first", {"code_units": 16, "code_steps": 20}),
    "int8": ("listwise-dual", {}),
    "vectors": ("hyp2", {}),
}
LATER = ("likely", "name")  # What results have gained since.


def answers(library, kind, photos):
    """Of every kind of query, and all that is stored."""
    queries = [{"id": photos.ids[1], "look": 0.5}, {"id": photos.ids[2]}]
    if kind == "vectors":
        queries.append({"vector": photos.vectors(110)})
    else:
        queries.append({"photo": photos.paths[110], "rerank": True})
    queries += [{"words": ["red"]}] * (kind == "label-first")
    stored = {}
    for entry in library.index.entries():
        codes = entry.code, entry.look_code, entry.query_code
        codes = [None if code is None else code.tolist() for code in codes]
        stored[entry.id] = [entry.labels, codes, entry.prediction, len(library.read(entry.id))]
    found = [library.search(**query, k=200) for query in queries]
    found = [[{key: one[key] for key in one if key not in LATER} for one in own] for own in found]
    if kind == "label-first":  # A word now puts its clearest photos first, and not its nearest.
        found[-1].sort(key=lambda one: one["id"])
    return json.loads(json.dumps({"found": found, "stored": stored}))


def store(kind, photos, backbone, out):
    (method, overrides), folder = KINDS[kind], out / kind
    flags = [f"--set={name}={value}" for name, value in overrides.items()]
    flags.append(f"--vectors={out}/vectors.npy" if kind == "vectors" else f"--backbone={backbone}")
    ndcg = train(sys.argv[1], folder / "run", method, *flags)
    model = keras.saving.load_model(folder / "run/model.keras")
    encoder = rk.open_encoder(
        rk.export(model, folder / "export", photos if kind == "int8" else None)
    )
    np.savez(folder / "arrays.npz", *model.get_weights(), **encoder.encode(photos).arrays())
    notes = {"id": encoder.id, "ndcg": ndcg, "libraries": {}}
    for address in (f"{folder}/index", f"milvus-lite:{out}/more.db/{kind.replace('-', '_')}"):
        library = rk.Library(address, encoder, images=folder)
        library.add(photos.subset(slice(100)), tags="some" if kind == "label-first" else None)
        library.relabel(photos.ids[2], ["blue", "red"])
        library.remove(photos.ids[3])
        if kind != "vectors":
            library.upload(photos.paths[119], ["green"])
        notes["libraries"][address] = answers(library, kind, photos)
    return notes


if __name__ == "__main__":
    photos, out = rk.data.load(sys.argv[1]), Path(sys.argv[3])
    np.save(out / "vectors.npy", np.random.default_rng(0).normal(size=(len(photos), 12)))
    notes = {}
    for kind in KINDS:
        own = photos.with_vectors(out / "vectors.npy") if kind == "vectors" else photos
        notes[kind] = store(kind, own, sys.argv[2], out)
    write_notes(out, notes)

"""What tagging and words find among untagged photos: `RUN DATA`, for a label-first run."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import rcdh_keras as rk
from rcdh_keras.training.run_folder import RunFolder

NEW = [
    "baby",
    "bird",
    "car",
    "dog",
    "flower",
    "food",
    "lake",
    "night",
    "portrait",
    "river",
    "sea",
    "sunset",
]
EXAMPLES, TOP, TAGGED = 10, 50, 300


def new_labels(library: rk.Library, having: dict[str, list[str]]) -> None:
    random, precisions = np.random.default_rng(0), {}
    for name in NEW:
        examples = random.choice(having[name], EXAMPLES, replace=False).tolist()
        undo = library.edit([rk.Edit(id, [name]) for id in examples])
        found = [one["id"] for one in library.search(words=[name], k=TOP + EXAMPLES)]
        others = [id for id in found if id not in examples][:TOP]
        precisions[name] = round(float(np.isin(others, having[name]).mean()), 2)
        library.edit(undo)
    print(f"New labels, precision@{TOP}: {np.mean([*precisions.values()]):.3f}", precisions)


def without(library: rk.Library, having: dict[str, list[str]]) -> None:
    right = list(set(having["sky"]) - set(having["people"]))
    for text in ("sky", "sky -people"):
        found = [one["id"] for one in library.search(words=[text], k=100)]
        print(f'"{text}": {np.isin(found, right).mean():.2f} of 100 show sky and no people')


def one_tag(library: rk.Library, photos: rk.data.Collection) -> None:
    """The ranks of photos for their other true words, before and after one true tag each."""
    random, known = np.random.default_rng(0), library.encoder.label_names
    own = {
        id: [n for n in photos.labels_of(row) if n in known] for row, id in enumerate(photos.ids)
    }
    ids = random.choice([id for id in own if len(own[id]) > 1], TAGGED, replace=False).tolist()
    tags = {id: str(random.choice(own[id])) for id in ids}
    words = {name: library.encoder.encode_words([name])["query_code"] for name in known}
    codes = np.stack([entry.code for entry in library.index.entries()])
    others = {name: np.sort(np.bitwise_count(codes ^ code).sum(1)) for name, code in words.items()}

    def ranks() -> np.ndarray:
        """Among the others as they were; a tie shares its places."""
        found = []
        for id in ids:
            for name in sorted(set(own[id]) - {tags[id]}):
                far = np.bitwise_count(library.entry(id).code ^ words[name]).sum()
                found.append(np.searchsorted(others[name], [far, far + 1]).mean())
        return np.array(found)

    before = ranks()
    library.edit([rk.Edit(id, [tags[id]]) for id in ids])
    after = ranks()
    print(
        f"One true tag: median rank {np.median(before):.0f} to {np.median(after):.0f};"
        f" the median change is {np.median(after - before):.0f}"
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The encoder was not trained on")
    run = RunFolder(Path(sys.argv[1]))
    photos = rk.data.load(sys.argv[2], vectors=run.vectors())
    having = {
        name: np.array(photos.ids)[photos.labels[:, at] > 0].tolist()
        for at, name in enumerate(photos.label_names)
    }
    with tempfile.TemporaryDirectory() as folder:
        library = rk.Library(folder, run.path)
        library.add(photos.with_columns([]))
        without(library, having)
        if not set(NEW) & set(library.encoder.label_names):
            new_labels(library, having)
        one_tag(library, photos)

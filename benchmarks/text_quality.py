"""What text codes find, beside floats and FAISS: `text_quality unseen_gallery.txt VECTORS.npy`.

It takes the first 5,000 photos, and keeps their image vectors in that file. All texts in `texts/`
are model-written, and no setting was chosen on them. The captions are of some of the first 300
photos, and none of the 5,000 shows a thing in `absent.txt`.
"""

import functools
import sys
import tempfile
from pathlib import Path

import faiss
import numpy as np

import rcdh_keras as rk
from rcdh_keras.data.batches import gathered
from rcdh_keras.search.text_codes.coder import SAMPLE, TextCoder

PHOTOS, SIZES = 5000, (196, 100, 68, 52, 36, 20)
ENCODER = rk.open_encoder("siglip2_base")


def lines(name):
    return (Path(__file__).parent / "texts" / name).read_text("utf-8").splitlines()


def image_vectors(photos, file):
    if not file.exists():
        np.save(file, gathered(ENCODER.outputs(photos)).outputs["image_vector"])
    return np.load(file)


def first_axes(vectors, width):
    """The first principal axes, turned at random. FAISS does far better on these."""
    axes = np.linalg.eigh(np.cov(vectors, rowvar=False, dtype="f"))[1][:, -width:]
    return axes @ np.linalg.qr(np.random.default_rng(0).standard_normal((width, width), "f"))[0]


def by_faiss(kind, width, vectors):
    vectors, turn = vectors - vectors.mean(axis=0), first_axes(vectors, width)
    index = faiss.index_factory(width, kind, faiss.METRIC_INNER_PRODUCT)
    if "PQ" in kind:
        index.pq.cp.min_points_per_centroid = 1
    else:
        index.qb = 0
    index.train(vectors @ turn)
    index.add(vectors @ turn)
    return index.sa_code_size(), lambda queries: index.search(queries @ turn, 100)[1]


def by_products(vectors, query=lambda queries: queries):
    return lambda queries: np.argsort(-query(queries) @ vectors.T, kind="stable")[:, :100]


def contenders(vectors):
    yield "Floats", 4 * vectors.shape[1], by_products(vectors)
    sample = vectors[np.random.default_rng(0).permutation(len(vectors))[:SAMPLE]]
    for size in SIZES:
        coder = TextCoder.fit(sample, ENCODER.usual_texts(), size)
        yield "Text codes", size, by_products(coder.decode(coder.encode(vectors)))
    for size in (100, 36):
        coder = TextCoder.fit(vectors[-500:], ENCODER.usual_texts(), size)
        yield "Text codes, fitted on 500", size, by_products(coder.decode(coder.encode(vectors)))
    yield "Signs of the photo", 96, by_products(np.sign(vectors))
    yield "Signs of photo and text", 96, by_products(np.sign(vectors), np.sign)
    for kind, width in (("PQ100np", 400), ("PQ36np", 216), ("RaBitQ", 736), ("RaBitQ", 224)):
        yield f"FAISS `{kind}`, {width} axes", *by_faiss(kind, width, vectors)


def quality(photos, vectors, names):
    sentences, words = ENCODER.encode_text(lines("sentences.txt")), ENCODER.encode_text([*names])
    ids, _, *captions = zip(*(line.split("\t") for line in lines("captions.tsv")), strict=True)
    rows, captions = [[photos.ids.index(id)] for id in ids], [*map(ENCODER.encode_text, captions)]
    best, labels = by_products(vectors)(sentences)[:, :10], photos.labels[:, [*names.values()]].T
    print("| Code | Bytes | Of float's top 10 | Precision@100 | Recall@10, English | Chinese |")
    for title, size, search in contenders(vectors):
        shared = (search(sentences)[:, :10, None] == best[:, None]).any(axis=2).mean()
        precision = np.take_along_axis(labels, search(words), 1).mean()
        recalls = (f"{(search(own)[:, :10] == rows).any(axis=1).mean():.2f}" for own in captions)
        print("", title, size, f"{shared:.1%}", f"{precision:.3f}", *recalls, "", sep=" | ")


def likely(vectors, names):
    _, *present = zip(*(line.split("\t") for line in lines("captions.tsv")), strict=True)
    kinds = dict(zip(("Things", "English captions", "Chinese captions"), present, strict=True))
    kinds |= {"Labels": [*names], "Absent": lines("absent.txt")}
    print("| Photos | Bytes", *(f"{kind} ({len(own)})" for kind, own in kinds.items()), sep=" | ")
    for count, size in ((300, "floats"), (1000, 100), (1000, 36), (5000, 100), (5000, 36)):
        with tempfile.TemporaryDirectory() as folder:
            index = rk.open_index(folder, ENCODER.bits)
            index.add(np.zeros((count, 8), np.uint8), range(count), text_codes=vectors[:count])
            if size != "floats":
                index.fit_text_coder(ENCODER.usual_texts(), size)
            search = rk.Library(index, ENCODER).search
            found = ([search(text=text)[0]["likely"] for text in own] for own in kinds.values())
            print("", count, size, *(f"{np.mean(own):.0%}" for own in found), "", sep=" | ")


if __name__ == "__main__":
    photos = rk.data.load(sys.argv[1]).subset(slice(PHOTOS))
    columns = Path(sys.argv[1]).with_name("label_names.txt").read_text().split()
    plain = {name.replace("_", " "): at for at, name in enumerate(columns) if "_r1" not in name}
    vectors = image_vectors(photos, Path(sys.argv[2]))
    encode = ENCODER.encode_text
    cached = functools.cache(lambda text: encode([text])[0])
    ENCODER.encode_text = lambda texts: np.stack([*map(cached, texts)])
    quality(photos, vectors, plain)
    likely(vectors, plain)

"""Photos that do not look alike, and what owners do to their files."""

import os

import numpy as np
from PIL import ExifTags, Image

XMP = """<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about=""
 xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:dc="http://purl.org/dc/elements/1.1/"
 xmlns:lr="http://ns.adobe.com/lightroom/1.0/" xmp:Rating="{}">{}</rdf:Description></rdf:RDF>
</x:xmpmeta>"""


def picture(seed):
    cells = np.random.default_rng(seed).integers(0, 256, (6, 8, 3), np.uint8)
    return Image.fromarray(cells).resize((64, 48), Image.Resampling.BICUBIC)


def xmp(rating=0, keywords=()):
    def bag(field, texts):
        items = "".join(f"<rdf:li>{text}</rdf:li>" for text in texts)
        return f"<{field}><rdf:Bag>{items}</rdf:Bag></{field}>" if items else ""

    leaves = [one.rpartition("|")[2] for one in keywords]
    return XMP.format(rating, bag("dc:subject", leaves) + bag("lr:hierarchicalSubject", keywords))


def shoot(path, seed, rating=0, keywords=(), taken=None):
    """One seed gives the same picture data, whatever the metadata."""
    path.parent.mkdir(parents=True, exist_ok=True)
    exif = Image.Exif()
    if taken:
        exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] = taken
    picture(seed).save(path, exif=exif, xmp=xmp(rating, keywords).encode())
    return path


def retouch(path):
    with Image.open(path) as image:
        brighter = image.point(lambda value: 255 * (value / 255) ** 0.8)
    brighter.save(path, quality=95)


def labels_by_file(library, top):
    entries = library.index.entries()
    return {os.path.relpath(entry.file.path, top): set(entry.labels) for entry in entries}

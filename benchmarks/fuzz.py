"""Damages sound files at random, and reads them under a cap on memory and time: `fuzz ROUNDS`.

Each must give a result or an `InputError`. The rounds are seeded, and a fault names its own.
"""

import contextlib
import functools
import io
import json
import random
import resource
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

import rcdh_keras as rk
from rcdh_keras.data.decoding import photo_files, pixels
from rcdh_keras.data.readers import keywords
from rcdh_keras.data.readers.keyword_fields import Mark
from rcdh_keras.library.catalogue.disk import fingerprint
from rcdh_keras.library.sidecars.xmp import Document
from tests.data.readers import writers
from tests.data.test_raw import dng
from tests.samples import encoded

MOST_BYTES, MOST_SECONDS = 4 * 2**30, 30
NOISES = [b"", b"\n", b",", b'"', b"[", b"{}", b"null", b"-1", b"<", b"\xff", b"\0", b"1e9", b"|"]
NOISES += [b"\xff\xff\xff\x7f", b"[" * 2000, b"9" * 5000, b"\\", b"/", b"\\ud800", b"\xc2\xb2"]
TAGS = {"p0": ["fern", "old wall"], "p1": ["café", "日本"], "p2": [], "p3": ["fern", "日本"]}
XMP = writers.xmp(writers.bag("dc:subject", ["fern", "a|b"])).encode()
TURNED = XMP.replace(b"<rdf:Description", b'<rdf:Description xmlns:tiff="t" tiff:Orientation="6"')
IPTC = b"\x1c\x02\x00\x00\x02\x00\x04\x1c\x02\x19\x00\x04fern"


def photo_samples():
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (16, 24, 3), np.uint8))
    (exif := Image.Exif()).update({0x0112: 6, 0x9C9E: "moss".encode("utf-16-le")})
    (texts := PngImagePlugin.PngInfo()).add_itxt("XML:com.adobe.xmp", XMP.decode(), zip=True)
    texts.add_text("Raw profile type iptc", f"\niptc\n{len(IPTC)}\n{IPTC.hex()}\n")
    tifffile.imwrite(floats := io.BytesIO(), np.asarray(image, "f") / 255, photometric="rgb")
    yield "jpg", encoded(image, "JPEG", exif=exif, xmp=XMP)
    yield "png", encoded(image, "PNG", exif=exif, pnginfo=texts)
    yield "webp", encoded(image, "WEBP", exif=exif, xmp=XMP)
    yield "gif", encoded(image, "GIF") + XMP
    yield "tiff", encoded(image, "TIFF", exif=exif)
    yield "tif", floats.getvalue()
    yield "dng", dng() + XMP + IPTC


def read_photo(file):
    with contextlib.suppress(rk.InputError):
        keywords.inside(file)
    fingerprint(photo_files.read_file(str(file)), [f"{file}.xmp"], str(file))
    photo_files.blank_cause(data := photo_files.read_photo(str(file)))
    pixels.decode(photo_files.prepare(data), 16, 2)


def change_sidecar(file):
    (document := Document(file.read_bytes())).set_keywords(Mark(1, [("new",)], []))
    document.keywords()
    document.content()


def load(source):
    try:
        assert len(rk.data.load(source))
    except rk.InputError as error:
        assert str(Path(source).parent) in str(error), f"It does not name the file: {error}"


def targets(top):
    """Each folder of files to damage, with what reads them."""
    for name, write in writers.WRITERS.items():
        yield top / name, functools.partial(load, write(top / name, TAGS))
    for end, content in photo_samples():
        file = writers.put(top / end / f"a.{end}.img", content)
        writers.put(top / end / f"a.{end}.img.xmp", TURNED.replace(b'"6"', b'"3"'))
        yield top / end, functools.partial(read_photo, file)
    yield top / "xmp", functools.partial(change_sidecar, writers.put(top / "xmp/a.xmp", XMP))
    tables = {
        "exiftool": {"all.csv": 'SourceFile,Subject,TagsList\np0.jpg,"a, b",x/a\np1.jpg,b,\n'},
        "names": {"all.csv": "id,labels\np0.jpg,0 1\np1.jpg,1\n", "labels.csv": "0,a\n1,b\n"},
        "map": {"all.csv": "id,labels\np0.jpg,0 1\np1.jpg,1\n", "labels.json": '{"a": 0, "b": 1}'},
        "takeout": {"p0.jpg.json": json.dumps({"title": "p0.jpg", "photoTakenTime": {}})},
    }
    for name, files in tables.items():
        writers.with_photos(top / name, TAGS)
        first, *_ = [writers.put(top / name / file, text) for file, text in files.items()]
        yield top / name, functools.partial(load, top / name if name == "takeout" else first)


def faults_of(folder, read, rounds):
    files = [file for file in sorted(folder.rglob("*")) if file.is_file()]
    files = [file for file in files if file.suffix != ".jpg"] or files
    for number in range(rounds):
        draw = random.Random(f"{folder.name} {number}")
        whole = (file := draw.choice(files)).read_bytes()
        at, noise = draw.randint(0, len(whole)), draw.choice([*NOISES, *[draw.randbytes(2)] * 9])
        cut = draw.choice([0, 1, 5, 12, len(whole), *[len(noise)] * 4])
        file.write_bytes(whole[:at] + noise + whole[at + cut :])
        signal.alarm(MOST_SECONDS)
        try:
            read()
        except rk.InputError:
            pass
        except Exception as error:
            yield f"{folder.name}, round {number}, {file.name}: {error!r:.200}"
        signal.alarm(0)
        file.write_bytes(whole)


def main(rounds):
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as top:
        readers = list(targets(Path(top)))
        faults = [fault for target in readers for fault in faults_of(*target, int(rounds))]
    print(*faults, f"{len(readers)} kinds of file, {len(faults)} faults.", sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main(sys.argv[1])

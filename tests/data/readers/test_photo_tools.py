"""Keywords, as photo tools really write them."""

# ruff: noqa: RUF001

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.data.decoding import raw
from tests.data.readers.writers import jpeg, put
from tests.data.test_raw import dng
from tests.samples import encoded

needs_exiftool = pytest.mark.skipif(
    not shutil.which("exiftool"), reason="ExifTool is not on the PATH"
)
CAMERAS = Path(__file__).parents[3] / "build/cameras"
needs_cameras = pytest.mark.skipif(not CAMERAS.exists(), reason="Run .ci/camera-samples")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KEYWORDS = ["fern", "old wall", "café"]
IPTC_FERN = b"\x1c\x02\x00\x00\x02\x00\x04\x1c\x02\x19\x00\x04fern"
FIELDS = {
    "XMP-dc:Subject": KEYWORDS,
    "IPTC:Keywords": KEYWORDS,
    "EXIF:XPKeywords": [";".join(KEYWORDS)],
    "XMP-pdf:Keywords": [", ".join(KEYWORDS)],
    **{
        field: [f"Top{mark}{name}" for name in KEYWORDS]
        for field, mark in {
            "XMP-lr:HierarchicalSubject": "|",
            "XMP-digiKam:TagsList": "/",
            "XMP-microsoft:LastKeywordXMP": "/",
            "XMP-mediapro:CatalogSets": "|",
            "XMP-acdsee:Keywords": "|",
        }.items()
    },
    "XMP-acdsee:Categories": [
        '<Categories><Category Assigned="0">Top'
        + "".join(f'<Category Assigned="1">{name}</Category>' for name in KEYWORDS)
        + "</Category></Categories>"
    ],
    "XMP-mwg-kw:HierarchicalKeywords": [
        f"{{Keyword=Top,Children=[{','.join(f'{{Keyword={name}}}' for name in KEYWORDS)}]}}"
    ],
}
CONTAINERS = {"jpg": "JPEG", "png": "PNG", "gif": "GIF", "tif": "TIFF", "webp": "WEBP"}
CONTAINERS |= {"avif": "AVIF", "heic": "HEIF", "dng": None}


def labels_in(source, **options):
    photos = rk.data.load(source, **options)
    assert all(map(os.path.isfile, photos.paths))
    return {id: {*photos.labels_of(row)} for row, id in enumerate(photos.ids)}


def exiftool(folder, *commands):
    """Several in one process, since each start takes a while."""
    lines = [line for words in commands for line in (*words, "-execute")]
    lines += ["-common_args", "-overwrite_original", "-m", "-charset", "iptc=UTF8"]
    return subprocess.run(["exiftool", *lines], cwd=folder, capture_output=True, text=True).stdout


def with_fields(**fields):
    def bag(tag, items):
        listed = "".join(f"<rdf:li>{one}</rdf:li>" for one in items)
        return f"<{tag}><rdf:Bag>{listed}</rdf:Bag></{tag}>"

    spaces = {"dc": "http://purl.org/dc/elements/1.1/", "lr": "lr", "digiKam": "dk", "ms": "ms"}
    spaces["rdf"] = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
    declared = " ".join(f'xmlns:{prefix}="{space}"' for prefix, space in spaces.items())
    bags = "".join(bag(tag.replace("_", ":"), items) for tag, items in fields.items())
    inner = f"<rdf:RDF {declared}><rdf:Description>{bags}</rdf:Description></rdf:RDF>"
    return f'<x:xmpmeta xmlns:x="adobe:ns:meta/">{inner}</x:xmpmeta>'


def written_by_exiftool(folder, contents):
    """A copy of each file for each field, with the keywords that ExifTool then reads in it."""
    commands, cleared = [], [f"-{field}=" for field in FIELDS]
    for number, (field, values) in enumerate(FIELDS.items()):
        for name, content in contents.items():
            commands.append([*cleared, *(f"-{field}={one}" for one in values), f"{number}-{name}"])
            put(folder / commands[-1][-1], content)
    exiftool(folder, *commands)
    theirs = json.loads(
        exiftool(folder, ["-json", *(f"-{f}" for f in FIELDS), "-XMP-mwg-kw:all", "."])
    )
    return {one["SourceFile"][2:]: {*KEYWORDS} if len(one) > 1 else set() for one in theirs}


@needs_exiftool
def test_what_exiftool_writes_and_reads_in_any_container_is_read(tmp_path):
    rk.data.load(put(tmp_path / "first/a.jpg", jpeg()))  # That registers HEIF.
    contents = {
        f"{end}.{end}": encoded(Image.new("RGB", (16, 16)), format) if format else dng()
        for end, format in CONTAINERS.items()
    }
    due = written_by_exiftool(tmp_path / "set", contents)
    assert labels_in(tmp_path / "set") == due and sum(map(bool, due.values())) > 75


@pytest.mark.slow
@needs_exiftool
@needs_cameras
def test_so_it_is_in_the_raw_files_of_real_cameras(tmp_path):
    files = [file for file in CAMERAS.iterdir() if file.suffix in raw.SUFFIXES]
    due = written_by_exiftool(tmp_path, {file.name: file.read_bytes() for file in files})
    assert labels_in(tmp_path) == due
    with_keywords = {name.rpartition(".")[2] for name in due if due[name]}
    assert with_keywords >= {"cr2", "cr3", "crw", "dng", "iiq", "mrw", "nef", "raf", "rw2"}


def test_extended_xmp_in_any_order(tmp_path):
    def segment(start, stop):
        sizes = len(packet).to_bytes(4) + start.to_bytes(4)
        content = b"http://ns.adobe.com/xmp/extension/\0" + b"A" * 32 + sizes + packet[start:stop]
        return b"\xff\xe1" + (len(content) + 2).to_bytes(2) + content

    packet, photo = with_fields(dc_subject=["fern", "moss"]).encode(), jpeg()
    put(tmp_path / "a.jpg", photo[:2] + segment(99, None) + segment(0, 99) + photo[2:])
    assert labels_in(tmp_path) == {"a.jpg": {"fern", "moss"}}


@pytest.mark.parametrize(("mark", "order"), [(b"AXS!", "big"), (b"AXS*", "little")])
def test_iptc_after_the_pixels(mark, order, tmp_path):
    photo, end = jpeg(), mark + len(jpeg()).to_bytes(4, order) + bytes(4)
    put(tmp_path / "a.jpg", photo + mark + bytes(20) + IPTC_FERN + end)
    assert labels_in(tmp_path) == {"a.jpg": {"fern"}}


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.cr3", b"\0\0\0\x18ftypcrx "),
        ("a.crw", b"II\x1a\0\0\0HEAPCCDR"),
        ("a.raf", b"FUJIFILMCCD-RAW "),
        ("a.rw2", b"IIU\0\x08\0\0\0"),
        ("a.mrw", b"\0MRM"),
    ],
)
def test_keywords_anywhere_in_a_raw_file(name, start, tmp_path):
    (exif := Image.Exif())[0x9C9E] = "reed;moss\0".encode("utf-16-le")
    packet = with_fields(dc_subject=["fern", "moss"]).encode()
    for content, due in ((packet, "fern moss"), (IPTC_FERN, "fern"), (exif.tobytes(), "moss reed")):
        put(tmp_path / name, start + bytes(5000) + content + bytes(99))
        assert labels_in(tmp_path) == {name: {*due.split()}}


MARKS = with_fields(dc_subject=["changed"], lr_hierarchicalSubject=["darktable|changed"])
FERN, MOSS = (with_fields(dc_subject=[name]) for name in ("fern", "moss"))


@pytest.mark.parametrize(
    ("files", "due", "is_reported"),
    [
        ({"a.jpg.xmp": MARKS, "a.xmp": FERN}, "fern", False),
        ({"a.jpg.xmp": MOSS, "a.xmp": FERN}, "fern moss", False),
        ({"a.jpg.xmp": MARKS, "a.dng": dng(), "a.dng.xmp": FERN}, "fern", False),
        ({"a.jpg.xmp": MARKS, "a.jpg": jpeg(xmp=FERN.encode())}, "", True),
        ({"a.jpg.xmp": MOSS, "a.jpg": jpeg(xmp=FERN.encode())}, "moss", True),
        ({"a.xmp": with_fields(dc_subject=["moss"], ms_LastKeywordXMP=["A/fern"])}, "moss", True),
        ({"a.xmp": with_fields(dc_subject=["moss"], ms_LastKeywordXMP=["A/moss"])}, "moss", False),
        ({"a.xmp": with_fields(dc_subject=["b/w"], digiKam_TagsList=["Style/b/w"])}, "b/w", False),
        ({"a.xmp": with_fields(dc_subject=["A|fern", "fern"])}, "fern", False),
        ({"a.xmp": with_fields(dc_subject=["fern, moss", "fern", "moss"])}, "fern moss", False),
    ],
)
def test_each_keyword_is_read_once_or_reported(files, due, is_reported, tmp_path):
    for name, content in ({"a.jpg": jpeg()} | files).items():
        put(tmp_path / name, content)
    assert labels_in(tmp_path) == {"a.jpg": {*due.split()}}
    assert ("older keywords" in rk.data.load(tmp_path).reading) == is_reported


@pytest.mark.parametrize(
    ("lists", "due"),
    [
        ([["fern,moss"], ["moss, reed"]], [{"fern", "moss"}, {"moss", "reed"}]),
        ([["fern; moss"], ["reed"]], [{"fern", "moss"}, {"reed"}]),
        ([["猫，狗"], ["狗"]], [{"猫", "狗"}, {"狗"}]),
        ([["Smith, Ann", "fern"], ["Smith, Bo"]], [{"Smith, Ann", "fern"}, {"Smith, Bo"}]),
    ],
)
def test_a_whole_list_in_one_keyword(lists, due, tmp_path):
    for number, own in enumerate(lists):
        put(tmp_path / f"{number}.jpg", jpeg(xmp=with_fields(dc_subject=own).encode()))
    assert [*labels_in(tmp_path).values()] == due
    assert [*labels_in(tmp_path, separator="none", trust_labels=True).values()] == [
        *map(set, lists)
    ]


def test_writing_sidecars_does_not_bring_a_joined_keyword_back(encoder, tmp_path):
    for name, colour, own in (("a", "red", "fern,moss"), ("b", "blue", "moss,reed")):
        image, packet = Image.new("RGB", (8, 8), colour), with_fields(dc_subject=[own]).encode()
        put(tmp_path / f"photos/{name}.jpg", encoded(image, "JPEG", xmp=packet))
    (library := rk.Library(tmp_path / "index", encoder)).add(tmp_path / "photos")
    library.relabel("a.jpg", ["fern", "new"])
    library.write_xmp()
    assert labels_in(tmp_path / "photos") == {"a.jpg": {"fern", "new"}, "b.jpg": {"moss", "reed"}}


@needs_exiftool
@pytest.mark.parametrize("flags", [["-csv"], ["-csv", "-G1"], ["-json"]])
def test_exiftools_own_tables(flags, tmp_path):
    for name in "abc":
        put(tmp_path / f"{name}.jpg", jpeg(name))
    first = ["-Subject=fern", "-Subject=old wall", "-HierarchicalSubject=Plants|fern", "a.jpg"]
    exiftool(tmp_path, first, ["-IPTC:Keywords=old wall", "b.jpg"])
    table = put(tmp_path / "all.txt", exiftool(tmp_path, [*flags, "."]))
    assert labels_in(table) == {
        "a.jpg": {"fern", "old wall"},
        "b.jpg": {"old wall"},
        "c.jpg": set(),
    }

import json
import shutil
import subprocess
from unittest import mock

import pytest

import rcdh_keras as rk
from rcdh_keras.library.indexing.changes import Changes
from tests.data.test_raw import dng
from tests.library.albums import labels_by_file, shoot, xmp
from tests.samples import rcdh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DEVELOPED = """<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?>
<x:xmpmeta xmlns:x="adobe:ns:meta/" x:xmptk="A toolkit">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/"
 xmlns:darktable="http://darktable.sf.net/" darktable:history_end="1">
<darktable:history><rdf:Seq><rdf:li darktable:operation="exposure" darktable:params="gz04eJx"/>
</rdf:Seq></darktable:history>
<dc:title><rdf:Alt><rdf:li xml:lang="x-default">Café &amp; more</rdf:li></rdf:Alt></dc:title>
<dc:subject><rdf:Bag><rdf:li>theirs</rdf:li><rdf:li>wrong</rdf:li></rdf:Bag></dc:subject>
</rdf:Description></rdf:RDF></x:xmpmeta>
<?xpacket end="w"?>"""


def exiftool(file):
    if not shutil.which("exiftool"):
        pytest.skip("ExifTool is not installed")
    return json.loads(subprocess.check_output(["exiftool", "-j", "-struct", "-XMP:all", file]))[0]


def files(top):
    return {file.name: file.read_bytes() for file in top.iterdir()}


def test_exiftool_reads_them_and_finds_the_rest_unchanged(tagged, top):
    (sidecar := top / "0.jpg.xmp").write_text(DEVELOPED)
    shoot(top / "inside.jpg", 9, keywords=["Places|France"])
    before = exiftool(sidecar)
    tagged.update()
    tagged.edit([rk.Edit("0.jpg", ["<猫>"], ["wrong"]), rk.Edit("inside.jpg", ["mine"])])
    tagged.write_xmp()
    due = {
        name: ["theirs", "n0", "<猫>"] for name in ("Subject", "HierarchicalSubject", "TagsList")
    }
    assert exiftool(sidecar) == before | due | {"Written": mock.ANY} and len(before) > 4
    new = exiftool(top / "inside.jpg.xmp")
    assert (new["Subject"], new["TagsList"]) == (["France", "mine"], ["Places/France", "mine"])
    assert new["HierarchicalSubject"] == ["Places|France", "mine"]


def test_writing_and_then_updating_changes_nothing(tagged, top, tmp_path):
    (top / "raw.dng").write_bytes(dng())
    tagged.update()
    tagged.relabel("raw.dng", ["raw"])
    before, due = files(top), labels_by_file(tagged, top)
    command = "labels", tmp_path / "index", "--xmp"
    assert "Would write 6" in rcdh(*command, "--dry-run").out and files(top) == before
    assert "Wrote 6" in rcdh(*command).out and "raw.xmp" in files(top)
    assert before.items() <= files(top).items()
    assert tagged.update() == Changes(0, 5, 0, 0, 0) and labels_by_file(tagged, top) == due
    assert not tagged.write_xmp()
    tagged.rename_label("n0", "zero")
    tagged.edit([rk.Edit("1.jpg", forget=["n1"])])
    assert len(tagged.write_xmp()) == 2
    assert rk.data.load(top).label_names == ["n2", "n3", "raw", "zero"]
    (top / "2.jpg.xmp").write_text(xmp(keywords=["n2", "from another tool"]))
    assert tagged.update().relabelled == 1
    assert set(tagged.entry("2.jpg").labels) == {"n2", "from another tool"}


def test_a_damaged_sidecar_and_a_replaced_photo_are_left_alone(tagged, top):
    (top / "0.jpg.xmp").write_text("<x:xmpmeta")
    shoot(top / "1.jpg", 50)
    with pytest.warns(UserWarning, match="no sidecar for 2 photos"):
        assert [file.name for file in tagged.write_xmp()] == ["2.jpg.xmp", "3.jpg.xmp"]
    assert (top / "0.jpg.xmp").read_text() == "<x:xmpmeta"


def test_suggested_tags_go_out_only_if_asked_and_never_come_back(label_encoder, photos, tmp_path):
    (top := tmp_path / "photos").mkdir()
    shutil.copy(photos.paths[0], top)
    (library := rk.Library(tmp_path / "index", label_encoder)).add(top)
    assert not library.write_xmp() and library.write_xmp(suggested=True)
    assert exiftool(top / "000.jpg.xmp")["Subject"] == photos.labels_of(0)
    assert not rk.data.load(top).label_names
    library.update()
    assert library.entry("000.jpg").labels == []
    assert library.write_xmp() and not exiftool(top / "000.jpg.xmp").get("Subject")

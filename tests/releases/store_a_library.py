"""A user's program for any release: `store_a_library.py EXPORT PHOTOS OUT`."""

import sys
from pathlib import Path

import rcdh_keras as rk
from tests.releases.any_release import rcdh, write_notes

photos, out = rk.data.load(sys.argv[2]), Path(sys.argv[3])
rcdh("index", *sys.argv[1:3], "--out", out / "index")
if hasattr(rk, "Library"):
    library = rk.Library(out / "index")
    library.relabel("1.jpg", ["mine"])
    library.upload(photos.paths[0], ["uploaded"])
    if hasattr(rk, "Edit"):
        library.edit([rk.Edit("2.jpg", ["Added"], ["n2"])])
        library.rename_label("n0", "zero")
        library.remove("3.jpg")
write_notes(out, {})

"""A user's program for any release: `store_a_library.py EXPORT PHOTOS OUT`."""

import json
import sys
from pathlib import Path

from rcdh_keras.serving.indexing import update_index

import rcdh_keras as rk

encoder, out = rk.open_encoder(sys.argv[1]), Path(sys.argv[3])
photos = rk.data.load(sys.argv[2])
update_index(rk.open_index(out / "index", encoder.bits), encoder, photos)
if hasattr(rk, "Library"):
    library = rk.Library(out / "index")
    library.relabel("1.jpg", ["mine"])
    library.upload(photos.paths[0], ["uploaded"])
    if hasattr(rk, "Edit"):
        library.edit([rk.Edit("2.jpg", ["Added"], ["n2"])])
        library.rename_label("n0", "zero")
        library.remove("3.jpg")
(out / "notes.json").write_text(json.dumps({"package": rk.__file__}))

"""A runtime takes one file and one line, as docs/architecture.md says."""

import rcdh_keras as rk
from rcdh_keras.encoding import opening, runtimes

RUNTIME = """
import numpy as np
import xxhash

from rcdh_keras.encoding.encoder import Encoder, Runtime


class Checksums(Runtime):
    def run(self, signature, rows):
        codes = np.array([[*xxhash.xxh64_digest(file)] for file in rows], np.uint8)
        return {"code": codes, "query_code": codes}


def open_address(address):
    if address == "checksums:":
        return Encoder(runtime=Checksums(), id="checksums", bits=64, location=address)
"""


def test_a_new_runtime_indexes_and_searches(plain_folder, tmp_path, monkeypatch):
    (tmp_path / "checksums.py").write_text(RUNTIME)
    monkeypatch.setattr(runtimes, "__path__", [*runtimes.__path__, str(tmp_path)])
    monkeypatch.setattr(opening, "RUNTIMES", ("checksums", *opening.RUNTIMES))
    rk.Library(tmp_path / "index", "checksums:").add(plain_folder)
    (found,) = rk.Library(tmp_path / "index").search(plain_folder / "007.jpg", k=1)
    assert (found["id"], found["distance"]) == ("007.jpg", 0)

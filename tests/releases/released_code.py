"""Runs a user's program with the code of a release, or with today's."""

import functools
import io
import json
import subprocess
import tarfile
from pathlib import Path

from tests import samples

ROOT = Path(__file__).parents[2]
RELEASES = ["ef3847e", "0df1133", "fcd7d9a", "f00d0f6"]  # Versions 1 to 4 of the formats.


def unpack(release, folder):
    archive = subprocess.check_output(["git", "archive", release, "rcdh_keras"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


@functools.cache
def _code_of(release, base):
    """Once, so that its modules and kernels are compiled once."""
    return unpack(release, base / f"code-{release}") if release else ROOT


def run_program(name, release, inputs, tmp_path_factory):
    """The folder that it filled, and its notes. A `release` of None is today's code."""
    code = _code_of(release, tmp_path_factory.getbasetemp())
    out, environment = tmp_path_factory.mktemp("stored"), samples.with_path(code, ROOT)
    samples.python(Path(__file__).with_name(name), *inputs, out, env=environment, cwd=code)
    notes = json.loads((out / "notes.json").read_text())
    assert notes.pop("package").startswith(str(code))
    return out, notes

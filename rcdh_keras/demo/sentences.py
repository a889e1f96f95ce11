"""Searches a folder of untagged emoji by sentences, with the commands that a user would type."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from rcdh_keras.demo.emoji import write_emoji
from rcdh_keras.progress import announce

_GROUPS, _EVERY = {"animals & nature", "food & drink", "travel & places"}, 5
_SENTENCES = ("a vehicle for farm work", "ein Feuerwehrauto", "a man playing chess")


def search_by_sentences(out: Path) -> None:
    photos, folder, index = write_emoji(out), out / "untagged", out / "text-index"
    folder.mkdir(exist_ok=True)
    rows = [row for row in range(len(photos)) if _GROUPS.intersection(photos.labels_of(row))]
    for row in rows[::_EVERY]:
        shutil.copy2(photos.paths[row], folder)
    if not _succeeds("index", "siglip2_base", folder, "--out", index):
        announce("Going on without the search by sentences.")
        return
    for sentence in _SENTENCES:
        _succeeds("search", index, "--text", sentence, "-k", 3)


def _succeeds(*arguments: object) -> bool:
    words = list(map(str, arguments))
    print(f"\n$ rcdh {shlex.join(words)}", flush=True)
    return not subprocess.run([sys.executable, "-m", "rcdh_keras", *words]).returncode

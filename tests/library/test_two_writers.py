"""Any mix of what owners do, with a second process writing at the same time, matches a model."""

import contextlib
import errno
import json
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

import rcdh_keras as rk
from tests.data.test_raw import dng
from tests.library.albums import retouch, shoot
from tests.search.milvus_gate import serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Photo:
    def __init__(self, seed):
        self.seed, self.labels, self.absent = seed, set(), set()
        self.is_removed = self.is_retouched = False


class World:
    """`files` is what lies on disk. Each step ends with the library caught up with that."""

    def __init__(self, draw, address, export, tmp_path):
        self.draw, self.address, self.files, self.away = draw, address, {}, []
        self.top, self.second, self.tmp = tmp_path / "photos", tmp_path / "second", tmp_path
        self.count, self.shared = 0, "everyone"
        for folder in (self.top, self.top / "2020", self.top / "2020", self.second):
            self.new(folder)
        self.anchors = set(self.files)  # These stay, so that no folder is empty.
        (self.top / "2019").symlink_to(self.top / "2020")
        self.library = rk.Library(address, export)
        for folder in (self.top, self.second):
            self.library.add(folder, tags="some")
        for _ in range(4):
            self.new()
        self.library.update()
        self.library.edit([rk.Edit(id, [self.shared]) for id in self.ids().values()])
        for photo in self.files.values():
            photo.labels.add("everyone")
        command = [sys.executable, Path(__file__).with_name("other_writer.py"), address]
        self.other = subprocess.Popen(command, stdin=-1, stdout=-1, text=True)

    def free_path(self, folder=None):
        folder = folder or self.draw.choice([self.top, self.top / "2020", self.second])
        return next(p for n in range(999) if not (p := folder / f"{n}.jpg").exists())

    def new(self, folder=None, path=None):
        self.count += 1
        self.files[shoot(path or self.free_path(folder), self.count)] = Photo(self.count)

    def ids(self):
        return {Path(e.file.path): e.id for e in rk.open_index(self.address).entries()}

    def any_file(self):
        paths = sorted(set(self.files) - self.anchors)
        return self.draw.choice([path for path in paths if path.suffix != ".dng"])

    @contextlib.contextmanager
    def elsewhere(self, *call):
        print(json.dumps(call), file=self.other.stdin, flush=True)
        yield
        assert self.other.stdout.readline() == "done\n"

    def edit(self, paths):
        ids = self.ids()
        for path in (path for path in paths if path in ids):
            name, photo = self.draw.choice(["dog", "cat", "red"]), self.files[path]
            spelled = self.draw.choice([name, name.title()])
            if self.draw.random() < 0.7:
                self.library.edit([rk.Edit(ids[path], add=[spelled])])
                photo.labels, photo.absent = photo.labels | {name}, photo.absent - {name}
            else:
                self.library.edit([rk.Edit(ids[path], remove=[spelled])])
                photo.labels, photo.absent = photo.labels - {name}, photo.absent | {name}

    def catch_up(self):
        with self.elsewhere("update"):
            self.edit(sorted(self.anchors))

    def move(self, old, new):
        self.files[new] = self.files.pop(old)
        old.rename(new)

    def do_edits_while_a_label_is_renamed(self):
        old, self.shared = self.shared, f"everyone {self.draw.random()}"
        with self.elsewhere("rename_label", old, self.shared):
            self.edit(sorted(self.files))

    def do_edits_while_photos_are_indexed(self):
        self.new()
        with self.elsewhere("add", str(self.top)):
            self.edit(sorted(self.files)[:4])
        self.catch_up()

    def do_move(self):
        self.move(self.any_file(), self.free_path())
        self.catch_up()

    def do_change_the_case(self):
        old = self.any_file()
        if not (new := old.with_suffix(old.suffix.swapcase())).exists():
            self.move(old, new.with_stem(f"case{self.draw.random()}"))
            self.catch_up()

    def do_move_and_rate(self):
        old, new = self.any_file(), self.free_path()
        if not self.files[old].is_retouched:
            self.move(old, new)
            shoot(new, self.files[new].seed, rating=self.draw.randint(1, 5))
            assert self.library.update().encoded == 0

    def do_copy_and_delete_the_first(self):
        old, new = self.any_file(), self.free_path()
        if not self.files[old].is_removed:
            shutil.copy(old, new)
            self.catch_up()
            self.files[new] = self.files.pop(old)
            old.unlink()
            self.catch_up()

    def do_renumber(self):
        first, second = self.any_file(), self.any_file()
        if first != second:
            self.move(second, self.free_path())
            self.move(first, second)
            self.catch_up()

    def do_reuse_a_name(self):
        path = self.any_file()
        self.away.append((path.rename(self.tmp / f"{self.count}.jpg"), self.files.pop(path)))
        if self.draw.random() < 0.5:
            self.catch_up()
        self.new(path=path)
        self.catch_up()

    def do_bring_one_back(self):
        if self.away:
            file, photo = self.away.pop()
            self.files[file.rename(self.free_path())] = photo
            self.catch_up()

    def do_retouch(self):
        if not (photo := self.files[path := self.any_file()]).is_retouched:
            retouch(path)
            photo.is_retouched = True
            self.catch_up()

    def do_give_a_raw_file_its_jpeg(self):
        if not (raw := self.top / "raw.dng").exists():
            raw.write_bytes(dng())
            self.files[raw] = photo = Photo(0)
            self.catch_up()
            self.edit([raw])
            self.files[jpeg := shoot(raw.with_suffix(".jpg"), 0)] = self.files.pop(raw)
            self.anchors.add(jpeg)
            self.library.add(self.top, prune=True)
            assert self.files[jpeg] is photo

    def do_prune_a_subfolder(self):
        assert self.library.add(self.top / "2020", prune=True).removed == 0

    def do_remove(self):
        if id := self.ids().get(path := self.any_file()):
            self.library.remove(id)
            if self.draw.random() < 0.5:
                self.files[path].is_removed = True
            else:
                with self.elsewhere("undo"):
                    pass

    def do_damage(self):
        if isinstance(index := self.library.index, rk.HammingIndex):
            files = sorted(index.place.glob("[!.]*.*"), key=lambda file: file.suffixes)
        else:
            files = list(Path(os.environ["RCDH_CATALOGUES"]).glob("*/catalogue.sqlite"))
        file = self.draw.choice(files)
        file.unlink() if self.draw.random() < 0.5 else file.write_bytes(b"damaged")
        self.library.update()

    def do_fail_a_write(self):
        full, kind = OSError(errno.ENOSPC, "No space left"), type(self.library.index)
        with mock.patch.object(kind, "_add", side_effect=full), pytest.raises(OSError):
            self.library.relabel(self.ids()[min(self.anchors)], ["refused"])

    def do_interrupt(self):
        self.move(self.any_file(), self.free_path())
        kind = type(self.library.index)
        with (
            mock.patch.object(kind, "remove", side_effect=KeyboardInterrupt),
            contextlib.suppress(KeyboardInterrupt),
        ):
            self.library.update()
        self.catch_up()

    def check(self, step):
        def plain(names):
            return {"everyone" if name == self.shared else name.lower() for name in names}

        entries = list(rk.open_index(self.address).entries())
        found = {Path(e.file.path): (plain(e.labels), plain(e.absent_labels)) for e in entries}
        due = {path: (p.labels, p.absent) for path, p in self.files.items() if not p.is_removed}
        assert found == due and len(entries) == len(due), step
        names = {name for entry in entries for name in entry.labels}
        assert len(names) == len(plain(names))
        assert {entry.prediction.tags for entry in entries} == {"some"}


STEPS = sorted(name for name in vars(World) if name.startswith("do_"))
MORE = [(kind, seed) for kind in ("local", "milvus") for seed in (1, 2, 3)]


@pytest.mark.parametrize(
    ("back_end", "seed"),
    [("local", 0), *(pytest.param(*one, marks=pytest.mark.slow) for one in MORE)],
)
def test_no_edit_is_lost_or_lands_on_another_photo(
    back_end, seed, label_export, tmp_path, monkeypatch
):
    monkeypatch.setenv("RCDH_CATALOGUES", str(tmp_path / "catalogues"))
    with contextlib.ExitStack() as stack:
        address = str(tmp_path / "index")
        if back_end == "milvus":
            address = f"{stack.enter_context(serving(tmp_path / 'index.db')).host}/photos"
        world = World(draw := random.Random(seed), address, label_export, tmp_path)
        stack.enter_context(world.other)
        rounds = 3 if seed and back_end == "local" else 1
        for step in draw.sample(STEPS * rounds, rounds * len(STEPS)):
            getattr(world, step)()
            world.check(step)

"""The folder that holds a run. docs/training.md lists its files."""

import contextlib
import dataclasses
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from rcdh_keras import storage
from rcdh_keras._version import __version__
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.loading import load
from rcdh_keras.data.readers import split_part
from rcdh_keras.data.vector_files import open_vectors
from rcdh_keras.data.vectors import Vectors
from rcdh_keras.encoding import saved
from rcdh_keras.errors import InputError
from rcdh_keras.methods import registry
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

FORMAT_VERSION = saved.RUN_FORMAT_VERSION
# What the name `dinov2_small` meant up to format version 2.
PRESET_OF_DINOV2 = "kaggle://keras/dinov2/keras/dinov2_small/1"


class RunBusyError(InputError):
    """Another process holds the run folder."""


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.record, self.model = path / saved.RUN_RECORD, path / saved.RUN_MODEL
        self.metrics, self.report = path / "metrics.json", path / "report.html"
        self.checkpoint, self.logs, self.split = (
            path / "checkpoint.npz",
            path / "logs",
            path / "split",
        )
        self.tuning = path / "tuning.npz"
        self._vector_ids = self.split / "vector_ids.json"

    def has_progress(self) -> bool:
        """Whether the folder holds a run that got as far as its first epoch's end."""
        return self.record.exists() and any(
            file.exists() for file in (self.checkpoint, self.tuning, self.model)
        )

    def is_unaware_of_missing_tags(self) -> bool:
        """Whether it began in a format that took every missing tag for an absence."""
        return self.has_progress() and self.read_record()["format_version"] < 3

    def is_unaware_of_unknown_labels(self) -> bool:
        """Whether it began in a format that left out untagged photos and rejections."""
        return self.has_progress() and self.read_record()["format_version"] < 4

    def require_free(self, replace: bool) -> None:
        if self.has_progress() and not replace:
            raise InputError(
                f"{self.path} already holds a run. Go on with --resume, replace it with "
                "--overwrite, or choose another --out."
            )
        others = self.path.is_file() or any(
            not file.name.startswith(".") for file in self.path.glob("*")
        )
        if others and not self.record.exists():
            raise InputError(f"{self.path} exists and is not a run. Choose a new or empty --out.")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise RunBusyError(f"Another process is training in {self.path}.") from None
        try:
            yield
        finally:
            lock.release()

    def begin(self, settings: TrainSettings, split: Split) -> None:
        """Replace any earlier run; files that are not ours stay."""
        for file in (self.checkpoint, self.tuning, self.model, self.metrics, self.report):
            file.unlink(missing_ok=True)
        for folder in (self.logs, self.split):
            shutil.rmtree(folder, ignore_errors=True)
        plugin = settings.choice.kind.plugin
        record: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "written_by": f"rcdh-keras {__version__}",
            "settings": dataclasses.asdict(settings),
            "plugin": plugin and plugin._asdict(),
            "label_names": split.train.label_names,
            "photos": {name: len(part) for name, part in split._asdict().items()},
            "split_fingerprint": split.fingerprint(FORMAT_VERSION),
        }
        if (vectors := split.train.vectors) is not None:
            record["vectors"] = {"file": vectors.file, "width": vectors.width}
        storage.write_text(self.record, json.dumps(record, indent=1))
        if vectors is not None and vectors.by_order:
            storage.write_text(self._vector_ids, json.dumps(vectors.ids))
        for name, part in split._asdict().items():
            if len(part):
                split_part.write(part, self.split / f"{name}.csv")

    def part(self, name: str, vectors: Vectors | None = None) -> Collection:
        """A part of the split, with the run's label columns first."""
        file, known = self.split / f"{name}.csv", self.read_record()["label_names"]
        if not file.is_file():
            raise InputError(f"{self.path} has no {name} of its own. Give --{name}.")
        photos = load(file, vectors=vectors, trust_labels=True)
        names = known + sorted(set(photos.label_names) - set(known))
        return photos.with_columns(names)

    def vectors(self, file: Path | None = None) -> Vectors | None:
        """Those that the run was trained on, or those in `file`, which then stands for them."""
        used = self.read_record().get("vectors", {})
        if file is None and not used:
            return None
        if file is None and not os.path.isfile(used["file"]):
            where = f", which have left {used['file']}" if used["file"] else ""
            raise InputError(f"{self.path} was trained on vectors{where}. Give --vectors.")
        vectors = open_vectors(file or used["file"])
        if vectors.ids is None and self._vector_ids.is_file():
            return vectors.named(json.loads(self._vector_ids.read_bytes()))
        return vectors

    def read_record(self) -> dict[str, Any]:
        return saved.read_run_record(self.path)

    def stored_settings(self) -> dict[str, Any]:
        """They can be read without the run's plugin."""
        record = self.read_record()
        stored = {"backbone_tokens": None} | record["settings"]
        if record["format_version"] < 3 and stored["backbone"] == "dinov2_small":
            stored["backbone"] = PRESET_OF_DINOV2
        return dict(stored)

    def settings(self) -> TrainSettings:
        stored, plugin = self.stored_settings(), self.read_record().get("plugin")
        registry.require_method(stored["method"], plugin and plugin["name"])
        read = registry.as_stored(stored["method"], stored["bits"], stored["overrides"])
        stored["method"], stored["overrides"] = read
        return TrainSettings(**stored)

    def require_same(self, settings: TrainSettings, split: Split) -> None:
        """A run can only go on with the settings and photos that it began with."""
        old, new = (dataclasses.asdict(one) for one in (self.settings(), settings))
        old, new = (values.pop("overrides") | values for values in (old, new))
        if changed := [f"{key} was {old[key]}" for key in old if old[key] != new.get(key)]:
            raise InputError(
                f"{self.path} began with other settings ({', '.join(changed)}). Repeat the first "
                "command with --resume, or choose another --out."
            )
        record = self.read_record()
        flag = ", with --untagged negative" if self.is_unaware_of_missing_tags() else ""
        if record["split_fingerprint"] != split.fingerprint(record["format_version"]):
            raise InputError(
                f"{self.path} began with other photos, vectors or labels. Give the same DATA, "
                f"--queries and --gallery{flag}, or choose another --out."
            )
        plugin = settings.choice.kind.plugin
        if plugin and (record.get("plugin") or {}).get("checksum") != plugin.checksum:
            raise InputError(
                f"{plugin.name} has changed since {self.path} began, so its scores would not be "
                "those of this code. Restore the file, or delete that folder to train anew."
            )

    def save_model(self, model: Any) -> None:
        with storage.replacing(self.model) as partial:
            model.save(partial)

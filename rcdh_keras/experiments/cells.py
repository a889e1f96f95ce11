"""One run of a benchmark: a row of its tables, at one code length and with one seed."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from rcdh_keras.errors import InputError, require_choice
from rcdh_keras.experiments import baselines
from rcdh_keras.experiments.baselines.baseline import Baseline
from rcdh_keras.methods import registry
from rcdh_keras.methods.parts.settings import parse_setting
from rcdh_keras.methods.registry import choose
from rcdh_keras.training.settings import TrainSettings

LENGTHS = {
    "main": (16, 32, 48, 64, 128),
    "ablation": (16, 64),
    "baselines": (16, 64),
    "sweep": (16, 32, 48, 64),
    "standard": (48,),
}


def method_names() -> list[str]:
    """All that a benchmark can run, in the order of its tables."""
    return list(dict.fromkeys([*registry.names(), *baselines.NAMES]))


def is_baseline(name: str) -> bool:
    """Whether it is a method that a `HashingModel` does not have."""
    return name in baselines.NAMES and name not in registry.names()


class Cell(NamedTuple):
    row: str  # A method, with any settings after a colon.
    bits: int
    seed: int

    @property
    def method(self) -> str:
        return registry.spelled(self.row.partition(":")[0])

    @property
    def overrides(self) -> dict[str, Any]:
        listed = self.row.partition(":")[2]
        return dict(map(parse_setting, filter(None, listed.split(","))))

    def folder(self, out: Path) -> Path:
        return out / self.row.replace(":", ",") / f"{self.bits}-bits-seed-{self.seed}"

    def settings(self, shared: TrainSettings) -> TrainSettings:
        """Of its run; or, beside `baseline`, of the features."""
        if self.method not in method_names():
            raise registry.unknown_method(self.method, method_names())
        overrides = {name: shared.overrides[name] for name in self.reads(shared)} | self.overrides
        method = self.method
        if is_baseline(method):
            if shared.fine_tune:
                raise InputError(f"{method} takes fixed features, so --fine-tune does not apply.")
            # Any model gives the features, so the default method stands in.
            method, overrides = TrainSettings.method, {"stages": overrides.get("stages", 1)}
        return dataclasses.replace(
            shared, method=method, bits=self.bits, seed=self.seed, overrides=overrides
        )

    def reads(self, shared: TrainSettings) -> list[str]:
        """Those of the settings for all rows that have an effect on this one."""
        if is_baseline(self.method):
            return [name for name in shared.overrides if name == "stages"]
        unread = choose(self.method, self.bits, shared.overrides | self.overrides).unread
        return [name for name in shared.overrides if name not in unread]

    def baseline(self) -> Baseline | None:
        """Its method, if that is one which a `HashingModel` does not have."""
        if not is_baseline(self.method):
            return None
        kind = baselines.find(self.method)
        known = [field.name for field in dataclasses.fields(kind)]
        given = {name: value for name, value in self.overrides.items() if name != "stages"}
        if unknown := given.keys() - set(known):
            raise InputError(
                f"{min(unknown)!r} is not a setting of {self.method}. Its settings: stages, "
                f"{', '.join(known)}"
            )
        return kind(**given)


def folders(out: Path) -> list[Path]:
    """Those of the runs that a benchmark has begun."""
    return sorted(out.glob("*/*-bits-seed-*"))


def finished(out: Path) -> dict[Cell, dict[str, Any]]:
    """The scores of the runs in a benchmark's folder, in the order of its tables."""
    found = {}
    for file in out.glob("*/*-bits-seed-*/metrics.json"):
        if numbers := re.fullmatch(r"(\d+)-bits-seed-(\d+)", file.parent.name):
            row = file.parents[1].name.replace(",", ":", 1)
            found[Cell(row, int(numbers[1]), int(numbers[2]))] = json.loads(file.read_bytes())
    # The rows of a plugin that is not loaded come last.
    places = {name: place for place, name in enumerate(method_names())}
    order = sorted(found, key=lambda cell: (places.get(cell.method, len(places)), cell))
    return {cell: found[cell] for cell in order}


# The rows of a benchmark's tables. Each method says in which it stands.


def rows_of(table: str) -> list[str]:
    """Each is a method, with any settings after a colon."""
    require_choice("--table", table, LENGTHS)
    rows = []
    for name in registry.names():
        for own, colon, settings in (place.partition(":") for place in registry.find(name).tables):
            require_choice(f"`tables` of {name}", own, LENGTHS)
            if own == table:
                rows.append(f"{name}{colon}{settings}")
    if table == "baselines":
        rows += filter(is_baseline, baselines.NAMES)
    return rows


def swept() -> list[tuple[str, str]]:
    """Each method and setting that the table `sweep` varies."""
    cells = (Cell(row, 0, 0) for row in rows_of("sweep"))
    return list(dict.fromkeys((cell.method, name) for cell in cells for name in cell.overrides))

"""The rows of a benchmark's tables. Each method says in which it stands."""

from rcdh_keras.errors import require_choice
from rcdh_keras.experiments import baselines
from rcdh_keras.experiments.cells import Cell, is_baseline
from rcdh_keras.methods import registry

LENGTHS = {
    "main": (16, 32, 48, 64, 128),
    "ablation": (16, 64),
    "baselines": (16, 64),
    "sweep": (16, 32, 48, 64),
    "standard": (48,),
}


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

"""What the networks run on. Where the driver sees no GPU, this imports no back end."""

import functools
import logging
import os
import subprocess
import sys
import warnings
from typing import NamedTuple

from rcdh_keras import cores

VISIBLE = "CUDA_VISIBLE_DEVICES"
LOG = logging.getLogger(__name__)
_INSTALL = {
    "tensorflow": 'pip install ".[gpu]"',
    "jax": 'pip install "jax[cuda12]"',
    "torch": "pip install --force-reinstall torch",
}


class Gpu(NamedTuple):
    number: str
    uuid: str
    name: str
    capability: str

    @property
    def precision(self) -> str:
        """bfloat16 from Ampere on, float16 from Volta on, and "off" before."""
        major = int(self.capability.partition(".")[0])
        return "bfloat16" if major >= 8 else "float16" if major == 7 else "off"


def backend_name() -> str:
    if "keras" in sys.modules:
        return str(sys.modules["keras"].backend.backend())
    return os.environ.get("KERAS_BACKEND") or "tensorflow"


def seen_by_the_driver() -> list[Gpu]:
    """Those that this process may use."""
    query = ["nvidia-smi", "--query-gpu=index,uuid,name,compute_cap", "--format=csv,noheader"]
    try:
        lines = subprocess.run(query, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return []
    found = [Gpu(*line.split(", ")) for line in lines.splitlines()]
    if (visible := os.environ.get(VISIBLE)) is None:
        return found
    if visible.startswith("MIG-"):  # A slice does not name its card.
        return found[:1]
    names = filter(None, map(str.strip, visible.split(",")))
    return [
        one for name in names for one in found if name == one.number or one.uuid.startswith(name)
    ]


@functools.cache
def gpu() -> Gpu | None:
    """The one that Keras's back end uses. It warns of one that the back end cannot use."""
    if not (seen := seen_by_the_driver()):
        return None
    from rcdh_keras import backend

    if backend.has_gpu():
        return seen[0]
    warnings.warn(
        f"{backend.NAME} cannot use the {seen[0].name}, so this runs on the CPU. To use it: "
        f"{_INSTALL[backend.NAME]}",
        stacklevel=2,
    )
    return None


def runs_on_keras() -> bool:
    """Whether inference does. On TensorFlow and a CPU, a frozen graph or LiteRT is quicker."""
    return bool(gpu()) or backend_name() != "tensorflow"


def precision() -> str:
    """The quickest that is sound here."""
    return found.precision if (found := gpu()) else "off"


def hide_gpus() -> None:
    """From a back end that has not started yet."""
    os.environ[VISIBLE] = "-1"


def say_where(on: Gpu | None, precision: str = "off") -> None:
    """The commands print it, once."""
    if on is None:
        _log_once(f"Running on {cores.count()} CPU {'core' if cores.count() == 1 else 'cores'}.")
    else:
        numbers = "float32" if precision == "off" else f"mixed {precision}"
        _log_once(f"Running on the {on.name} with {backend_name()}, in {numbers}.")


_log_once = functools.cache(LOG.info)

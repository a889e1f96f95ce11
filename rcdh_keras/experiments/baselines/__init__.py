"""The paper's conventional baselines. They give no encoder, so only `rcdh benchmark` runs them."""

import importlib

from rcdh_keras.experiments.baselines.baseline import Baseline

# Each has a file of its name in this folder, with a class of its name in capitals.
NAMES = [
    "splh",
    "ksh",
    "cgh",
    "fh",
    "sdh",
]


def find(name: str) -> type[Baseline]:
    kind: type[Baseline] = getattr(importlib.import_module(f"{__name__}.{name}"), name.upper())
    return kind

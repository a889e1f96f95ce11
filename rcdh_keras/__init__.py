"""Multi-label image search by deep hashing, for Keras 3 and TensorFlow.

The public API is `__all__`, here and in `data`, `layers`, `losses`, `methods` and `metrics`.
Names are imported on first use, so that searching and scoring never load TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rcdh_keras import _moved, _registration, cores
from rcdh_keras._version import __version__ as __version__
from rcdh_keras.errors import InputError, UnavailableError

if TYPE_CHECKING:
    from rcdh_keras import data, layers, losses, methods, metrics
    from rcdh_keras.backbones.loading import backbone
    from rcdh_keras.catalogue.editing import Edit
    from rcdh_keras.evaluation.metrics import evaluate
    from rcdh_keras.evaluation.watching.callback import RetrievalCallback
    from rcdh_keras.library.library import Library
    from rcdh_keras.library.merging import merge
    from rcdh_keras.models.encoder import Encoder
    from rcdh_keras.models.hashing_model import HashingModel
    from rcdh_keras.search.address import open_index
    from rcdh_keras.search.in_folder.index import HammingIndex
    from rcdh_keras.search.interface import Index
    from rcdh_keras.serving.address import open_encoder
    from rcdh_keras.serving.export import export
    from rcdh_keras.workers.choice import use_workers

__all__ = [
    "Edit",
    "Encoder",
    "HammingIndex",
    "HashingModel",
    "Index",
    "InputError",
    "Library",
    "RetrievalCallback",
    "UnavailableError",
    "backbone",
    "data",
    "evaluate",
    "export",
    "layers",
    "losses",
    "merge",
    "methods",
    "metrics",
    "open_encoder",
    "open_index",
    "use_workers",
]

_HOMES = {
    "Edit": "catalogue.editing",
    "Encoder": "models.encoder",
    "HammingIndex": "search.in_folder.index",
    "HashingModel": "models.hashing_model",
    "Index": "search.interface",
    "Library": "library.library",
    "RetrievalCallback": "evaluation.watching.callback",
    "backbone": "backbones.loading",
    "evaluate": "evaluation.metrics",
    "export": "serving.export",
    "merge": "library.merging",
    "open_encoder": "serving.address",
    "open_index": "search.address",
    "use_workers": "workers.choice",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


cores.tell_other_libraries()
_moved.keep_old_paths()
_registration.register_when_keras_loads()

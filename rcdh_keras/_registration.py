"""Lets `keras.saving.load_model` find our classes after a bare `import rcdh_keras`.

That import must not load Keras, so stand-ins are registered once something else does. Importing a
real class replaces its stand-in.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

import wrapt

CLASSES = {
    "backbones.transformer": ("Transformer",),
    "layers": (
        "CenterMemory",
        "HashHead",
        "LabelClassifier",
        "LabelHash",
        "LabelProxies",
        "LabelTargets",
        "LinearHead",
        "LookHash",
        "PatchScorer",
        "RankMemory",
    ),
    "layers.label_start": ("LabelStart",),
    "layers.local_response_norm": ("LocalResponseNorm",),
    "layers.preprocessing": ("ApplicationPreprocessing", "MeanImage", "Standardize"),
    "layers.transformer": ("AttentionPooling", "PatchTokens", "TokenPooling", "TransformerBlock"),
    "losses": (
        "ExpectedGainLoss",
        "ListwiseLoss",
        "MultiLabelClusteringLoss",
        "MultiLabelSoftmaxLoss",
        "QuantizationLoss",
        "RankConsistencyLoss",
    ),
    "losses.baselines": (
        "CSQLoss",
        "DPSHLoss",
        "DSPHLoss",
        "DSRHLoss",
        "DTSHLoss",
        "HyP2Loss",
        "ISDHLoss",
        "MDSHLoss",
        "OrthoHashLoss",
    ),
    "metrics": ("ACG", "NDCG"),
    "models.hashing_model": ("HashingModel",),
}


class _StandIn:
    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = f"rcdh_keras.{module}", name

    def from_config(self, config: dict[str, Any]) -> Any:
        return getattr(importlib.import_module(self._module), self._name).from_config(config)


def register_when_keras_loads() -> None:
    wrapt.register_post_import_hook(_register, "keras")


def _register(keras: ModuleType) -> None:
    known = keras.saving.get_custom_objects()
    for module, names in CLASSES.items():
        for name in names:
            known.setdefault(f"rcdh_keras>{name}", _StandIn(module, name))
    _let_keras_hub_import()


def _let_keras_hub_import() -> None:
    """KerasHub 0.32 imports two private functions from where Keras 3.16.0 no longer has them.

    No public way gives them back. tests/backbones/test_hub.py fails if this stops working.
    """
    backend = sys.modules.get("keras.src.backend")
    masking = sys.modules.get("keras.src.backend.common.masking")
    for name in ("get_keras_mask", "set_keras_mask"):
        if backend and hasattr(masking, name) and not hasattr(backend, name):
            setattr(backend, name, getattr(masking, name))

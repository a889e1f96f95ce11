"""The layers. All state of the method lives here; the losses have none."""

from rcdh_keras.layers.center_memory import CenterMemory
from rcdh_keras.layers.hash_head import HashHead
from rcdh_keras.layers.label_classifier import LabelClassifier
from rcdh_keras.layers.label_hash import LabelHash
from rcdh_keras.layers.label_proxies import LabelProxies
from rcdh_keras.layers.label_targets import LabelTargets
from rcdh_keras.layers.linear_head import LinearHead
from rcdh_keras.layers.look_hash import LookHash
from rcdh_keras.layers.patch_scorer import PatchScorer
from rcdh_keras.layers.rank_memory import RankMemory

__all__ = [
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
]

"""The layers. All state of the method lives here; the losses have none."""

from rcdh_keras.layers.center_memory import CenterMemory
from rcdh_keras.layers.hash_head import HashHead
from rcdh_keras.layers.rank_memory import RankMemory

__all__ = ["CenterMemory", "HashHead", "RankMemory"]

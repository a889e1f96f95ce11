"""Stateless losses. Each is called as `loss(labels, predictions)` and has one value a sample.

Those that take labels also take `label_weights`, as `PhotoLoss` describes.
"""

from rcdh_keras.losses.expected_gain_loss import ExpectedGainLoss
from rcdh_keras.losses.listwise_loss import ListwiseLoss
from rcdh_keras.losses.multi_label_clustering_loss import MultiLabelClusteringLoss
from rcdh_keras.losses.multi_label_softmax_loss import MultiLabelSoftmaxLoss
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.losses.quantization_loss import QuantizationLoss
from rcdh_keras.losses.rank_consistency_loss import RankConsistencyLoss

__all__ = [
    "ExpectedGainLoss",
    "ListwiseLoss",
    "MultiLabelClusteringLoss",
    "MultiLabelSoftmaxLoss",
    "PhotoLoss",
    "QuantizationLoss",
    "RankConsistencyLoss",
    "baselines",  # The baselines' losses, which lie in their methods' files.
]

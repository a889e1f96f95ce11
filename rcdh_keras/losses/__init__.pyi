from . import baselines as baselines
from .expected_gain_loss import ExpectedGainLoss as ExpectedGainLoss
from .listwise_loss import ListwiseLoss as ListwiseLoss
from .multi_label_clustering_loss import MultiLabelClusteringLoss as MultiLabelClusteringLoss
from .multi_label_softmax_loss import MultiLabelSoftmaxLoss as MultiLabelSoftmaxLoss
from .photo_loss import PhotoLoss as PhotoLoss
from .quantization_loss import QuantizationLoss as QuantizationLoss
from .rank_consistency_loss import RankConsistencyLoss as RankConsistencyLoss

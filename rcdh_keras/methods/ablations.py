"""The models of the paper's ablation: C-RCDH with a part left out or as it was in 2018."""

from rcdh_keras.methods.c_rcdh import CRCDH, PapersTerms
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.registry import register


class _WithoutRank(HeadMethod):
    main = None

    def main_loss(self) -> None:
        return None


@register("rcdh", tables=["ablation"])
class RCDH(CRCDH):
    class Settings(CRCDH.Settings):
        clustering_weight: float = 0
        intervals: str = "partition"
        normalize: bool = False


@register("rcdh-norm", tables=["ablation"])
class RCDHNorm(RCDH):
    class Settings(RCDH.Settings):
        normalize: bool = True


@register("rcdh-interval", tables=["ablation"])
class RCDHInterval(RCDH):
    class Settings(RCDH.Settings):
        intervals: str = "overlapping"


@register("c-rcdh-r", tables=["ablation"])
class RankOnly(CRCDH):
    class Settings(CRCDH.Settings):
        classification_weight: float = 0
        clustering_weight: float = 0


@register("c-rcdh-cla", tables=["ablation"])
class ClassificationOnly(_WithoutRank):
    class Settings(PapersTerms):
        clustering_weight: float = 0


@register("c-rcdh-clu", tables=["ablation"])
class ClusteringOnly(_WithoutRank):
    class Settings(PapersTerms):
        classification_weight: float = 0


@register("c-rcdh-r+cla", tables=["ablation"])
class RankAndClassification(CRCDH):
    class Settings(CRCDH.Settings):
        clustering_weight: float = 0


@register("c-rcdh-r+clu", tables=["ablation"])
class RankAndClustering(CRCDH):
    class Settings(CRCDH.Settings):
        classification_weight: float = 0


@register("c-rcdh-nq", tables=["ablation"])
class NoQuantization(CRCDH):
    class Settings(CRCDH.Settings):
        quantization_weight: float = 0

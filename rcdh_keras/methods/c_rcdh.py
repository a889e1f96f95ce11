from typing import ClassVar

from rcdh_keras.layers import RankMemory
from rcdh_keras.losses import RankConsistencyLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.registry import register


class PapersTerms(HeadMethod.Settings):
    """The three terms beside the rank loss, at the paper's weights."""

    classification_weight: float = 20
    clustering_weight: float = 20
    quantization_weight: float = 50
    list_size: int = 10_000
    allows_linear_head: ClassVar[bool] = True


_SWEEP = [
    f"sweep:{name}={getattr(PapersTerms, name) * factor:g}"
    for name in ("classification_weight", "clustering_weight", "quantization_weight")
    for factor in (0.01, 0.1, 10)
]


@register("c-rcdh", tables=["main", "ablation", "standard:stages=4", "sweep", *_SWEEP])
class CRCDH(HeadMethod):
    """`rank + (20 * classification + 20 * clustering + 50 * quantization) / N_r`.

    Reference: Ma, Lu and Zhou, "Rank-Consistency Deep Hashing for Scalable Multi-Label Image
    Search", 2021.
    """

    class Settings(PapersTerms):
        gamma: float = 16
        intervals: str = "overlapping"
        normalize: bool = True
        memory_size: int = 0

        def check(self) -> None:
            super().check()
            self.require_at_least(0, "gamma", "memory_size")

        def unread(self) -> set[str]:
            idle = super().unread() - {"list_size"}  # It also cuts the rank list.
            return idle if self.normalize else idle | {"gamma"}

    settings: Settings
    main = "rank"

    def main_loss(self) -> RankConsistencyLoss:
        settings = self.settings
        return RankConsistencyLoss(
            settings.gamma,
            settings.intervals,
            settings.normalize,
            settings.list_size,
            with_memory=settings.memory_size > 0,
        )

    def rank_memory(self) -> RankMemory | None:
        return RankMemory(self.settings.memory_size) if self.settings.memory_size else None

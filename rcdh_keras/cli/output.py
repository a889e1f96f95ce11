"""What several commands print."""

from typing import Any

_TITLES = {"ndcg": "NDCG@{k}", "acg": "ACG@{k}", "map": "mAP@{k}", "jaccard": "Jaccard@{k}"}


def print_scores(scores: dict[str, Any]) -> None:
    titles = _TITLES | {
        "coverage": "Coverage",
        "tie_aware_ndcg": "Tie-aware NDCG",
        "map_all": "mAP, all",
    }
    for name, title in titles.items():
        print(f"{title.format(k=scores['k']):<15} {scores[name]:.4f}")
    left_out = f"; {scores['left_out']:,} more share no label with the gallery" * bool(
        scores["left_out"]
    )
    print(f"Over {scores['queries']:,} queries{left_out}.")

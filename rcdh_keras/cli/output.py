"""What several commands print."""

from typing import Any

from rcdh_keras.evaluation.reports.captions import (
    FINDING_TITLES,
    STANDARD_NOTE,
    STANDARD_TITLES,
    TAG_NOTES,
    TITLES,
    cautions,
    changed_by_tags,
    notes,
    searched,
)


def print_summary(scores: dict[str, Any]) -> None:
    """The few lines that end a training run."""
    title = TITLES["ndcg"].format(k=scores["k"])
    chance = f" A random order gives {scores['random']['ndcg']:.4f}," if "random" in scores else ""
    print(f"\n{title} is {scores['ndcg']:.4f}.{chance and chance + ' and the best one 1.'}")
    print(searched(scores))
    if "with_tags" in scores:
        print(
            f"When the gallery's own tags make its codes, it is {scores['with_tags']['ndcg']:.4f}."
        )
    for line in cautions(scores):
        print(line)


def print_scores(scores: dict[str, Any]) -> None:
    beside = {"random order": "random", "without hashing": "without_hashing"}
    for name, title in TITLES.items():
        if name in scores and name != "tie_aware_acg":
            others = ", ".join(
                f"{words} {scores[key][name]:.4f}"
                for words, key in beside.items()
                if name in scores.get(key, ())
            )
            line = f"{title.format(k=scores['k']):<15} {scores[name]:.4f}"
            print(f"{line}  ({others})" if others else line)
    for name, title in FINDING_TITLES.items():
        if shares := [f"{share:.1%} at --look {w}" for w, share in scores.get(name, {}).items()]:
            print(f"{title} first: {', '.join(shares)}.")
    print(*notes(scores), sep="\n")
    if standard := [f"{t} {scores[n]:.4f}" for n, t in STANDARD_TITLES.items() if n in scores]:
        print(f"{STANDARD_NOTE}:\n  {', '.join(standard)}")
        if chance := [f"{scores['random'][n]:.4f}" for n in STANDARD_TITLES if "random" in scores]:
            print(f"  In random order: {', '.join(chance)}")
    print(TAG_NOTES[scores.get("tags", "ignore")])
    if "with_tags" in scores:
        print()
        print_scores(changed_by_tags(scores["with_tags"]))

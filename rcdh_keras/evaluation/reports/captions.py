"""The words that the commands, tables and reports put beside scores."""

from typing import Any

TAG_NOTES = {
    "ignore": "The gallery's tags did not make its codes.",
    "all": "The gallery's tags made its codes, so these figures do not compare with the paper's.",
    "some": "The gallery's tags and predicted ones made its codes, so these figures do not "
    "compare with the paper's.",
}
TITLES = {
    "ndcg": "NDCG@{k}",
    "acg": "ACG@{k}",
    "map": "mAP@{k}",
    "jaccard": "Jaccard@{k}",
    "coverage": "Coverage",
    "tie_aware_ndcg": "Tie-aware NDCG",
    "tie_aware_acg": "Tie-aware ACG",
    "map_all": "mAP, all",
    "tie_aware_map": "Tie-aware mAP",
    "word_precision": "Words, P@{k}",
    "tag_f1": "Tags, micro-F1",
}
STANDARD_NOTE = "As in the standard protocols, these mAPs count a query without a hit as zero"
STANDARD_TITLES = {
    "standard_map_1000": "mAP@1000",
    "standard_map_5000": "mAP@5000",
    "standard_map_all": "mAP@all",
    "standard_tie_aware_map": "Tie-aware mAP@all",
}
FINDING_TITLES = {"finds_itself": "Finds itself", "copy_finds_it": "An edited copy finds it"}
_HARDLY_BETTER = 0.02


# Says what a set of scores searched, and where it may mislead. Older runs stored fewer facts.


def notes(scores: dict[str, Any]) -> list[str]:
    lines, trained = [searched(scores)], scores.get("trained_on")
    if own := scores.get("own_rows_left_out"):
        lines.append(f"{own:,} queries are also in the gallery, and did not search themselves.")
    for role, count in scores.get("words_searched", {}).items():
        photos = "queries" if role == "queries" else "gallery photos"
        new = " that were not trained on," if trained else ""
        lines.append(f"Words searched {count:,} {photos}{new} coded without their tags.")
        if "tag_f1" in scores:
            lines[-1] += f" Tags were suggested for the queries{new.rstrip(',')}."
    return lines + cautions(scores)


def cautions(scores: dict[str, Any]) -> list[str]:
    lines = []
    if (share := scores.get("tag_completeness", 1)) < 1:
        lines.append(
            f"The training tags held about {share:.0%} of the labels. If these photos are tagged "
            "alike, the scores are too low: a right result often lacks the tag."
        )
    chance = scores.get("random", {}).get("ndcg", 0)
    if chance > 1 - _HARDLY_BETTER:
        lines.append("A random order scores as well: the labels do not tell these photos apart.")
    elif chance and scores["ndcg"] < chance + _HARDLY_BETTER:
        lines.append("The results are hardly better than a random order, so little was learnt.")
    return lines


def searched(scores: dict[str, Any]) -> str:
    ranked = f", ranked with --look {scores['look']:g}" if "look" in scores else ""
    left_out = f"; {scores['left_out']:,} more share no label with the gallery"
    text = f"Over {scores['queries']:,} queries{ranked}{left_out if scores['left_out'] else ''}."
    if "gallery" not in scores:
        return text
    text += f" They searched {scores['gallery']:,} photos"
    if not (trained := scores.get("trained_on")):
        return f"{text}. Only a run folder knows if any of them were trained on."
    count = f"{trained['gallery']:,}" if trained["gallery"] else "none"
    text += f", of which {count} were trained on."
    if trained["queries"]:
        text += f" {trained['queries']:,} queries were trained on."
    return text


def changed_by_tags(scores: dict[str, Any]) -> dict[str, Any]:
    """Without what the scores without tags have said already."""
    same = ("word_precision", "tag_f1", "words_searched", "tag_completeness")
    return {name: value for name, value in scores.items() if name not in same}

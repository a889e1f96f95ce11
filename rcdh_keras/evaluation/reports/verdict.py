"""A comparison of two encoders, in words."""

from typing import Any

from rcdh_keras.evaluation.comparison import is_clear

_VERDICTS = {
    "better": "The new encoder is better",
    "worse": "The new encoder is worse",
    "mixed": "The new encoder is better in one score and worse in the other",
    "alike": "The two encoders differ by no more than the noise",
}
_FEWEST_FOR_A_LABEL = 5  # With fewer photos, their spread says little about the noise.


def verdict(compared: dict[str, Any]) -> str:
    """With the overall scores, and what they rest on."""
    scores = "; ".join(
        f"{title} {_change(compared[name])}"
        for name, title in _titles(compared).items()
        if name in compared
    )
    unknown = " and the ".join(compared["without_record"])
    photos = f"{compared['photos']:,} photos{'' if unknown else ' that neither was trained on'}"
    text = f"{_VERDICTS[compared['verdict']]}, on {photos}: {scores}."
    if unknown:
        text += (
            f" The {unknown} encoder has no record of its training photos, and scores too high on "
            "any that are among these."
        )
    return text


def label_table(compared: dict[str, Any]) -> list[str]:
    """The labels that lost most come first."""
    titles = {name: title for name, title in _titles(compared).items() if name in compared}
    rows, last = compared["by_label"], list(titles)[-1]
    width = min(max(map(len, [*rows, "Label"])), 30)
    lines = [f"{'Label':<{width}} Photos" + "".join(f"  {title:<36}" for title in titles.values())]
    for label in sorted(rows, key=lambda label: rows[label].get(last, {}).get("difference", 0)):
        own = rows[label]
        cells = (_cell(own.get(name), own["photos"]) for name in titles)
        lines.append(f"{label:<{width}} {own['photos']:>6,}" + "".join(cells))
    return [*map(str.rstrip, lines), "* More than twice the noise."]


def _titles(compared: dict[str, Any]) -> dict[str, str]:
    return {"ndcg": f"NDCG@{compared['k']}", "f1": "F1 of the suggested tags"}


def _cell(score: dict[str, float] | None, photos: int) -> str:
    if score and photos < _FEWEST_FOR_A_LABEL:
        return f"  {score['old']:.3f} to {score['new']:.3f} (too few photos)".ljust(38)
    return f"  {_change(score) + (' *' if is_clear(score) else '') if score else '':<36}"


def _change(score: dict[str, float]) -> str:
    return "{old:.3f} to {new:.3f} ({difference:+.3f} +/- {noise:.3f})".format(**score)

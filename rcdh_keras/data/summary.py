"""What `rcdh inspect` reports."""

import collections
from typing import Any

import numpy as np

from rcdh_keras.data.collection import Collection, states_of
from rcdh_keras.errors import some


def describe(photos: Collection) -> str:
    """How the source was read, and what that gave for a few photos."""
    rows = np.flatnonzero(photos.labelled())
    shown = rows[:: max(len(rows) // 3, 1)][:3].tolist()
    lines = [f"  {photos.ids[row]}: {some(photos.labels_of(row))}" for row in shown]
    reading = photos.reading.partition("\nPassed over")[0]
    return "\n".join([reading, *lines])


def untagged_in_words(photos: Collection) -> list[str]:
    """What is assumed of the photos without labels, if others have some."""
    unknown = int((~photos.known()).sum())
    negative = int((~photos.labelled()).sum()) - unknown
    lines = []
    if unknown:
        lines.append(
            f"Without tags: {unknown:,} of {len(photos):,} photos. Their labels count as unknown, "
            "so they are not scored, and only label-first learns from them. If they show none, "
            "give --untagged negative."
        )
    if negative:
        lines.append(
            f"Without labels: {negative:,} of {len(photos):,} photos. They count as showing none "
            "of the labels. If nobody has tagged them, give --untagged unknown."
        )
    if partly := int(
        (photos.known() & states_of(photos).any_unknown()).sum() if photos.said else 0
    ):
        lines.append(f"Some labels are unknown for {partly:,} of {len(photos):,} photos.")
    return lines if photos.labelled().any() else []


def summarize(photos: Collection) -> dict[str, Any]:
    """Label counts, labels per photo, and every photo that cannot be read."""
    labels = photos.sparse_labels
    per_photo, counts = np.diff(labels.indptr), labels.sum(axis=0, dtype=np.int64)
    spellings = collections.defaultdict(list)
    for name in photos.label_names:
        spellings[name.casefold().replace("_", " ")].append(name)
    return {
        "reading": photos.reading,
        "passed_over": photos.passed_over,
        "images": len(photos),
        "labels": dict(zip(photos.label_names, counts.tolist(), strict=True)),
        "labels_per_image": {
            "mean": float(per_photo.mean()),
            "counts": {
                str(n): int(count) for n, count in enumerate(np.bincount(per_photo)) if count
            },
        },
        "unlabelled": int((per_photo == 0).sum()),
        "unknown": int((~photos.known()).sum()),
        "similar_labels": [names for names in spellings.values() if len(names) > 1],
        "problems": [{"path": path, "cause": cause} for path, cause in photos.problems().items()],
    } | ({"vector_width": photos.vectors.width} if photos.vectors else {})

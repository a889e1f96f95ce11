"""Scores any encoder on any queries and gallery."""

import os
from pathlib import Path
from typing import Any

from rcdh_keras.data.collection import Collection, match_labels
from rcdh_keras.encoding.opening import open_with_cache
from rcdh_keras.errors import require_choice
from rcdh_keras.evaluation import self_matches
from rcdh_keras.evaluation.scoring import score, trained_on
from rcdh_keras.models.tags import TAG_USES
from rcdh_keras.training.run_folder import RunFolder


def score_encoder(
    address: str | os.PathLike[str],
    queries: Collection,
    gallery: Collection,
    k: int = 100,
    tags: str = "ignore",
    look: float | None = None,
    exclude_self: bool = True,
) -> dict[str, Any]:
    """What `rcdh evaluate` prints. `address` is as for `open_encoder`, and the rest as `score`."""
    queries, gallery = match_labels(queries, gallery)
    require_choice("tags", tags, TAG_USES)
    encoder = open_with_cache(address)
    encoder.require_tag_use(tags)
    run = RunFolder(Path(address))
    has_list = (run.split / "train.csv").is_file()
    seen = trained_on(run.part("train").without_unknown()) if has_list else None
    asked, stored = encoder.encode(queries), encoder.encode(gallery)
    own_rows = self_matches.of_collections(asked.photos, stored.photos) if exclude_self else None
    return score(encoder, asked, stored, k, tags, look, seen, own_rows).scores

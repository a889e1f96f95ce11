"""Keeps a run's patches within the cache's limit, and says what that costs."""

import math
import warnings
from typing import Any

from rcdh_keras.backbones.tokens import TokenReader, has_tokens
from rcdh_keras.models.feature_parts import largest_grid
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

_MOST_PATCH_SCORES = 2**25  # In one step.


def patches_that_fit(backbone: Any, settings: TrainSettings, split: Split) -> dict[str, int]:
    """A lower `patch_grid`, if there are too many photos or labels for the method's."""
    method = settings.resolved
    if not (has_tokens(backbone) and (most := getattr(method, "patch_grid", 0))):
        return {}
    tokens = TokenReader(backbone, most)
    photos, labels = len({path for part in split for path in part.paths}), split.train.num_labels
    by_photos = largest_grid(photos, tokens.depth)
    grid = min(by_photos, math.isqrt(_MOST_PATCH_SCORES // (method.batch_size * labels)))
    if grid >= tokens.grid:
        return {}
    cause = f"{photos:,} photos" if grid == by_photos else f"{labels:,} labels"
    outcome = f"are averaged to {grid} x {grid}" if grid > 1 else "are not scored"
    warnings.warn(
        f"With {cause}, the {tokens.grid} x {tokens.grid} patches {outcome}, which bounds the "
        "cache and the memory. Small things then count less.",
        stacklevel=3,
    )
    return {"patch_grid": grid if grid > 1 else 0}

"""How papers prepare and split each data set, and what they scored on it."""

import csv
import importlib.resources
import warnings
from typing import NamedTuple

import numpy as np

from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError, require_choice
from rcdh_keras.training.split import Split

_PAPER = "Ma, Lu and Zhou (2021), with VGG-F trained end to end and their own random queries"
_LATER = "swuxyj/DeepHash-pytorch, with AlexNet trained end to end"


class Protocol(NamedTuple):
    """`queries` search all other photos, and `train` of those are trained on; by default all."""

    labels: int
    queries: int
    published_by: str
    train: int | None = None
    gallery: int | None = None  # The size that this gives with the whole data set.
    top_labels: int | None = None
    drop_unlabelled: bool = False
    by_label: bool = False  # Both counts are shared out equally among the labels.
    apart: bool = False  # The training photos leave the gallery.

    @property
    def is_standard(self) -> bool:
        """Whether it is one of later papers', which report mAP."""
        return self.train is not None

    def split(
        self,
        photos: Collection,
        queries: Collection | int | None = None,
        gallery: Collection | None = None,
        validation: int | None = None,
        seed: int = 0,
    ) -> Split:
        """As `Split.of`. With a `gallery`, `photos` are the training set as they stand."""
        queries = self.queries if queries is None else queries
        if self.train is not None and gallery is None:
            if not isinstance(queries, Collection):
                photos, queries = self._draw(photos, queries, "queries", seed)
            pool = Split.of(photos, queries, validation=0).train
            rest, photos = self._draw(pool, self.train, "training photos", seed + 2)
            gallery = rest if self.apart else pool
        split = Split.of(photos, queries, gallery, validation, seed)
        self._warn_if_unlike(split)
        return split

    def _draw(
        self, photos: Collection, count: int, what: str, seed: int
    ) -> tuple[Collection, Collection]:
        """The rest, and those drawn."""
        if count >= len(photos):
            raise InputError(
                f"This --protocol draws {count:,} {what}, and there are {len(photos):,} photos. "
                "Give the whole data set; or its training list, with --queries and --gallery."
            )
        if not self.by_label:
            return photos.split(count, seed)
        random, drawn = np.random.default_rng(seed), np.zeros(len(photos), bool)
        labels = photos.sparse_labels.tocsc()
        having = np.split(labels.indices, labels.indptr[1:-1])
        for rows in sorted(having, key=len):  # Rare labels first, while their photos are free.
            drawn[random.permutation(rows[~drawn[rows]])[: count // len(having)]] = True
        return photos.subset(~drawn), photos.subset(drawn)

    def _warn_if_unlike(self, split: Split) -> None:
        counts = {
            "labels": (split.train.num_labels, self.labels),
            "queries": (len(split.queries), self.queries),
            "training photos": (len(split.train) + len(split.validation), self.train),
            "photos in the gallery": (len(split.gallery), self.gallery),
        }
        if unlike := [
            f"{found:,} {what}, not {due:,}"
            for what, (found, due) in counts.items()
            if due not in (None, found)
        ]:
            warnings.warn(
                f"This split has {'; '.join(unlike)}. It is not the protocol's, so its scores do "
                "not compare with published ones.",
                stacklevel=3,
            )


_KNOWN = {
    "mirflickr": Protocol(38, 2000, _PAPER),
    "iaprtc12": Protocol(22, 5000, _PAPER, top_labels=22, drop_unlabelled=True),
    "nuswide": Protocol(81, 5000, _PAPER, drop_unlabelled=True),
    "mirflickr-standard": Protocol(
        38,
        1000,
        f"JerryXu0129/HyP2-Loss (mAP@1000, its own split) and {_LATER}",
        train=4000,
        gallery=20_000,
        apart=True,
    ),
    "nuswide-21": Protocol(
        21,
        2100,
        _LATER,
        train=10_500,
        gallery=193_734,
        top_labels=21,
        drop_unlabelled=True,
        by_label=True,
    ),
    "coco": Protocol(
        80,
        5000,
        f"{_LATER} (ResNet-50 for csq)",
        train=10_000,
        gallery=117_218,
        drop_unlabelled=True,
    ),
}
NAMES = tuple(_KNOWN)


def named(name: str) -> Protocol:
    require_choice("--protocol", name, NAMES)
    return _KNOWN[name]


def published(protocol: str | None, bits: int) -> dict[tuple[str, str], float]:
    """By method and metric."""
    text = importlib.resources.files(__package__).joinpath("published.csv").read_text()
    return {
        (row["method"], row["metric"]): float(row[str(bits)])
        for row in csv.DictReader(text.splitlines())
        if row["protocol"] == protocol and row.get(str(bits))
    }

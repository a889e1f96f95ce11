"""Encoders turn photo files into codes, by an export's `serving_default` signature."""

import abc
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.data import photo_files
from rcdh_keras.data.batches import Arrays, Batch, gathered, map_photos
from rcdh_keras.data.collection import Collection, positional_names
from rcdh_keras.data.vocabulary import known_tags, word_scores
from rcdh_keras.errors import InputError, PhotoError, require_choice, require_number
from rcdh_keras.evaluation.tags import TAG_USES, THRESHOLD, suggested, with_tags

ARRAYS = ("code", "query_code", "embedding")


class Encoder(abc.ABC):
    """`rk.open_encoder` makes one.

    Attributes:
        id: The fingerprint of its weights. Only codes with one id can be compared.
        bits: The code length.
        location: What `open_encoder` takes to open this very encoder again.
        label_names: The labels that it was trained on, where they are known.
        relevance: What a `label-first` encoder was trained to rank by; None for other methods.
    """

    id: str
    bits: int
    location: str
    label_names: list[str] | None = None
    relevance: str | None = None

    @abc.abstractmethod
    def run(self, files: list[bytes]) -> Arrays:
        """The outputs for files that `photo_files.prepare` has passed.

        They are `code`, `query_code` and `embedding`; `look_code` if one was fitted; and
        `label_scores` for `label-first`.
        """

    def encode_photo(self, path: str | os.PathLike[str]) -> Arrays:
        """The outputs for one photo, each with one row."""
        try:
            return self.run([photo_files.prepare(photo_files.read_photo(os.fspath(path)))])
        except PhotoError as error:
            raise PhotoError(f"{path}: {error}.") from None

    def encode(self, photos: Collection, tags: str = "ignore") -> Encoded:
        """The codes of those photos that can be read, in order; a warning names the others.

        Args:
            tags: How a photo's labels shape its stored code, for `label-first`: `"all"` (they are
                complete), `"some"` (predicted ones join them) or `"ignore"`.
        """
        self.require_tag_use(tags)
        if not len(photos):
            raise InputError("The collection is empty, so there is nothing to encode.")
        labels = (
            None if tags == "ignore" else known_tags(photos, self.require_labels("--tags")).labels
        )
        rows, codes, _ = gathered(map_photos(self._codes, photos.paths, "Encoding"))
        encoded = Encoded.of(photos.subset(rows), codes)
        return (
            encoded if labels is None else with_tags(encoded, labels[rows], tags, self.hash_labels)
        )

    def encode_words(self, words: Sequence[str]) -> Arrays:
        """The outputs for a photo with just these labels, to search with. It has no look code."""
        scores = word_scores(words, self.require_labels("A search by words"))
        if not scores.any():
            raise InputError("Give at least one word.")
        return self.hash_labels(scores) | {"label_scores": scores}

    def suggest_tags(self, photos: Collection, threshold: float = THRESHOLD) -> Collection:
        """The photos that can be read, with the labels whose probability is above `threshold`."""
        names = self.require_labels("Suggesting tags")
        require_number("threshold", threshold, 0, 1)

        def tags(files: list[bytes]) -> Arrays:
            return {"tags": suggested(self.run(files)["label_scores"], threshold)}

        if not len(photos):
            raise InputError("The collection is empty, so there is nothing to tag.")
        rows, outputs, _ = gathered(map_photos(tags, photos.paths, "Tagging"))
        read = photos.subset(rows)
        return Collection(read.ids, read.paths, outputs["tags"], names)

    def hash_labels(self, scores: Any) -> Arrays:
        """`code`, `query_code` and `embedding` of label scores `[n, num_labels]`, from 0 to 1."""
        width, scores = len(self.require_labels("Hashing labels")), np.asarray(scores, np.float32)
        if (
            scores.shape[1:] != (width,)
            or not len(scores)
            or not ((scores >= 0) & (scores <= 1)).all()
        ):
            raise InputError(
                f"`scores` must be [n, {width}] and from 0 to 1. Received: shape {scores.shape}"
            )
        return self._hash_labels(scores)

    def require_labels(self, purpose: str) -> list[str]:
        """The names of the columns of `label_scores`; an error if the encoder gives none."""
        if not self.relevance or not self.label_names:
            raise InputError(
                f"{purpose} needs an encoder that predicts labels, and {self.location} does not. "
                "Train one with `rcdh train --method label-first`."
            )
        return self.label_names

    def require_tag_use(self, tags: str) -> None:
        require_choice("tags", tags, TAG_USES)
        if tags != "ignore":
            self.require_labels(f"--tags {tags}")

    def batches(self, paths: Sequence[str]) -> Iterator[Batch]:
        return map_photos(self.run, paths, "Encoding")

    def _hash_labels(self, scores: np.ndarray) -> Arrays:
        """Run the `labels` signature. An encoder that sets `relevance` has one."""
        raise NotImplementedError

    def _codes(self, files: list[bytes]) -> Arrays:
        return {name: value for name, value in self.run(files).items() if name != "embedding"}

    def _describe(self, info: dict[str, Any]) -> None:
        """Take the attributes from what an export says about itself."""
        self.id, self.bits, self.label_names = info["encoder_id"], info["bits"], info["label_names"]
        if info["method"] == "label-first":
            self.relevance = info["settings"]["relevance"]
            self.label_names = self.label_names or positional_names(info["num_labels"])

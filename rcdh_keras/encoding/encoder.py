"""Encoders turn photo files or vectors into codes, wherever the network runs."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from rcdh_keras.backbones import usual_texts
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.backbones.name_scores import NameScores
from rcdh_keras.codes import SCORE_FLOOR, Encoded
from rcdh_keras.data.batches import Arrays, Batch, gathered, joined, share_photos
from rcdh_keras.data.collection import Collection, require_inputs
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.data.labelling.labels import FEW_LABELS, Sparse
from rcdh_keras.data.labelling.names import distinct
from rcdh_keras.data.labelling.vocabulary import known_tags, nearest_names, word_scores
from rcdh_keras.data.vectors import Vectors, require_finite, require_like_training, require_width
from rcdh_keras.encoding.label_scorer import LabelScorer
from rcdh_keras.errors import InputError, PhotoError, require_choice, require_number
from rcdh_keras.models.roles import Roles
from rcdh_keras.models.tags import TAG_USES, THRESHOLD, suggested, with_tags

Rows = list[bytes] | np.ndarray  # Files that `photo_files.prepare` has passed, or numbers.
Kept = Callable[[Arrays], Arrays]  # From a batch's outputs to what is kept of them.


class Runtime(Protocol):
    """Does an encoder's arithmetic. Extend it, and write `run`; the others have defaults."""

    def run(self, signature: str, rows: Rows) -> Arrays:
        """What an export's `serving_default`, `label_maps` or `labels` gives, without the id.

        It raises `PhotoError` if a file cannot be decoded.
        """

    def text_tower(self) -> TextEncoder:
        """For an encoder with a `text_width`."""
        raise InputError(f"{type(self).__name__} has no text tower.")

    def batches(self, photos: Collection, kept: Kept) -> Iterator[Batch] | None:
        """The photos' outputs, if it has a quicker way than to `run` their files."""
        return None

    def opener(self) -> "Callable[[], Encoder] | None":
        """What opens its encoder on a worker, if anything can."""
        return None


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class Encoder:
    """Turns photos, vectors or words into codes. `rk.open_encoder` makes one.

    Attributes:
        id: The fingerprint of its weights. Only codes with one id can be compared.
        bits: The code length.
        location: What `open_encoder` takes to open this very encoder again; empty for a model
            in memory.
        label_names: The labels that it was trained on, where they are known.
        asymmetric: Whether it is known to give a photo different query and stored codes.
        relevance: What its label scores are ranked by; None unless it `predicts_labels`.
        vector_width: The width of the vectors that it takes in place of photos, or 0.
        tag_completeness: The share of their photos' labels that its training tags held.
        patch_grid: The patches a side that it scores, or 0. With any, `locate` works.
        text_width: The width of what `encode_text` gives, or 0 if it has no text tower.
        is_trained: False for a pretrained model as it is. Its codes say little, so a library
            compares its photos by their text codes.
        vector_lengths: The shortest and the longest vector that it was trained on, or None.
        runtime: What does its arithmetic.
    """

    runtime: Runtime
    id: str
    bits: int
    location: str = ""
    label_names: list[str] | None = None
    relevance: str | None = None
    asymmetric: bool = False
    vector_width: int = 0
    vector_lengths: list[float] | None = None
    tag_completeness: float = 1.0
    patch_grid: int = 0
    text_width: int = 0
    is_trained: bool = True
    _read_roles: Callable[[], Roles | None] | None = None
    _earlier_form: "Encoder | None" = None  # What earlier releases made of its address.
    _has_sparse_scores: bool = False  # With many labels, in what `encode` gives.

    @functools.cached_property
    def roles(self) -> Roles | None:
        """Hashes of the photos that `rcdh train` gave it and held out, if those are known."""
        return self._read_roles() if self._read_roles else None

    @property
    def predicts_labels(self) -> bool:
        """Whether it gives `label_scores`, so that tags shape codes and words can search."""
        return self.relevance is not None

    @property
    def predicted_labels(self) -> list[str]:
        """The names of the columns of `label_scores`; none if it gives no such scores."""
        return (self.predicts_labels and self.label_names) or []

    @property
    def usual_tags(self) -> str:
        """The use of tags that an index takes by default: "all", or "some" if they lack much."""
        return "all" if self.tag_completeness == 1 else "some"

    def as_recorded(self, id: str) -> "Encoder":
        """Itself, unless an index that has recorded this id needs it to work in an earlier way."""
        return earlier if (earlier := self._earlier_form) and earlier.id == id else self

    def run(self, files: list[bytes]) -> Arrays:
        """The outputs for files that `photo_files.prepare` has passed.

        They are `code`, `query_code` and `embedding`; `look_code` if one was fitted;
        `label_scores` if it predicts labels; and `image_vector` if it has a text tower.
        """
        self.require_photos()
        return self.runtime.run("serving_default", files)

    def locate(self, files: list[bytes]) -> Arrays:
        """As `run`, but gives `label_scores` and `label_maps`, `[n, labels, grid, grid]`.

        A map holds each patch's share in the label's score, from the top left of the whole photo.
        """
        self.require_label_maps()
        return self.runtime.run("label_maps", files)

    def encode_photo(self, path: str | os.PathLike[str]) -> Arrays:
        """The outputs for one photo, each with one row."""
        self.require_photos()
        try:
            data = photo_files.read_photo(os.fspath(path))
            if cause := photo_files.blank_cause(data):
                photo_files.report_blank({os.fspath(path): cause})
            return self.run([photo_files.prepare(data)])
        except PhotoError as error:
            raise PhotoError(f"{path}: {error}.") from None

    def encode_vectors(self, vectors: Any) -> Arrays:
        """The outputs for embeddings, `[n, vector_width]` or one alone."""
        if not isinstance(vectors, Vectors):
            vectors = Vectors([vectors] if len(vectors) and np.isscalar(vectors[0]) else vectors)
        return joined([batch.outputs for batch in self._vector_batches(vectors)])

    def usual_vector(self) -> np.ndarray:
        """A made-up one, as long as those that it was trained on."""
        length = np.mean(self.vector_lengths or 1)
        return np.full(self.vector_width, length / np.sqrt(self.vector_width))

    def encode(self, photos: Collection, tags: str = "ignore") -> Encoded:
        """The codes of those photos that can be read, in order; a warning names the others.

        Args:
            tags: How a photo's labels shape its stored code, if labels are predicted: `"all"`
                (they are complete), `"some"` (predicted ones join them) or `"ignore"`.
        """
        self.require_tag_use(tags)
        if not len(photos):
            raise InputError("The collection is empty, so there is nothing to encode.")
        labels = (
            None
            if tags == "ignore"
            else known_tags(photos, self.require_labels("--tags")).sparse_labels
        )
        rows, codes, _ = gathered(self.outputs(photos, self._kept))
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

    def encode_text(self, texts: Sequence[str] | str) -> np.ndarray:
        """Unit vectors, float32 `[texts, text_width]`, from the backbone's text tower.

        The product with a photo's `image_vector` is larger the better a text describes it.
        """
        self.require_text_tower()
        if not (texts := [texts] if isinstance(texts, str) else list(texts)):
            raise InputError("Give at least one text.")
        return self._text_tower(texts)

    def text_logit(self) -> tuple[float, float]:
        """The scale and the bias by which its text tower turns such a product into log-odds."""
        self.require_text_tower()
        scale, bias = self._text_tower.logit.tolist()
        return scale, bias

    def usual_texts(self) -> np.ndarray:
        """The vectors of some varied texts, to fit a text coder with. The cache keeps them."""
        self.require_text_tower()
        return usual_texts.vectors(self.id, self.runtime.text_tower)

    def require_text_tower(self) -> None:
        if not self.text_width:
            raise InputError(
                f"{self.location or 'This model'} has no text tower. Open siglip2_base, or train "
                "with --backbone siglip2_base and without --fine-tune."
            )

    def name_scores(self, names: Sequence[str], among: int = 0) -> NameScores:
        """How its text tower judges labels by these names."""
        self.require_text_tower()
        return NameScores.of(names, self._text_tower, self.id, among)

    def scorer_of(
        self, names: Sequence[str], strict: bool = True
    ) -> Callable[[Arrays], np.ndarray]:
        """From its outputs to these labels' probabilities: as it has learnt them, or by name.

        Args:
            strict: Refuse a label that it cannot judge. Otherwise that scores 0.
        """
        by_name = self.name_scores if self.text_width else None
        scorer = LabelScorer(names, self.predicted_labels, by_name)
        if strict and scorer.unjudged:
            raise self._cannot_judge(scorer.unjudged[0])
        return scorer

    def suggest_tags(
        self, photos: Collection, threshold: float = THRESHOLD, names: Sequence[str] | None = None
    ) -> Collection:
        """The photos that can be read, with the labels whose probability is above `threshold`.

        Args:
            names: The labels to choose from; by default those that it was trained on. With a text
                tower they can be any words, and need no examples.
        """
        if names is None:
            names = self.require_labels("Suggesting tags without --names")
        elif not (names := distinct(names)):
            raise InputError("Give at least one name.")
        require_number("threshold", threshold, 0, 1)
        scores = self.scorer_of(names)

        def tags(outputs: Arrays) -> Arrays:
            return {"tags": Sparse(suggested(scores(outputs), threshold))}

        if not len(photos):
            raise InputError("The collection is empty, so there is nothing to tag.")
        rows, outputs, _ = gathered(self.outputs(photos, tags))
        return photos.subset(rows).with_suggested(outputs["tags"], names, self.id)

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
        return self.runtime.run("labels", scores)

    def require_labels(self, purpose: str) -> list[str]:
        """The names of the columns of `label_scores`; an error if the encoder gives none."""
        if not self.predicted_labels:
            raise self.lacks_labels(purpose)
        return self.predicted_labels

    def lacks_labels(self, purpose: str) -> InputError:
        return InputError(
            f"{purpose} needs an encoder that predicts labels, and {self.location or 'this model'} "
            "does not. Train one with `rcdh train --method label-first`."
        )

    def require_label_maps(self) -> list[str]:
        """As `require_labels`, for `locate`."""
        if not self.patch_grid:
            raise InputError(
                f"{self.location or 'This model'} does not score patches, so it cannot show where "
                "a label is. Train `--method label-first` on photos, with dinov2_small or another "
                "transformer."
            )
        return self.require_labels("Showing where labels are")

    def require_tag_use(self, tags: str) -> None:
        require_choice("tags", tags, TAG_USES)
        if tags != "ignore":
            self.require_labels(f"--tags {tags}")

    def require_photos(self) -> None:
        if self.vector_width:
            raise InputError(
                f"The encoder takes vectors of {self.vector_width} values, not photos. Search by a "
                "vector or an id."
            )

    def outputs(self, photos: Collection, kept: Kept = dict) -> Iterator[Batch]:
        """What is `kept` of the outputs for the photos, or for their vectors, batch by batch."""
        require_inputs(photos, self.vector_width, "The encoder")
        if photos.vectors is not None:
            batches = self._vector_batches(photos.vectors)
        elif own := self.runtime.batches(photos, kept):
            return own
        else:
            batches = share_photos(self.run, photos.paths, "Encoding")
        return (b._replace(outputs=kept(b.outputs)) if b.rows else b for b in batches)

    def recipe(self) -> "Callable[[], Encoder]":
        """Opens it in another process, and proves that it is the same there."""
        if (opener := self.runtime.opener()) is None:
            raise InputError(
                "Workers cannot open a model that is only in memory. Export it with `rk.export` to "
                "a folder that they see, and open that."
            )
        return functools.partial(_proven, opener, self.id)

    def _vector_batches(self, vectors: Vectors) -> Iterator[Batch]:
        require_width(vectors.width, vectors.name, self.vector_width, "The encoder")
        require_like_training(vectors, self.vector_lengths)
        for rows, chunk in vectors.chunks():
            require_finite(chunk, vectors.name, rows)
            yield Batch(list(rows), self.runtime.run("serving_default", chunk), {})

    @functools.cached_property
    def _text_tower(self) -> TextEncoder:
        return self.runtime.text_tower()

    def _cannot_judge(self, name: str) -> InputError:
        if self.text_width:
            return InputError(f"{name[:60]!r} is too long or no word, so it cannot judge a label.")
        own = self.require_labels("Suggesting tags")
        return InputError(
            f"The encoder has no label {name[:200]!r}, and no text tower to read it. "
            f"{nearest_names(name, own)}"
        )

    def _kept(self, outputs: Arrays) -> Arrays:
        """What `encode` holds on to."""
        kept = {name: outputs[name] for name in outputs.keys() - {"embedding", "image_vector"}}
        scores = kept.get("label_scores")
        if self._has_sparse_scores and scores is not None and scores.shape[1] > FEW_LABELS:
            kept["label_scores"] = Sparse(scores * (scores > SCORE_FLOOR))
        return kept


def _proven(opener: Callable[[], Encoder], id: str) -> Encoder:
    if (encoder := opener().as_recorded(id)).id != id:
        raise InputError(
            f"it finds encoder {encoder.id[:12]} at {encoder.location}, and the driver {id[:12]}"
        )
    encoder.run([photo_files.blank_photo()])  # Some load their network only now.
    return encoder

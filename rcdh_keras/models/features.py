"""The feature cache: what it holds, how that is computed, and how it is found again."""

import errno
import functools
import hashlib
import math
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from keras import ops

from rcdh_keras import cache, devices, storage
from rcdh_keras.backbones.layer_tree import fingerprint, weights_hash
from rcdh_keras.backend import Tensor
from rcdh_keras.data.batches import Arrays, Batch, PhotoFunction, share_photos
from rcdh_keras.data.collection import Collection, require_inputs
from rcdh_keras.data.decoding.alterations import Alteration
from rcdh_keras.data.decoding.photo_files import report_skipped, stated_turn
from rcdh_keras.errors import InputError
from rcdh_keras.models import runner
from rcdh_keras.models.protocol import Hashing
from rcdh_keras.progress import announce, progress_bar

MOST_BYTES = 4 * 10**9  # Of the patches, or of the tokens, of one set of photos.
_SCALE_BYTES = 4
_PHOTOS_A_SHARD, _BYTES_A_SHARD = 4096, 2**27
_TOKENS_A_BATCH = 16
_PHOTOS_WORTH_CONVERTING, _WORTH_IT_FOR_A_TRANSFORMER = 4000, 600
_KEY = np.dtype("S16")
Lookup = Callable[[np.ndarray], np.ndarray]


# What the feature cache can hold of a photo, and how each part lies on disk.


class Part:
    """The pooled features, in float32. Its folder is keyed by all that they depend on.

    A shard is a pair of files, values and then keys, that never change. So an interrupted run
    keeps its work, and several runs can share the cache.
    """

    name = "features"

    def __init__(self, model: Hashing, *settings: object, network: Any = None) -> None:
        weights = weights_hash(network or model.backbone), model.identity.traced(model)
        self.key = fingerprint([], *weights, *model.feature_settings(), *settings)
        self.folder = storage.cache_folder() / "features" / self.key
        self._about = f"{model.backbone.name} at {model.image_size} pixels"
        self._width = model.pooled_width

    def packed(self, outputs: Arrays) -> np.ndarray:
        """From what an extractor gives."""
        return outputs["features"][:, : self._width].copy()

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        return stored

    def write(self, packed: np.ndarray, keys: np.ndarray) -> None:
        storage.write_text(self.folder / cache.ABOUT, self._about)
        name = uuid.uuid4().hex
        for suffix, array in ((".npy", packed), (".keys.npy", keys)):
            with storage.replacing(self.folder / f"{name}{suffix}") as partial:
                np.save(partial, array)

    def look_up(self, keys: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The shards that are needed, and each key's shard and row, or -1."""
        shards: list[np.ndarray] = []
        places = np.full((len(keys), 2), -1)
        order = np.argsort(keys)
        wanted = keys[order]
        for file in sorted(self.folder.glob("*.keys.npy")):
            try:
                stored, values = np.load(file), np.load(_values_of(file), mmap_mode="r")
            except (OSError, ValueError, EOFError) as error:
                if isinstance(error, OSError) and error.errno == errno.EMFILE:
                    raise InputError(
                        f"The features in {self.folder} lie in more files than this process may "
                        "open. Raise the limit, as with `ulimit -n 8192`, and run this again."
                    ) from error
                continue  # Damaged; its photos are computed again.
            starts, ends = (np.searchsorted(wanted, stored, side) for side in ("left", "right"))
            for row in np.flatnonzero(ends > starts):
                places[order[starts[row] : ends[row]]] = len(shards), row
            if (ends > starts).any():
                shards.append(np.asarray(values))
        return shards, places


class Patches(Part):
    """Each patch in int8, followed by the bytes of its float32 scale."""

    name = "patches"

    def __init__(self, model: Hashing) -> None:
        super().__init__(model, self.name, grid := model.tokens.grid)
        self._about += f", {grid} x {grid} patches"
        self._depth = model.tokens.depth

    def packed(self, outputs: Arrays) -> np.ndarray:
        values = outputs["features"][:, self._width :]
        patches = values.reshape(len(values), -1, self._depth)
        scales = np.maximum(np.abs(patches).max(2, keepdims=True), 1e-20) / np.float32(127)
        return np.concatenate([np.rint(patches / scales).astype(np.int8), scales.view(np.int8)], 2)

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        scales = np.ascontiguousarray(stored[..., self._depth :]).view(np.float32)
        return (stored[..., : self._depth] * scales).reshape(len(stored), -1)


class Tokens(Part):
    """What enters the last `blocks`, in float16. Tuning those blocks leaves its key as it is."""

    name = "tokens"

    def __init__(self, model: Hashing, blocks: int) -> None:
        super().__init__(model, self.name, network=model.tokens.trunk(blocks))
        self._about += f", before its last {blocks} blocks"
        self.blocks = blocks

    def packed(self, outputs: Arrays) -> np.ndarray:
        most = np.finfo(np.float16).max
        return outputs["tokens"].clip(-most, most).astype(np.float16)

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        # NumPy takes several times as long.
        return ops.convert_to_numpy(ops.cast(stored, "float32"))


def largest_grid(photos: int, depth: int) -> int:
    """The most patches a side that the cache holds for so many photos."""
    return math.isqrt(MOST_BYTES // (max(photos, 1) * (depth + _SCALE_BYTES)))


def most_photos_with_tokens(model: Hashing) -> int:
    return MOST_BYTES // (2 * math.prod(model.tokens.token_shape))


def _values_of(keys: Path) -> str:
    return str(keys).removesuffix(".keys.npy") + ".npy"


# Runs a frozen backbone for the feature cache, on the quickest runtime.


def extractor(model: Hashing, parts: Sequence[Part], are_many: bool) -> PhotoFunction:
    """It gives `features`, with any patches, and the `tokens` if those are among `parts`.

    Args:
        are_many: Whether the photos are worth a conversion for LiteRT.
    """
    if devices.runs_on_keras():
        return _OnKeras(model, parts)
    from rcdh_keras.models import tf_extractors

    network, has_tokens = _network(model, parts), any(isinstance(one, Tokens) for one in parts)
    lite = tf_extractors.on_litert(model, network, not has_tokens) if are_many else None
    return lite or tf_extractors.frozen(model, network)


class _OnKeras:
    def __init__(self, model: Hashing, parts: Sequence[Part]) -> None:
        self._made_of = model, parts
        network = runner.Runner(_network(model, parts), model.backbone, model.backbone)
        self._extract = network.over_files(model.image_size, model.decoder_version)

    def __call__(self, files: list[bytes]) -> Arrays:
        return self._extract(files)

    def recipe(self) -> Callable[[], PhotoFunction]:
        """Makes it again in another process."""
        return functools.partial(_OnKeras, *self._made_of)


def _network(model: Hashing, parts: Sequence[Part]) -> Callable[[Tensor], Arrays]:
    """Without tokens it is the export's backbone, so the two share one conversion."""
    blocks = next((part.blocks for part in parts if isinstance(part, Tokens)), 0)

    def network(pixels: Tensor) -> Arrays:
        if not blocks:
            return {"features": model.features(pixels)}
        tokens = model.tokens.before_blocks(pixels, blocks)
        if len(parts) == 1:
            return {"tokens": tokens}
        return {"tokens": tokens, "features": model.tokens.from_block(tokens, blocks)}

    return network


# A frozen backbone's features, computed once and kept in the user's cache folder.


class Features:
    """Memory-mapped features. Calling it with rows of `photos` gives their vectors."""

    def __init__(
        self,
        photos: Collection,
        shards: list[np.ndarray],
        places: np.ndarray,
        unpack: Lookup = np.asarray,
        followed_by: "Features | None" = None,
    ) -> None:
        self.photos, self._shards, self._places = photos, shards, places
        self._unpack, self._followed_by = unpack, followed_by

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        shards, offsets = self._places[rows].T
        stored = np.empty((len(shards), *self._shards[0].shape[1:]), self._shards[0].dtype)
        for shard in np.unique(shards):
            stored[shards == shard] = self._shards[shard][offsets[shards == shard]]
        own = self._unpack(stored)
        return np.concatenate([own, self._followed_by(rows)], 1) if self._followed_by else own


def features_of(model: Hashing, photos: Collection) -> tuple[Collection, Lookup]:
    """The photos that can be used, and their own vectors or else their cached pooled features."""
    return _looked_up(model, photos, lambda: FeatureCache(model, [Part(model)]))


def inputs_of(model: Hashing, photos: Collection) -> tuple[Collection, Lookup]:
    """As `features_of`, but with any patches that the model scores."""
    return _looked_up(model, photos, lambda: FeatureCache(model))


def _looked_up(
    model: Hashing, photos: Collection, cache: Callable[[], "FeatureCache"]
) -> tuple[Collection, Lookup]:
    require_inputs(photos, model.vector_width, "The model")
    if photos.vectors is not None:
        return photos, photos.vectors
    features = cache().features(photos)
    return features.photos, features


def can_cache(model: Hashing, photos: int) -> bool:
    """Whether the backbone is frozen, and the patches of so many photos are not too large."""
    if not model.backbone or model.backbone.trainable_weights:
        return False
    tokens = model.tokens
    return not tokens or tokens.grid <= largest_grid(photos, tokens.depth)


def usual_parts(model: Hashing) -> list[Part]:
    """Those that the model takes in place of photos."""
    return [Part(model), *([Patches(model)] if model.patch_grid else [])]


class FeatureCache:
    """A `HashingModel`'s features, keyed by its backbone, image size and stages, and by each file.

    Args:
        parts: What to keep; by default `usual_parts`. One pass computes all that are missing.
    """

    def __init__(self, model: Hashing, parts: Sequence[Part] | None = None) -> None:
        model.inputs_seen.require_photo_scale()
        self._model, self._parts = model, parts or usual_parts(model)
        self.key = "".join(part.key for part in self._parts)
        self._extract: PhotoFunction | None = None
        self._is_for_many = False

    def features(self, photos: Collection, edit: Alteration | None = None) -> Features:
        """The features of those photos that can be read; a warning names the others.

        With `edit`, they are the features of edited copies.
        """
        features, problems = self.with_problems(photos, edit)
        report_skipped(problems, len(photos))
        return features

    def with_problems(
        self, photos: Collection, edit: Alteration | None = None
    ) -> tuple[Features, dict[str, str]]:
        """`features`, and in place of the warning the cause for each path that is left out."""
        problems: dict[str, str] = {}
        keys = np.array([_file_key(path, edit) for path in photos.paths], _KEY)
        stored, lacking = self._look_up(keys)
        if len(missing := np.flatnonzero(lacking.any(axis=0))):
            paths = [photos.paths[row] for row in missing]
            stored.clear()  # Each mapped shard holds an open file.
            problems = self._compute(paths, keys[missing], lacking[:, missing], edit)
            stored, lacking = self._look_up(keys)
        found = ~lacking.any(axis=0)
        if lost := {photos.paths[row] for row in np.flatnonzero(~found)} - problems.keys():
            raise InputError(
                f"The features of {len(lost):,} photos were removed from {storage.cache_folder()} "
                "meanwhile, or cannot be read there. Run this again to compute them."
            )
        usable, features = photos.subset(found), None
        for part, (shards, places) in reversed(list(zip(self._parts, stored, strict=True))):
            features = Features(usable, shards, places[found], part.unpacked, features)
        return cast(Features, features), problems

    def fill_from(self, tokens: Features, blocks: int) -> None:
        """Compute what is missing from the tokens that enter the last `blocks`."""
        keys = np.array([_file_key(path, None) for path in tokens.photos.paths], _KEY)
        lacking = self._look_up(keys)[1]
        if len(missing := np.flatnonzero(lacking.any(axis=0))):
            reader, backbone = self._model.tokens, self._model.backbone
            network = runner.Runner(
                lambda x: {"features": reader.from_block(x, blocks)}, backbone, backbone
            )

            def batches() -> Iterator[Batch]:
                with progress_bar("Computing the tuned features", len(missing)) as advance:
                    for rows in np.array_split(missing, len(missing) // _TOKENS_A_BATCH + 1):
                        yield Batch(rows.tolist(), _packed(network(tokens(rows)), self._parts), {})
                        advance(len(rows))

            self._store(batches(), keys, lacking)

    def _look_up(self, keys: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """Each part's shards and places; and `[parts, keys]`, true where a part lacks a key."""
        stored = [part.look_up(keys) for part in self._parts]
        return stored, np.array([places[:, 0] < 0 for _, places in stored])

    def _compute(
        self, paths: list[str], keys: np.ndarray, lacking: np.ndarray, edit: Alteration | None
    ) -> dict[str, str]:
        model = self._model
        if not edit:
            announce(f"Computing the features of {len(paths):,} photos with {model.backbone.name}.")
        enough = _WORTH_IT_FOR_A_TRANSFORMER if model.tokens else _PHOTOS_WORTH_CONVERTING
        are_many = len(paths) >= enough
        if self._extract is None or (are_many and not self._is_for_many):
            self._extract, self._is_for_many = extractor(model, self._parts, are_many), are_many
        network = self._extract
        extract = edit.before(network) if edit else network
        function = functools.partial(_extracted, extract, self._parts)
        return self._store(share_photos(function, paths, "Computing features"), keys, lacking)

    def _store(
        self, batches: Iterable[Batch], keys: np.ndarray, lacking: np.ndarray
    ) -> dict[str, str]:
        problems: dict[str, str] = {}
        pending: list[Batch] = []
        try:
            for batch in batches:
                problems |= batch.problems
                pending.append(batch)
                if _fill_a_shard(pending):
                    full, pending = pending, []
                    self._write(full, keys, lacking)
        finally:
            self._write(pending, keys, lacking)
        return problems

    def _write(self, batches: list[Batch], keys: np.ndarray, lacking: np.ndarray) -> None:
        rows = np.array([row for batch in batches for row in batch.rows], int)
        for part, lacks in zip(self._parts, lacking[:, rows], strict=True):
            if lacks.any():
                values = [batch.outputs[part.name] for batch in batches if batch.rows]
                part.write(np.concatenate(values)[lacks], keys[rows[lacks]])


def _extracted(extract: PhotoFunction, parts: Sequence[Part], files: list[bytes]) -> Arrays:
    return _packed(extract(files), parts)


def _packed(outputs: Arrays, parts: Sequence[Part]) -> Arrays:
    return {part.name: part.packed(outputs) for part in parts}


def _fill_a_shard(batches: list[Batch]) -> bool:
    size = sum(values.nbytes for batch in batches for values in batch.outputs.values())
    return size >= _BYTES_A_SHARD or sum(len(batch.rows) for batch in batches) >= _PHOTOS_A_SHARD


def _file_key(path: str, edit: Alteration | None) -> bytes:
    turn = f" turned {stated}" if (stated := stated_turn(path)) else ""
    text = os.fsencode(f"{os.path.abspath(path)} {storage.file_stamp(path)}{edit or ''}{turn}")
    return hashlib.blake2b(text, digest_size=_KEY.itemsize).digest()

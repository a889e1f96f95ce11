"""The feature cache: what it holds, how that is computed, and how it is found again."""

import errno
import functools
import hashlib
import math
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import tensorflow as tf

from rcdh_keras import cache, storage
from rcdh_keras.backbones.freezing import fingerprint, freeze, is_better_apart, weights_hash
from rcdh_keras.backbones.litert import lite_conversion, lite_network
from rcdh_keras.backbones.litert.converted_towers import int8_is_faster
from rcdh_keras.backbones.transformer import Transformer
from rcdh_keras.data.batches import Arrays, Batch, share_photos
from rcdh_keras.data.collection import Collection, require_inputs
from rcdh_keras.data.decoding import images
from rcdh_keras.data.decoding.alterations import Alteration
from rcdh_keras.data.decoding.conventions import Size, sides
from rcdh_keras.data.decoding.photo_files import probe_photos, report_skipped, stated_turn
from rcdh_keras.errors import InputError
from rcdh_keras.models.protocol import Hashing
from rcdh_keras.progress import announce, progress_bar

MOST_BYTES = 4 * 10**9  # Of the patches, or of the tokens, of one set of photos.
_SCALE_BYTES = 4
_PROBES, _ERROR_IN_FLOAT, _ERROR_IN_INT8 = 4, 1e-3, 0.3
Extractor = Callable[[list[bytes]], Arrays]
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
        return np.asarray(tf.cast(stored, tf.float32))  # NumPy takes several times as long.


def largest_grid(photos: int, depth: int) -> int:
    """The most patches a side that the cache holds for so many photos."""
    return math.isqrt(MOST_BYTES // (max(photos, 1) * (depth + _SCALE_BYTES)))


def most_photos_with_tokens(model: Hashing) -> int:
    return MOST_BYTES // (2 * math.prod(model.tokens.token_shape))


def _values_of(keys: Path) -> str:
    return str(keys).removesuffix(".keys.npy") + ".npy"


# Runs a frozen backbone over photo files for the feature cache, on the quicker runtime.


def extractor(model: Hashing, parts: Sequence[Part]) -> Extractor:
    """It gives `features`, with any patches, and the `tokens` if those are among `parts`."""
    network = _frozen(model, _network(model, parts), [*sides(model.image_size), 3])
    return over_files(network, model.image_size, model.decoder_version)


def over_files(network: Any, size: Size, decoder: int) -> Extractor:
    """`network` is a frozen one, from pixels to a dict."""
    graph = tf.function(
        lambda files: network(images.decode_batch(files, size, decoder)), autograph=False
    )
    traced = graph.get_concrete_function(tf.TensorSpec([None], tf.string, "files"))
    traced.weights = network.weights  # Keeps them alive.
    return _OnTensorFlow(traced)


class _OnTensorFlow:
    def __init__(self, traced: Any) -> None:
        self._traced = traced
        self._saved: dict[str, bytes] = {}

    def __call__(self, files: list[bytes]) -> Arrays:
        with images.photo_errors():
            found = self._traced(files=tf.constant(files))
        return {name: values.numpy() for name, values in found.items()}

    def recipe(self) -> Callable[[], Extractor]:
        """Makes it again in another process, which then needs none of the model's classes."""
        if not self._saved:
            (root := tf.Module()).weights = list(self._traced.weights)
            with tempfile.TemporaryDirectory() as folder:
                tf.saved_model.save(root, folder, self._traced)
                files = filter(Path.is_file, Path(folder).rglob("*"))
                self._saved = {f.relative_to(folder).as_posix(): f.read_bytes() for f in files}
        return functools.partial(_restored, self._saved)


def _restored(saved: dict[str, bytes]) -> Extractor:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in saved.items():
            (file := Path(folder, name)).parent.mkdir(exist_ok=True)
            file.write_bytes(content)
        traced = (root := tf.saved_model.load(folder)).signatures["serving_default"]
    traced.weights = root.weights
    return _OnTensorFlow(traced)


def lite_extractor(model: Hashing, parts: Sequence[Part]) -> Extractor | None:
    """The quicker one on a CPU, if LiteRT gives the same features.

    SigLIP runs in int8 where that is faster, as it does without training.
    """
    if not lite_network.is_wanted() or tf.config.get_visible_devices("GPU"):
        return None
    size, files, norm = model.image_size, probe_photos(_PROBES), np.linalg.norm
    shape: list[int | None] = [1, *sides(size), 3]
    network = _network(model, parts)
    for in_int8 in (True, False) if _may_take_int8(model.backbone, parts) else (False,):
        try:
            content = lite_conversion.converted(
                model.backbone, network, shape, dynamic_range=in_int8
            )
            lite = lite_network.LiteBackbone(content, size, model.decoder_version)
            found = lite(files)
        except (lite_conversion.NotConvertibleError, RuntimeError):
            continue
        exact, most = extractor(model, parts)(files), _ERROR_IN_INT8 if in_int8 else _ERROR_IN_FLOAT
        if all(norm(found[name] - exact[name]) <= most * norm(exact[name]) for name in exact):
            return lite
    return None


def _may_take_int8(backbone: Any, parts: Sequence[Part]) -> bool:
    if not isinstance(backbone, Transformer) or any(isinstance(part, Tokens) for part in parts):
        return False
    return backbone.matches_its_text_tower() and int8_is_faster(backbone.record)


def from_tokens(model: Hashing, blocks: int) -> Callable[[np.ndarray], Arrays]:
    """Runs only the last `blocks`."""
    network = _frozen(model, lambda x: model.tokens.from_block(x, blocks), model.tokens.token_shape)
    return lambda tokens: {"features": network(tf.constant(tokens)).numpy()}


def _frozen(model: Hashing, call: Callable[[tf.Tensor], Any], shape: Sequence[int]) -> Any:
    spec = tf.TensorSpec([None, *shape])
    return freeze(model.backbone, call, spec, apart=is_better_apart(model.backbone))


def _network(model: Hashing, parts: Sequence[Part]) -> Callable[[tf.Tensor], Arrays]:
    """Without tokens it is the export's backbone, so the two share one conversion."""
    blocks = next((part.blocks for part in parts if isinstance(part, Tokens)), 0)

    def network(pixels: tf.Tensor) -> Arrays:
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
        self._extract: Extractor | None = None
        self._tried_lite = False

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
            network = from_tokens(self._model, blocks)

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
        if len(paths) >= enough and not self._tried_lite:
            self._extract, self._tried_lite = lite_extractor(model, self._parts), True
        self._extract = network = self._extract or extractor(model, self._parts)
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


def _extracted(extract: Extractor, parts: Sequence[Part], files: list[bytes]) -> Arrays:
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

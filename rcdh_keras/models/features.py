"""A frozen backbone's features, computed once and kept in the user's cache folder."""

import hashlib
import os
import uuid
from collections.abc import Callable
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras import cache, storage
from rcdh_keras.backbones import lite_conversion, lite_network
from rcdh_keras.backbones.freezing import fingerprint, freeze, weights_hash
from rcdh_keras.data import images
from rcdh_keras.data.batches import Arrays, Batch, joined, map_photos
from rcdh_keras.data.collection import Collection, require_inputs
from rcdh_keras.data.edits import Edit
from rcdh_keras.data.photo_files import probe_photos, report_skipped

_PHOTOS_A_SHARD = 4096
_PHOTOS_WORTH_CONVERTING = 4000
_PROBES = 4
_KEY = np.dtype("S16")
Lookup = Callable[[np.ndarray], np.ndarray]
Extractor = Callable[[list[bytes]], Arrays]


class Features:
    """Memory-mapped features. Calling it with rows of `photos` gives their vectors."""

    def __init__(self, photos: Collection, shards: list[np.ndarray], places: np.ndarray) -> None:
        self.photos, self._shards, self._places = photos, shards, places

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        shards, offsets = self._places[rows].T
        vectors = np.empty((len(shards), self._shards[self._places[0, 0]].shape[1]), np.float32)
        for shard in np.unique(shards):
            vectors[shards == shard] = self._shards[shard][offsets[shards == shard]]
        return vectors


def features_of(model: keras.Model, photos: Collection) -> tuple[Collection, Lookup]:
    """The photos that can be used, and their own vectors or else their cached features."""
    require_inputs(photos, model.vector_width, "The model")
    if photos.vectors is not None:
        return photos, photos.vectors
    features = FeatureCache(model).features(photos)
    return features.photos, features


class FeatureCache:
    """A `HashingModel`'s features, keyed by its backbone, image size and stages, and by each file.

    A shard is a pair of files, vectors and then keys, that never change. So an interrupted run
    keeps its work, and several runs can share the cache.
    """

    def __init__(self, model: keras.Model) -> None:
        model.inputs_seen.require_photo_scale()
        self._model = model
        network = weights_hash(model.backbone), model.identity.traced(model)
        self.key = fingerprint([], *network, *model.feature_settings())
        self._folder = storage.cache_folder() / "features" / self.key
        self._extract: Extractor | None = None
        self._tried_lite = False

    def features(self, photos: Collection, edit: Edit | None = None) -> Features:
        """The features of those photos that can be read; a warning names the others.

        With `edit`, they are the features of edited copies.
        """
        features, problems = self.with_problems(photos, edit)
        report_skipped(problems, len(photos))
        return features

    def with_problems(
        self, photos: Collection, edit: Edit | None = None
    ) -> tuple[Features, dict[str, str]]:
        """`features`, and in place of the warning the cause for each path that is left out."""
        problems: dict[str, str] = {}
        keys = np.array([_file_key(path, edit) for path in photos.paths], _KEY)
        shards, places = self._look_up(keys)
        if len(missing := np.flatnonzero(places[:, 0] < 0)):
            problems = self._compute([photos.paths[row] for row in missing], keys[missing], edit)
            shards, places = self._look_up(keys)
        found = places[:, 0] >= 0
        return Features(photos.subset(found), shards, places[found]), problems

    def _look_up(self, keys: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The shards that are needed, and each key's shard and row, or -1."""
        shards: list[np.ndarray] = []
        places = np.full((len(keys), 2), -1)
        order = np.argsort(keys)
        wanted = keys[order]
        for file in sorted(self._folder.glob("*.keys.npy")):
            try:
                stored = np.load(file)
                vectors = np.load(str(file).removesuffix(".keys.npy") + ".npy", mmap_mode="r")
            except (OSError, ValueError, EOFError):  # Damaged; its photos are computed again.
                continue
            starts, ends = (np.searchsorted(wanted, stored, side) for side in ("left", "right"))
            for row in np.flatnonzero(ends > starts):
                places[order[starts[row] : ends[row]]] = len(shards), row
            if (ends > starts).any():
                shards.append(np.asarray(vectors))
        return shards, places

    def _compute(self, paths: list[str], keys: np.ndarray, edit: Edit | None) -> dict[str, str]:
        if len(paths) >= _PHOTOS_WORTH_CONVERTING and not self._tried_lite:
            self._extract, self._tried_lite = _lite_extractor(self._model), True
        self._extract = self._extract or _extractor(self._model)
        extract = edit.before(self._extract) if edit else self._extract
        about = f"{self._model.backbone.name} at {self._model.image_size} pixels"
        storage.write_text(self._folder / cache.ABOUT, about)
        problems: dict[str, str] = {}
        pending: list[Batch] = []
        try:
            for batch in map_photos(extract, paths, "Computing features"):
                problems |= batch.problems
                pending.append(batch)
                if sum(len(batch.rows) for batch in pending) >= _PHOTOS_A_SHARD:
                    full, pending = pending, []
                    _write_shard(self._folder, full, keys)
        finally:
            _write_shard(self._folder, pending, keys)
        return problems


def _extractor(model: keras.Model) -> Extractor:
    size, decoder = model.image_size, model.decoder_version
    network = freeze(model, model.features, tf.TensorSpec([None, size, size, 3]))
    graph = tf.function(
        lambda files: network(images.decode_batch(files, size, decoder)), autograph=False
    )
    traced = graph.get_concrete_function(tf.TensorSpec([None], tf.string))

    def extract(files: list[bytes]) -> Arrays:
        with images.photo_errors():
            return {"features": traced(tf.constant(files)).numpy()}

    return extract


def _lite_extractor(model: keras.Model) -> Extractor | None:
    """The quicker one on a CPU, if LiteRT gives the same features."""
    if not lite_network.is_wanted() or tf.config.get_visible_devices("GPU"):
        return None
    try:
        content = lite_conversion.backbone(model)
        lite = lite_network.LiteBackbone(content, model.image_size, model.decoder_version)
        files = probe_photos(_PROBES)
        found = lite(files)["features"]
    except (lite_conversion.NotConvertibleError, RuntimeError):
        return None
    exact = _extractor(model)(files)["features"]
    return lite if np.linalg.norm(found - exact) <= 1e-3 * np.linalg.norm(exact) else None


def _write_shard(folder: Path, batches: list[Batch], keys: np.ndarray) -> None:
    if rows := [row for batch in batches for row in batch.rows]:
        name, vectors = uuid.uuid4().hex, joined([batch.outputs for batch in batches])["features"]
        for suffix, array in ((".npy", vectors), (".keys.npy", keys[rows])):
            with storage.replacing(folder / f"{name}{suffix}") as partial:
                np.save(partial, array)


def _file_key(path: str, edit: Edit | None) -> bytes:
    text = os.fsencode(f"{os.path.abspath(path)} {storage.file_stamp(path)}{edit or ''}")
    return hashlib.blake2b(text, digest_size=_KEY.itemsize).digest()

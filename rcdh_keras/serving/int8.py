"""Chooses how a backbone is put into int8, by what each kind does to the codes."""

import functools
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np

from rcdh_keras.backbones.litert.lite_network import LEAST_INT8_SPEED_UP
from rcdh_keras.data.batches import Arrays, joined
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding import photo_files, pixels
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.network import Network
from rcdh_keras.errors import InputError, PhotoError
from rcdh_keras.serving import lite_parts

_PHOTOS, _PHOTOS_A_BATCH = 128, 16
_FEW_CHANGED_BITS, _MOST_CHANGED_BITS = 0.05, 0.1
_SECONDS_WORTH_TIMING = 0.002  # A photo. Under that, decoding takes most of the time.


class Trial(NamedTuple):
    kind: str
    backbone: bytes
    changed_bits: float
    speed_up: float | None

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "changed_bits": self.changed_bits, "speed_up": self.speed_up}


def calibration_photos(model: keras.Model | Network, photos: Collection) -> list[bytes]:
    """A fixed sample of those that can be read."""
    if model.vector_width:
        raise InputError("int8 speeds up a backbone for photos, and this model takes vectors.")
    if not isinstance(photos, Collection):
        raise InputError(f"`int8` must be photos from rk.data.load. Received: {photos!r}")
    order = np.random.default_rng(0).permutation(len(photos))
    readable = filter(None, (_prepared(photos.paths[row]) for row in order))
    if not (files := list(itertools.islice(readable, _PHOTOS))):
        raise InputError("None of the photos for int8 can be read. Give others with --calibrate.")
    return files


def best_kind(
    network: Network, files: list[bytes], in_float: Encoder, around: Callable[[bytes], Encoder]
) -> Trial:
    """The first kind that changes few bits, or else the one that changes fewest.

    Calibration fixes the range of every activation, which is the faster kind for convolutions.
    A transformer has a few huge activations, and needs their range found anew for each token.

    Args:
        around: Makes the encoder that has this backbone.
    """
    size = network.image_size, network.decoder_version
    inputs = [pixels.decode(file, *size) for file in files]
    kinds = {
        "calibrated": functools.partial(lite_parts.backbone, network, inputs),
        "dynamic range": functools.partial(lite_parts.backbone, network, dynamic_range=True),
    }
    (exact, usual), trials = _timed(in_float, files), []
    for kind in reversed(kinds) if network.is_transformer else kinds:
        backbone = kinds[kind]()
        found, seconds = _timed(around(backbone), files)
        speed_up = usual / seconds if usual > _SECONDS_WORTH_TIMING else None
        trials.append(Trial(kind, backbone, _changed(found, exact, network.bits), speed_up))
        if trials[-1].changed_bits <= _FEW_CHANGED_BITS:
            break
    best = min(trials, key=lambda trial: trial.changed_bits)
    if best.changed_bits > _MOST_CHANGED_BITS:
        shares = " and ".join(f"{trial.changed_bits:.0%} ({trial.kind})" for trial in trials)
        raise InputError(
            f"int8 changes {shares} of this model's bits, so it would find much less. Nothing was "
            "exported. Export it without int8."
        )
    if best.speed_up is not None and best.speed_up < LEAST_INT8_SPEED_UP:
        warnings.warn(
            f"On this CPU, int8 runs at {best.speed_up:.1f} times the speed of float32. It pays "
            "where the CPU has instructions for it, such as VNNI.",
            stacklevel=4,
        )
    return best


def _timed(encoder: Encoder, files: list[bytes]) -> tuple[Arrays, float]:
    """The outputs, and the seconds that a photo took in the quickest batch."""
    outputs, seconds = [], []
    for start in range(0, len(files), _PHOTOS_A_BATCH):
        batch, began = files[start : start + _PHOTOS_A_BATCH], time.perf_counter()
        outputs.append(encoder.run(batch))
        seconds.append((time.perf_counter() - began) / len(batch))
    return joined(outputs), min(seconds)


def _changed(found: Arrays, exact: Arrays, bits: int) -> float:
    """The larger share, of the stored codes and of the query codes."""
    counts = [np.bitwise_count(found[name] ^ exact[name]).sum() for name in ("code", "query_code")]
    return float(max(counts) / (len(exact["code"]) * bits))


def _prepared(path: str) -> bytes | None:
    try:
        photo_files.check(data := photo_files.read_photo(path))
        return photo_files.prepare(data)
    except PhotoError:
        return None

"""A pretrained model's two towers for LiteRT. Only the first use of each imports TensorFlow."""

import contextlib
import dataclasses
import functools
import platform
import re
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import IO

import numpy as np
import xxhash

from rcdh_keras import cache, devices
from rcdh_keras.backbones.hub_files import WEIGHTS_FILE, WeightsSource
from rcdh_keras.backbones.litert.text_encoder import LOGIT, NETWORK, TABLE, TOKENIZER, TextEncoder
from rcdh_keras.backbones.records import Record


def fingerprint(record: Record, *settings: object) -> str:
    """Of what a record computes, wherever its files lie. Its source must be pinned."""
    facts = dataclasses.astuple(dataclasses.replace(record, name="", source=WeightsSource("")))
    text = repr((facts, record.source.sha256[WEIGHTS_FILE], settings))
    return xxhash.xxh3_128_hexdigest(text.encode())


def image_file(record: Record, int8: bool) -> Path:
    """From one photo's pixels to `image_vector`."""
    about = f"image tower in {'int8' if int8 else 'float32'}"
    return _cached(record, about, lambda file: _converting().write_image(record, int8, file))


def text_encoder(record: Record, int8: bool = True) -> TextEncoder:
    """On LiteRT; or on Keras, if TensorFlow is not there to convert it."""
    assert record.tokenizing
    if devices.backend_name() == "tensorflow":
        return TextEncoder.on_litert(record.tokenizing, text_files(record, int8))
    from rcdh_keras.backend import compiled

    tower = _weights().text_tower(record)
    return TextEncoder.of_files(record.tokenizing, _text_tables(record), compiled(tower, tower))


def text_files(record: Record, int8: bool = True) -> dict[str, Path]:
    """What `TextEncoder.on_litert` takes. In int8 it loses next to nothing, and loads sooner."""
    about = f"text tower in {'int8' if int8 else 'float32'}"
    return _text_tables(record) | {
        NETWORK: _cached(record, about, lambda f: _converting().write_text(record, int8, f))
    }


def _text_tables(record: Record) -> dict[str, Path]:
    def copy_tokenizer(file: IO[bytes]) -> None:
        assert record.tokenizing
        file.write(record.source.checked(record.tokenizing.file).read_bytes())

    return {
        TOKENIZER: _cached(record, "tokenizer", copy_tokenizer),
        TABLE: _cached(
            record, "table of tokens", lambda f: np.save(f, _weights().token_table(record))
        ),
        LOGIT: _cached(record, "scale and bias", lambda f: np.save(f, _weights().logit(record))),
    }


def int8_is_faster(record: Record) -> bool:
    """On this CPU. Without instructions for it, both forms are timed once."""
    if "vnni" in _cpu():
        return True

    def write(file: IO[bytes]) -> None:
        file.write(b"int8" if _converting().int8_is_faster(record) else b"float32")

    return _cached(record, "faster form on this CPU", write, _cpu()).read_bytes() == b"int8"


def _cached(record: Record, what: str, write: Callable[[IO[bytes]], None], *more: str) -> Path:
    return cache.converted(fingerprint(record, what, *more), f"{record.name}'s {what}", write)


def _weights() -> ModuleType:
    from rcdh_keras.backbones import transformer_weights

    return transformer_weights


def _converting() -> ModuleType:
    from rcdh_keras.backbones.litert import tower_conversion

    return tower_conversion


@functools.cache
def _cpu() -> str:
    facts = ""
    with contextlib.suppress(OSError):
        facts = Path("/proc/cpuinfo").read_text()
    lines = set(re.findall(r"^(?:model name|flags|Features)\s*:.*", facts, re.MULTILINE))
    return " ".join([platform.machine(), *sorted(lines)])

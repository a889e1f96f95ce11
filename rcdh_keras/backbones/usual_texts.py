"""Model-written words, phrases and captions, which show a text coder what texts care about."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
import xxhash

from rcdh_keras import cache
from rcdh_keras.backbones.litert.text_encoder import TextEncoder, UnreadableTextError
from rcdh_keras.progress import progress_bar


def vectors(
    encoder_id: str, open_tower: Callable[[], TextEncoder], only_words: bool = False
) -> np.ndarray:
    """The tower is opened only if the cache lacks them, and is not held afterwards."""
    content = Path(__file__).with_suffix(".txt").read_text("utf-8")
    if only_words:
        content = "\n".join(re.findall(r"^[!-~]+(?: [!-~]+)?$", content, re.MULTILINE))

    def write(file: IO[bytes]) -> None:
        tower, texts, found = open_tower(), content.splitlines(), []
        with progress_bar("Preparing the text tower", len(texts), "texts") as advance:
            for text in texts:
                with contextlib.suppress(UnreadableTextError):  # Too long for a small model.
                    found.append(tower([text]))
                advance(1)
        np.save(file, np.concatenate(found))

    key = xxhash.xxh3_128_hexdigest(f"{encoder_id} {content}".encode())
    return np.asarray(np.load(cache.converted(key, f"usual texts of {encoder_id[:12]}", write)))

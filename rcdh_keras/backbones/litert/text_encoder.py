"""From texts to token ids to unit vectors, without TensorFlow."""

import string
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from rcdh_keras import cores
from rcdh_keras.backbones.litert.lite_network import LiteNetwork
from rcdh_keras.backbones.records import Tokenizing
from rcdh_keras.errors import InputError

NETWORK, TABLE, TOKENIZER = "text.tflite", "text_tokens.npy", "tokenizer.model"
LOGIT = "text_logit.npy"
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
_MOST_CHARACTERS_A_TOKEN = 64


class UnreadableTextError(InputError):
    """It is too long, or has no words."""


class TextEncoder:
    """Any thread may call it.

    Args:
        tokenizer: The SentencePiece model.
        network: From int32 `[n, length]` to the vectors.
        logit: The scale and the bias by which the model turns a cosine into log-odds.
    """

    def __init__(
        self,
        tokenizing: Tokenizing,
        tokenizer: bytes,
        network: Callable[[np.ndarray], np.ndarray],
        logit: np.ndarray,
    ) -> None:
        import sentencepiece

        self._tokenizing, self._network, self.logit = tokenizing, network, logit
        self._pieces = sentencepiece.SentencePieceProcessor(model_proto=tokenizer)

    @classmethod
    def on_litert(cls, tokenizing: Tokenizing, files: Mapping[str, Path]) -> Self:
        tower = LiteNetwork(files[NETWORK].read_bytes(), threads=cores.count())
        return cls.of_files(tokenizing, files, lambda rows: tower(rows)["text_vector"])

    @classmethod
    def of_files(
        cls,
        tokenizing: Tokenizing,
        files: Mapping[str, Path],
        tower: Callable[[np.ndarray], np.ndarray],
    ) -> Self:
        """`tower` takes one text's rows of the table of tokens."""
        table = np.load(files[TABLE], mmap_mode="r")

        def network(ids: np.ndarray) -> np.ndarray:
            return np.concatenate([tower(table[row][None].astype(np.float32)) for row in ids])

        return cls(tokenizing, files[TOKENIZER].read_bytes(), network, np.load(files[LOGIT]))

    def __call__(self, texts: Sequence[str]) -> np.ndarray:
        return self._network(self.token_ids(texts))

    def token_ids(self, texts: Sequence[str]) -> np.ndarray:
        return np.array([self._ids(text) for text in texts], np.int32)

    def _ids(self, text: str) -> list[int]:
        form = self._tokenizing
        if not isinstance(text, str):
            raise InputError(f"A text must be a string. Received: {text!r:.60}")
        plain = text.lower()
        if form.strips_punctuation:
            plain = " ".join(plain.translate(_NO_PUNCTUATION).split())
        if not plain.strip():
            raise UnreadableTextError(f"{text!r:.60} has no words to encode.")
        most = _MOST_CHARACTERS_A_TOKEN * form.length  # So that a huge text is refused quickly.
        try:
            ids = self._pieces.encode(plain[:most].encode())
        except UnicodeEncodeError:
            raise InputError(f"{text!r:.60} is not valid Unicode. Send it as UTF-8.") from None
        if len(ids) >= form.length or len(plain) > most:
            raise UnreadableTextError(
                f"{text[:40]!r}... is too long. The model reads {form.length - 1} tokens, which is "
                f"about {form.length * 3 // 4} words of English. Shorten it."
            )
        return [*ids, form.end_id] + [form.pad_id] * (form.length - len(ids) - 1)

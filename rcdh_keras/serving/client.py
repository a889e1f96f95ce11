"""TF Serving as an encoder."""

import contextlib
import json
import re
import time
import zlib
from collections.abc import Iterator

import numpy as np

from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.data.batches import Arrays, joined
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.errors import InputError, PhotoError, UnavailableError
from rcdh_keras.models.encoder import ARRAYS
from rcdh_keras.serving.export_encoder import ExportEncoder
from rcdh_keras.serving.transports import GrpcTransport, RestTransport, Rows, Target

MAX_BATCH_SIZE = 32  # The batching file that `rcdh export` writes allows this many.
# Under the 4 MB that gRPC proxies allow by default, also after base64. A larger photo goes alone.
_BYTES_A_REQUEST = 3_000_000
_PAUSES = (0.2, 0.8, 2.0)
_ADDRESS = re.compile(r"(grpc|http)(s?)://([^/]+)/(?:v1/models/)?([^/:]+)(?:/versions/(\d+))?/?")


class EncoderChangedError(InputError):
    """The server now answers with other weights."""


class ServingEncoder(ExportEncoder):
    """Sends photos or vectors to TF Serving. A failed request is tried again up to three times.

    Args:
        address: As `rk.open_encoder` describes.
        timeout: Seconds to wait for each answer.
    """

    def __init__(self, address: str, timeout: float = 30) -> None:
        parts = _ADDRESS.fullmatch(address)
        if not parts:
            raise InputError(
                f"{address} is not a TF Serving address. Write grpc://HOST:8500/NAME or "
                "http://HOST:8501/v1/models/NAME, with /versions/N to pin a version."
            )
        target = Target(parts[3], parts[4], int(parts[5]) if parts[5] else None, bool(parts[2]))
        self._transport = (GrpcTransport if parts[1] == "grpc" else RestTransport)(target, timeout)
        self.location = address
        try:
            outputs = self._predict([photo_files.blank_photo()])
        except PhotoError as error:
            with contextlib.suppress(PhotoError, UnavailableError):
                self._describe(json.loads(self._transport.predict([b"?"], "info")["info"][0]))
            if self.vector_width:
                return
            raise InputError(f"{address} is not an rcdh-keras export: {error}") from None
        if not all(name in outputs for name in ARRAYS):
            raise InputError(f"{address} is not an rcdh-keras export. Check the model's name.")
        self.id, self.bits = str(outputs["encoder_id"][0]), outputs["embedding"].shape[1]
        if "label_scores" in outputs or "image_vector" in outputs:
            self._describe(json.loads(self._ours([self._predict([b"?"], "info")])["info"][0]))

    def run(self, files: list[bytes]) -> Arrays:
        self.require_photos()
        return self._of_photos(files, "serving_default")

    def locate(self, files: list[bytes]) -> Arrays:
        self.require_label_maps()
        # One at a time, since the maps of a whole batch can pass gRPC's limit for a reply.
        return joined([self._of_photos([file], "label_maps") for file in files])

    def _of_photos(self, files: list[bytes], signature: str) -> Arrays:
        for file in files:  # One bad photo would fail every request that the server merges with it.
            photo_files.check(file)
        return self._ours([self._predict(part, signature) for part in _requests(files)])

    def _run_vectors(self, vectors: np.ndarray) -> Arrays:
        return self._in_parts(vectors, "serving_default")

    def _hash_labels(self, scores: np.ndarray) -> Arrays:
        return self._in_parts(scores, "labels")

    def _open_text_tower(self) -> TextEncoder:
        about = self._ours([self._predict([b"?"], "tokenizer")])
        return TextEncoder(
            self._tokenizing,
            zlib.decompress(about["tokenizer_bytes"][0]),
            lambda ids: self._in_parts(ids, "text")["text_vector"],
            about["logit"][0],
        )

    def _in_parts(self, rows: np.ndarray, signature: str) -> Arrays:
        starts = range(0, len(rows), MAX_BATCH_SIZE)
        return self._ours(
            [self._predict(rows[at : at + MAX_BATCH_SIZE], signature) for at in starts]
        )

    def _ours(self, answers: list[Arrays]) -> Arrays:
        """The answers as one, if this encoder gave them all."""
        ids = {id for answer in answers for id in answer.pop("encoder_id").tolist()}
        if changed := ids - {self.id}:
            raise EncoderChangedError(
                f"{self.location} now serves encoder {min(changed)[:12]} instead of "
                f"{self.id[:12]}, "
                "and their codes cannot be compared. Pin the old version with /versions/N, or "
                "build a new index."
            )
        return joined(answers)

    def _predict(self, rows: Rows, signature: str = "serving_default") -> Arrays:
        pauses = list(_PAUSES)
        while True:
            try:
                return self._transport.predict(rows, signature)
            except PhotoError:
                if len(pauses) < len(_PAUSES):
                    raise
                pauses.pop(0)  # Once more: the bad photo may have been another client's.
            except UnavailableError as error:
                if not pauses:
                    raise UnavailableError(
                        f"TF Serving at {self.location} does not answer ({error}). Check that it "
                        "runs and has this model and version."
                    ) from error
                time.sleep(pauses.pop(0))


def _requests(files: list[bytes]) -> Iterator[list[bytes]]:
    part: list[bytes] = []
    for file in files:
        if part and (
            len(part) == MAX_BATCH_SIZE or sum(map(len, part)) + len(file) > _BYTES_A_REQUEST
        ):
            yield part
            part = []
        part.append(file)
    yield part

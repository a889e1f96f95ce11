"""TF Serving as an encoder."""

import base64
import collections
import contextlib
import functools
import json
import random
import re
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.backbones.records import Tokenizing
from rcdh_keras.data.batches import Arrays, joined
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.data.decoding.conventions import DECODER_VERSION
from rcdh_keras.encoding import exports
from rcdh_keras.encoding.encoder import Encoder, Rows, Runtime
from rcdh_keras.errors import InputError, UnavailableError

MAX_BATCH_SIZE = 32  # The batching file that `rcdh export` writes allows this many.
# Under the 4 MB that gRPC proxies allow by default, also after base64. A larger photo goes alone.
_BYTES_A_REQUEST = 3_000_000
_PAUSES = (0.2, 0.8, 2.0)
_REFUSALS_TO_SPLIT, _REFUSALS_TO_GIVE_UP, _SECONDS_AFTER_A_REFUSAL = 3, 25, 0.02
# How TF Serving says that a request does not fit the model at all.
_MISFIT = re.compile("signature|named input|input size|alias", re.IGNORECASE)
_ADDRESS = re.compile(r"(grpc|http)(s?)://([^/]+)/(?:v1/models/)?([^/:]+)(?:/versions/(\d+))?/?")
_INPUTS = {
    "serving_default": "image_bytes",
    "label_maps": "image_bytes",
    "labels": "label_scores",
    "text": "token_ids",
    "info": "ignored",
    "tokenizer": "ignored",
}
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("code", "query_code", "look_code"), np.uint8),
    **dict.fromkeys(("embedding", "label_scores", "label_maps"), np.float32),
    **dict.fromkeys(("image_vector", "text_vector", "logit"), np.float32),
    "tokenizer_bytes": object,
    **dict.fromkeys(("encoder_id", "info"), str),
}


class EncoderChangedError(InputError):
    """The server now answers with other weights."""


def open_address(address: str, timeout: float = 30) -> Encoder | None:
    """`timeout` is the seconds to wait for each answer."""
    if "://" not in address:
        return None
    runtime = TFServing(address, timeout)
    if info := runtime.info:
        return exports.encoder_of(info, runtime, address)
    return Encoder(runtime=runtime, id=runtime.id, bits=runtime.bits, location=address)


class TFServing(Runtime):
    """Sends photos or vectors to a server, in requests that take a quarter of the `timeout`.

    Attributes:
        info: What the export says about itself, if it has that signature.
    """

    def __init__(self, address: str, timeout: float) -> None:
        parts = _ADDRESS.fullmatch(address)
        if not parts:
            raise InputError(
                f"{address} is not a TF Serving address. Write grpc://HOST:8500/NAME or "
                "http://HOST:8501/v1/models/NAME, with /versions/N to pin a version."
            )
        target = Target(parts[3], parts[4], int(parts[5]) if parts[5] else None, bool(parts[2]))
        self._transport = (GrpcTransport if parts[1] == "grpc" else RestTransport)(target, timeout)
        self.location, self._timeout = address, timeout
        self._most_rows: dict[str, int] = collections.defaultdict(lambda: MAX_BATCH_SIZE)
        self.info: dict[str, Any] = {}
        try:
            (outputs,) = self._answers([photo_files.blank_photo()], "serving_default")
        except (RefusedError, UnavailableError) as error:
            with contextlib.suppress(RefusedError, UnavailableError):
                self.info = json.loads(self._transport.predict([b"?"], "info")["info"][0])
            if self.info.get("vector_width"):
                self.id = self.info["encoder_id"]
                return
            if isinstance(error, UnavailableError):
                raise
            raise InputError(f"{address} is not an rcdh-keras export: {error}") from None
        if not all(name in outputs for name in ("code", "query_code", "embedding")):
            raise InputError(f"{address} is not an rcdh-keras export. Check the model's name.")
        self.id, self.bits = str(outputs["encoder_id"][0]), outputs["embedding"].shape[1]
        if "label_scores" in outputs or "image_vector" in outputs:
            self.info = json.loads(self._predict([b"?"], "info")["info"][0])

    def run(self, signature: str, rows: Rows) -> Arrays:
        # One bad photo would fail every request that the server merges with it.
        for file in rows if isinstance(rows, list) else ():
            photo_files.check(file)
        if signature == "label_maps":  # The maps of a batch can pass gRPC's limit for a reply.
            return joined([self._predict([file], signature) for file in rows])
        return self._predict(rows, signature)

    def text_tower(self) -> TextEncoder:
        about = self._predict([b"?"], "tokenizer")
        return TextEncoder(
            Tokenizing(**self.info["text"]["tokenizing"]),
            zlib.decompress(about["tokenizer_bytes"][0]),
            lambda ids: self._predict(ids, "text")["text_vector"],
            about["logit"][0],
        )

    def opener(self) -> Callable[[], Any]:
        return functools.partial(open_address, self.location, self._timeout)

    def _predict(self, rows: Rows, signature: str) -> Arrays:
        """All answers as one, if this encoder gave them all."""
        answers = list(self._answers(rows, signature))
        ids = {id for answer in answers for id in answer.pop("encoder_id").tolist()}
        if changed := ids - {self.id}:
            raise EncoderChangedError(
                f"{self.location} now serves encoder {min(changed)[:12]} instead of "
                f"{self.id[:12]}, "
                "and their codes cannot be compared. Pin the old version with /versions/N, or "
                "build a new index."
            )
        return joined(answers)

    def _answers(self, rows: Rows, signature: str) -> Iterator[Arrays]:
        """A request that takes too long, or is refused again and again, is cut in half."""
        most = MAX_BATCH_SIZE
        while len(rows):
            part = _first_request(rows[: min(most, self._most_rows[signature])])
            try:
                answer = self._answer(part, signature)
            except (RefusedError, TooSlowError):
                if len(part) == 1:
                    raise
                most = len(part) // 2
                continue
            yield answer
            rows = rows[len(part) :]

    def _answer(self, rows: Rows, signature: str) -> Arrays:
        pauses, refusals = list(_PAUSES), 0
        while True:
            try:
                return self._timed(rows, signature)
            except RefusedError as error:
                refusals += 1
                if _MISFIT.search(str(error)) or (len(rows) > 1 and refusals == _REFUSALS_TO_SPLIT):
                    raise
                if refusals == _REFUSALS_TO_SPLIT and isinstance(rows[0], bytes):
                    self._require_decodable(rows[0], signature)
                if refusals == _REFUSALS_TO_GIVE_UP:
                    raise UnavailableError(
                        f"TF Serving at {self.location} refused a sound request {refusals} times "
                        f"({error}). Another client may be sending corrupt inputs, which fail all "
                        "that the server batches with them; or the server lacks this photo format."
                    ) from error
                time.sleep(random.uniform(0, refusals * _SECONDS_AFTER_A_REFUSAL))
            except UnavailableError as error:
                is_slow = isinstance(error, TooSlowError)
                if is_slow and len(rows) > 1:
                    raise
                if not pauses:
                    cause = f"no answer within {self._timeout:g} seconds" if is_slow else error
                    raise UnavailableError(
                        f"TF Serving at {self.location} does not answer ({cause}). Check its load, "
                        "and that it runs and has this model and version."
                    ) from error
                time.sleep(pauses.pop(0))

    def _timed(self, rows: Rows, signature: str) -> Arrays:
        began = time.perf_counter()
        try:
            answer = self._transport.predict(rows, signature)
        except TooSlowError:
            self._most_rows[signature] = max(len(rows) // 4, 1)
            raise
        fitting = len(rows) * self._timeout / 4 / (time.perf_counter() - began)
        self._most_rows[signature] = int(np.clip(fitting, 1, MAX_BATCH_SIZE))
        return answer

    @staticmethod
    def _require_decodable(file: bytes, signature: str) -> None:
        """The server's word is no proof that a photo is bad, so its decoder is asked here."""
        if signature in ("serving_default", "label_maps"):
            import tensorflow as tf

            from rcdh_keras.data.decoding import images

            with images.photo_errors():
                images.decode_batch(tf.constant([file]), 32, DECODER_VERSION)


def _first_request(rows: Rows) -> Rows:
    if isinstance(rows, np.ndarray):
        return rows
    sizes = np.cumsum(list(map(len, rows)))
    return rows[: max(int((sizes <= _BYTES_A_REQUEST).sum()), 1)]


# One Predict call to TF Serving, over gRPC or REST.


class RefusedError(InputError):
    """The server calls a request invalid. That may be the fault of one that it merged with it."""


class TooSlowError(UnavailableError):
    """The server took a request, and its time ran out."""


class Target(NamedTuple):
    host: str
    model: str
    version: int | None
    secure: bool


class RestTransport:
    def __init__(self, target: Target, timeout: float) -> None:
        import requests  # Every command tries this runtime first, and most do not need it.

        pinned = "" if target.version is None else f"/versions/{target.version}"
        protocol = "https" if target.secure else "http"
        self._url = f"{protocol}://{target.host}/v1/models/{target.model}{pinned}:predict"
        self._timeout, self._session = timeout, requests.Session()

    def predict(self, rows: Rows, signature: str = "serving_default") -> Arrays:
        import requests

        if isinstance(rows, np.ndarray):
            values = rows.tolist()
        else:
            values = [{"b64": base64.b64encode(file).decode()} for file in rows]
        body: dict[str, Any] = {
            "signature_name": signature,
            "inputs": {_input(rows, signature): values},
        }
        try:
            reply = self._session.post(self._url, json=body, timeout=self._timeout)
        except requests.ReadTimeout as error:
            raise TooSlowError from error
        except requests.RequestException as error:
            raise UnavailableError(type(error).__name__) from error
        try:
            if reply.ok:
                return _typed(reply.json(object_hook=_from_base64)["outputs"])
            cause = reply.json()["error"]
        except (ValueError, KeyError, TypeError):
            if reply.ok:
                raise _not_ours() from None
            cause = f"HTTP {reply.status_code}"
        if reply.status_code in (408, 504):  # The server's own limit, or a proxy's.
            raise TooSlowError
        raise _failure(cause, reply.status_code in (400, 413))


class GrpcTransport:
    def __init__(self, target: Target, timeout: float) -> None:
        import grpc
        from tensorflow_serving.apis import prediction_service_pb2_grpc  # Imports TensorFlow.

        # By default a channel waits up to two minutes before it tries a server that was down.
        options = [
            ("grpc.initial_reconnect_backoff_ms", 200),
            ("grpc.max_reconnect_backoff_ms", 1000),
            ("grpc.use_local_subchannel_pool", 1),
        ]
        if target.secure:
            channel = grpc.secure_channel(target.host, grpc.ssl_channel_credentials(), options)
        else:
            channel = grpc.insecure_channel(target.host, options)
        self._stub = prediction_service_pb2_grpc.PredictionServiceStub(channel)
        self._target, self._timeout = target, timeout

    def predict(self, rows: Rows, signature: str = "serving_default") -> Arrays:
        import grpc
        import tensorflow as tf
        from tensorflow_serving.apis import predict_pb2

        request = predict_pb2.PredictRequest()
        request.model_spec.name, request.model_spec.signature_name = self._target.model, signature
        if self._target.version is not None:
            request.model_spec.version.value = self._target.version
        request.inputs[_input(rows, signature)].CopyFrom(tf.make_tensor_proto(rows))
        try:
            outputs = self._stub.Predict(request, timeout=self._timeout).outputs
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                raise TooSlowError from error
            refused = error.code() == grpc.StatusCode.INVALID_ARGUMENT
            raise _failure(str(error.details()), refused) from error
        return _typed({name: tf.make_ndarray(tensor) for name, tensor in outputs.items()})


def _input(rows: Rows, signature: str) -> str:
    numbers = isinstance(rows, np.ndarray)
    return "vectors" if numbers and signature == "serving_default" else _INPUTS[signature]


def _from_base64(value: dict[str, Any]) -> Any:
    return base64.b64decode(value["b64"]) if value.keys() == {"b64"} else value


def _typed(outputs: dict[str, Any]) -> Arrays:
    if "encoder_id" not in outputs:
        raise _not_ours()
    return {name: np.array(outputs[name], kind) for name, kind in _TYPES.items() if name in outputs}


def _failure(cause: str, refused: bool) -> Exception:
    cause = " ".join(cause.split())[:200]
    return RefusedError(cause) if refused else UnavailableError(cause)


def _not_ours() -> InputError:
    return InputError("The server's model is not an rcdh-keras export. Check the model's name.")

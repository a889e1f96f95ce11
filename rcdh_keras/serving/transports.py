"""One Predict call to TF Serving, over gRPC or REST."""

import base64
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.encoding.encoder import Rows
from rcdh_keras.errors import InputError, UnavailableError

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

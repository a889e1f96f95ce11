"""A stand-in for TF Serving, and the real one where it is installed, behind one interface."""

import base64
import json
import re
import socket
import subprocess
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import grpc
import numpy as np
import requests
import tensorflow as tf
from google.protobuf import text_format
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc
from tensorflow_serving.config import model_server_config_pb2

from rcdh_keras.encoding import exports
from tests.serving.session_loader import SessionModel


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    """Serves what `folder/models.config` lists, with `folder/batching.config`."""

    def __init__(self, folder):
        self.folder, self.grpc_port, self.rest_port = folder, free_port(), free_port()

    def address(self, protocol, name):
        if protocol == "grpc":
            return f"grpc://127.0.0.1:{self.grpc_port}/{name}"
        return f"http://127.0.0.1:{self.rest_port}/v1/models/{name}"

    def wait_for(self, name, version):
        """A stand-in looks at the folder on each request, so there is nothing to wait for."""


class RealServer(Server):
    def start(self):
        self.process = subprocess.Popen(
            [
                "tensorflow_model_server",
                f"--port={self.grpc_port}",
                f"--rest_api_port={self.rest_port}",
                f"--model_config_file={self.folder / 'models.config'}",
                "--enable_batching",
                f"--batching_parameters_file={self.folder / 'batching.config'}",
            ]
        )

    def wait_for(self, name, version):
        for _ in range(300):
            try:
                if (
                    "AVAILABLE"
                    in requests.get(
                        f"{self.address('rest', name)}/versions/{version}", timeout=5
                    ).text
                ):
                    return
            except requests.ConnectionError:
                pass
            time.sleep(0.2)
        raise TimeoutError(f"version {version} did not load")

    def stop(self):
        self.process.terminate()
        self.process.wait()


class Refusal(Exception):
    """Carries a gRPC status code and a message."""


def _rows(batch):
    return sum(rows for _, rows, _ in batch)


class StandIn(Server, prediction_service_pb2_grpc.PredictionServiceServicer):
    def __init__(self, folder):
        super().__init__(folder)
        self.loaded, self.batch_sizes, self.delay = {}, [], 0
        self.asked, self.seconds_a_row, self.spoil = [], 0, lambda: False
        self.open_batches, self.arrivals = {}, threading.Condition()

    def start(self):
        config = model_server_config_pb2.ModelServerConfig()
        text_format.Parse((self.folder / "models.config").read_text(), config)
        self.models = {model.name: model for model in config.model_config_list.config}
        assert all(model.base_path.startswith("/") for model in self.models.values())
        assert all(Path(model.base_path).is_dir() for model in self.models.values())
        batching = (self.folder / "batching.config").read_text()
        self.max_batch_size = int(re.search(r"max_batch_size { value: (\d+) }", batching)[1])
        self.batch_timeout = int(re.search(r"timeout_micros { value: (\d+) }", batching)[1]) / 1e6
        self.grpc = grpc.server(ThreadPoolExecutor(4))  # Refuses messages over 4 MB.
        prediction_service_pb2_grpc.add_PredictionServiceServicer_to_server(self, self.grpc)
        self.grpc.add_insecure_port(f"127.0.0.1:{self.grpc_port}")
        self.grpc.start()
        self.rest = ThreadingHTTPServer(("127.0.0.1", self.rest_port), RestHandler)
        self.rest.stand_in = self
        threading.Thread(target=self.rest.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.grpc.stop(0).wait()
        self.rest.shutdown()
        self.rest.server_close()

    def predict(self, name, version, signature, inputs):
        time.sleep(self.delay)
        model = self._model(name, version)
        if set(inputs) != set(model.meta.signature_def[signature].inputs):
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "inputs do not match the signature")
        (rows,) = {len(value) for value in inputs.values()}
        self.asked.append(rows)
        time.sleep(rows * self.seconds_a_row)
        if rows > self.max_batch_size:
            raise Refusal(
                grpc.StatusCode.INVALID_ARGUMENT, "task size is larger than the maximum batch size"
            )
        task, queue = (inputs, rows, Future()), (model, signature)
        with self.arrivals:
            batch = self.open_batches.get(queue)
            if leads := batch is None or _rows(batch) + rows > self.max_batch_size:
                batch = self.open_batches[queue] = []
            batch.append(task)
            self.arrivals.notify_all()
            if leads:
                self.arrivals.wait_for(
                    lambda: _rows(batch) == self.max_batch_size, self.batch_timeout
                )
                if self.open_batches.get(queue) is batch:
                    del self.open_batches[queue]
        if leads:
            try:
                self._run(model, signature, batch)
            except Exception as error:
                for *_, answer in batch:
                    answer.set_exception(error)
        return task[2].result()

    def _run(self, model, signature, batch):
        """As one: what is wrong with any of the requests fails them all."""
        merged = {key: [row for task in batch for row in task[0][key]] for key in batch[0][0]}
        if any(len(set(map(np.shape, rows))) > 1 for rows in merged.values()):
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, "dimensions of the tasks differ")
        self.batch_sizes.append(_rows(batch))
        if "image_bytes" in merged and self.spoil():  # Another client's photo joins it.
            merged["image_bytes"].append(b"\xff\xd8\xff corrupt")
        try:
            outputs = model.run(merged, signature)
        except tf.errors.InvalidArgumentError as error:
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, error.message[:200]) from None
        assert {len(value) for value in outputs.values()} == {_rows(batch)}, "a row for a row"
        for _, rows, answer in batch:
            answer.set_result({name: value[:rows] for name, value in outputs.items()})
            outputs = {name: value[rows:] for name, value in outputs.items()}

    def _model(self, name, version):
        served = {}
        if name in self.models:
            served = exports.numbers(Path(self.models[name].base_path))
            if not self.models[name].model_version_policy.HasField("all"):
                served = {max(served): served[max(served)]}
        folder = served.get(version or max(served, default=0))
        if folder is None:
            raise Refusal(grpc.StatusCode.NOT_FOUND, f"Servable not found for request: {name}")
        if folder not in self.loaded:
            self.loaded[folder] = SessionModel(folder)
        return self.loaded[folder]

    def Predict(self, request, context):
        spec, inputs = (
            request.model_spec,
            {name: tf.make_ndarray(t) for name, t in request.inputs.items()},
        )
        try:
            outputs = self.predict(spec.name, spec.version.value, spec.signature_name, inputs)
        except Refusal as refusal:
            context.abort(*refusal.args)
        return predict_pb2.PredictResponse(
            outputs={name: tf.make_tensor_proto(v) for name, v in outputs.items()}
        )


def as_json(name, values):
    if name.endswith("_bytes"):
        return [{"b64": base64.b64encode(value).decode()} for value in values]
    return (values.astype(str) if values.dtype == object else values).tolist()


class RestHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        name, version = re.fullmatch(
            r"/v1/models/([^/]+)(?:/versions/(\d+))?:predict", self.path
        ).groups()
        rows = body.get("instances")
        columns = (
            body["inputs"] if rows is None else {key: [row[key] for row in rows] for key in rows[0]}
        )
        inputs = {
            key: [base64.b64decode(v["b64"], validate=True) if "b64" in v else v for v in values]
            for key, values in columns.items()
        }
        try:
            signature = body.get("signature_name", "serving_default")
            outputs = self.server.stand_in.predict(name, int(version or 0), signature, inputs)
        except Refusal as refusal:
            return self.reply(
                404 if refusal.args[0] == grpc.StatusCode.NOT_FOUND else 400,
                {"error": refusal.args[1]},
            )
        assert all(value.dtype in (np.uint8, np.float32, object) for value in outputs.values())
        lists = {key: as_json(key, values) for key, values in outputs.items()}
        by_row = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        return self.reply(200, {"outputs": lists} if rows is None else {"predictions": by_row})

    def reply(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *args):
        pass

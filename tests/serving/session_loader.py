"""Loads an export as TF Serving does: in a Session, without any code of ours.

As a script: `session_loader.py VERSION OUT.npz PHOTO...` replays the warm-up file, then writes the
outputs for the photos in one batch and for each alone.
"""

import sys
from pathlib import Path

import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import prediction_log_pb2


class SessionModel:
    def __init__(self, version):
        self.session = tf.compat.v1.Session(graph=tf.Graph())
        with self.session.graph.as_default():
            self.meta = tf.compat.v1.saved_model.load(self.session, ["serve"], str(version))
        warm_up = tf.data.TFRecordDataset(
            str(Path(version, "assets.extra/tf_serving_warmup_requests"))
        )
        self.warmed_up = set()
        for record in warm_up.as_numpy_iterator():
            request = prediction_log_pb2.PredictionLog.FromString(record).predict_log.request
            self.answer(request)
            self.warmed_up.add(request.model_spec.signature_name)
        assert self.warmed_up == self.meta.signature_def.keys() - {"__saved_model_init_op"}

    def answer(self, request):
        inputs = {name: tf.make_ndarray(tensor) for name, tensor in request.inputs.items()}
        return self.run(inputs, request.model_spec.signature_name or "serving_default")

    def run(self, inputs, signature="serving_default"):
        definition = self.meta.signature_def[signature]
        feeds = {tensor.name: inputs[name] for name, tensor in definition.inputs.items()}
        return self.session.run({name: out.name for name, out in definition.outputs.items()}, feeds)


if __name__ == "__main__":
    model, files = SessionModel(sys.argv[1]), [Path(path).read_bytes() for path in sys.argv[3:]]
    together = model.run({"image_bytes": files})
    alone = np.concatenate([model.run({"image_bytes": [file]})["code"] for file in files])
    together["encoder_id"] = together["encoder_id"].astype(str)
    assert not any(name.startswith("rcdh") for name in sys.modules)
    np.savez(sys.argv[2], alone=alone, warm_ups=len(model.warmed_up), **together)

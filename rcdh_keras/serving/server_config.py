"""The two configuration files that TF Serving reads."""

from pathlib import Path

from google.protobuf import text_format
from tensorflow_serving.config import model_server_config_pb2

from rcdh_keras import storage
from rcdh_keras.errors import InputError
from rcdh_keras.serving.client import MAX_BATCH_SIZE

# Text, since tensorflow-serving-api does not ship the class for BatchingParameters.
_BATCHING = f"""\
max_batch_size {{ value: {MAX_BATCH_SIZE} }}
batch_timeout_micros {{ value: 2000 }}
max_enqueued_batches {{ value: 100 }}
num_batch_threads {{ value: 4 }}
"""


def register(base: Path) -> Path:
    """List the export `base` in `models.config` beside it, keeping all that the user has set.

    Also writes `batching.config` there, if it is missing. Returns the path of `models.config`.
    """
    base = base.resolve()
    file, batching = base.with_name("models.config"), base.with_name("batching.config")
    config = model_server_config_pb2.ModelServerConfig()
    if file.exists():
        try:
            text_format.Parse(file.read_text("utf-8-sig"), config)
        except (text_format.ParseError, UnicodeDecodeError) as error:
            raise InputError(
                f"{file} is not a model config ({error}). Mend or remove it."
            ) from None
    models = config.model_config_list.config
    if all(model.name != base.name for model in models):
        models.add(name=base.name, base_path=str(base), model_platform="tensorflow")
        storage.write_text(file, text_format.MessageToString(config))
    if not batching.exists():
        storage.write_text(batching, _BATCHING)
    return file

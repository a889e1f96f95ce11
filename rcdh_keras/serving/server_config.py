"""The configuration files that TF Serving reads."""

import itertools
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

from google.protobuf import text_format
from tensorflow_serving.config import model_server_config_pb2

from rcdh_keras import storage
from rcdh_keras.encoding import exports
from rcdh_keras.encoding.runtimes.tf_serving import MAX_BATCH_SIZE
from rcdh_keras.errors import InputError
from rcdh_keras.outputs import Outputs

# Text, since tensorflow-serving-api does not ship the class for BatchingParameters.
_BATCHING = f"""\
max_batch_size {{ value: {MAX_BATCH_SIZE} }}
batch_timeout_micros {{ value: 2000 }}
max_enqueued_batches {{ value: 100 }}
num_batch_threads {{ value: 4 }}
"""


def register(base: Path) -> Path:
    """List the export `base` in `models.config` beside it, and return that file's path.

    What the user has set stays, apart from paths that no longer exist. `models.compose.config` is
    made from it, and `batching.config` is written if it is missing.
    """
    base = Path(os.path.abspath(base))
    folder = base.parent.resolve()
    file, batching = folder / "models.config", folder / "batching.config"
    config = _read(file)
    before, models = text_format.MessageToString(config), config.model_config_list.config
    if changes := _mend_paths(models, folder, base.name):
        _back_up(file, "; ".join(changes))
    own = next((model for model in models if model.name == base.name), None) or models.add(
        name=base.name, base_path=str(folder / base.name), model_platform="tensorflow"
    )
    if not own.HasField("model_version_policy"):
        own.model_version_policy.all.SetInParent()  # Or a new version unloads the pinned one.
    if (text := text_format.MessageToString(config)) != before:
        storage.write_text(file, text)
    compose, text = folder / "models.compose.config", _for_compose(config, folder)
    if (outputs := Outputs("export")).foreign([compose]) and compose.read_bytes() != text.encode():
        _back_up(compose, "it is made from models.config, so make your changes there")
    storage.write_text(compose, text)
    outputs.note_written(compose)
    if not batching.exists():
        storage.write_text(batching, _BATCHING)
    return file


def _back_up(file: Path, cause: str) -> None:
    names = (f"{file.name}.{number}.bak".replace(".0.", ".") for number in itertools.count())
    backup = next(one for one in map(file.with_name, names) if not one.exists())
    shutil.copyfile(file, backup)
    warnings.warn(f"{file}: {cause}. It was saved as {backup.name}.", stacklevel=3)


def _read(file: Path) -> Any:
    config = model_server_config_pb2.ModelServerConfig()
    try:
        return text_format.Parse(file.read_text("utf-8-sig") if file.exists() else "", config)
    except (text_format.ParseError, UnicodeDecodeError) as error:
        raise InputError(f"{file} is not a model config ({error}). Mend or remove it.") from None


def _mend_paths(models: Any, folder: Path, exported: str) -> list[str]:
    """One path that is missing stops the server from loading any model."""
    changes = []
    for model in list(models):
        old = Path(model.base_path)
        new = folder / (exported if model.name == exported else old.name)
        holds = old.resolve() == new.resolve() if model.name == exported else os.path.isdir(old)
        if "://" in model.base_path or (old.is_absolute() and holds):
            continue
        if model.name == exported or exports.find(new):
            changes.append(f"{model.name} now lies at {new}, not at {model.base_path}")
            model.base_path = str(new)
        else:
            changes.append(f"dropped {model.name}, since {model.base_path} is gone")
            models.remove(model)
    return changes


def _for_compose(config: Any, folder: Path) -> str:
    """With the paths of a container that has `folder` at /models, and nothing else."""
    models = config.model_config_list.config
    for model in [model for model in models if "://" not in model.base_path]:
        if (real := Path(model.base_path).resolve()).is_relative_to(folder):
            model.base_path = f"/models/{real.relative_to(folder).as_posix()}"
        else:
            models.remove(model)
    heading = "# `rcdh export` makes this from models.config, with the models in this folder.\n"
    return heading + text_format.MessageToString(config)

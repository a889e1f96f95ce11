import json
import warnings

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.methods.registry import BUILT_IN, choose
from tests import samples


def quietly():
    return warnings.catch_warnings(action="error", category=UserWarning)


@pytest.mark.parametrize(
    ("method", "settings", "unread"),
    [
        ("dpsh", {"gamma": 8}, "gamma"),
        ("c-rcdh", {"relevance": "jaccard"}, "relevance"),
        ("label-first", {"gamma": 8}, "gamma"),
        ("csq", {"code_steps": 8}, "code_steps"),
        ("pca-itq", {"epochs": 3}, "epochs"),
        ("listwise", {"stored_dropout": 0.2}, "stored_dropout"),
        ("c-rcdh", {"clustering_weight": 0, "alpha": 0.1}, "alpha"),
        ("c-rcdh", {"head": "linear", "last_sharpness": 3}, "last_sharpness"),
        ("rcdh", {"gamma": 8}, "gamma"),
    ],
)
def test_a_setting_that_is_not_read_is_named_and_not_saved(method, settings, unread):
    with pytest.warns(UserWarning, match=f"{method} does not read `{unread}`") as caught:
        model = rk.HashingModel(None, 16, 6, method, **settings)
    assert [warning.filename for warning in caught] == [__file__]
    assert unread not in model.get_config()


@pytest.mark.parametrize("method", BUILT_IN)
def test_a_config_with_other_methods_settings_loads_without_a_warning(method):
    with quietly():
        config = rk.HashingModel(None, 16, 6, method).get_config()
        former = {"gamma": 16, "margin": 0.5, "main": rk.methods.find(method).main}
        again = rk.HashingModel.from_config(former | config | {"format_version": 2})
    assert again.get_config() == config
    assert all(choose(method, bits, {}).settings.in_use() for bits in (1, 48, 1024))


@pytest.mark.slow
def test_the_command_warns_once_and_records_only_what_is_read(labels_file, tmp_path):
    np.save(vectors := tmp_path / "vectors.npy", samples.feature_set(120)[0])
    flags = f"--vectors {vectors} --method dpsh --epochs 1 --gamma 8 --out {tmp_path}/run"
    assert samples.rcdh("train", labels_file, *flags.split()).err.count("`gamma`") == 1
    stored = json.loads((tmp_path / "run/run.json").read_text())["settings"]["overrides"]
    assert "gamma" not in stored and stored["temperature"] == 20
    flags = f"--vectors {vectors} --method lsh --method sdh --bits 8 --gamma 8 --out {tmp_path}/all"
    done = samples.rcdh("benchmark", labels_file, *flags.split())
    assert done.status == 0 and done.err.count("`gamma`") == 1 and "lsh, sdh." in done.err


def test_a_stored_model_with_the_loss_of_another_method_opens_as_that():
    settings = {"clustering_weight": 20, "list_size": 10_000, "temperature": 8}
    config = rk.HashingModel(None, 16, 6, "dpsh", **settings).get_config()
    stored = rk.HashingModel.from_config(config | {"method": "c-rcdh", "main": "dpsh"})
    assert stored.get_config() == config


def test_defaults_need_no_types_and_are_inherited_as_written():
    class Settings(rk.methods.HeadMethod.Settings):
        epochs = 5
        shift = -0.5
        width = rk.methods.by_bits(lambda bits: 2 * bits)

    settings = Settings.of(16, {"shift": -1})
    assert (settings.epochs, settings.shift, settings.width) == (5, -1, 32)
    for given, message in [({"epochs": 0}, "at least 1"), ({"width": 0.5}, "whole number")]:
        with pytest.raises(ValueError, match=message):
            Settings.of(16, given)

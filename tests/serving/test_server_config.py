import shutil
from pathlib import Path

import pytest
import yaml

import rcdh_keras as rk
from rcdh_keras.serving.server_config import _read, register


def export(base):
    (base / "1").mkdir(parents=True, exist_ok=True)
    (base / "1/saved_model.pb").touch()
    return register(base)


def paths(file):
    return {model.name: model.base_path for model in _read(file).model_config_list.config}


def test_other_models_and_the_users_settings_stay(tmp_path):
    file = export(tmp_path / "first")
    remote = 'config { name: "far" base_path: "gs://bucket/far" }'
    own = file.read_text().replace("all {", "latest { num_versions: 2")
    file.write_text(own.replace("list {", f"list {{ {remote}"))
    for name in ("second", "first"):
        export(tmp_path / name)
    assert paths(file) == {"far": "gs://bucket/far"} | {
        n: f"{tmp_path}/{n}" for n in ("first", "second")
    }
    assert "num_versions: 2" in file.read_text() and file.read_text().count("all {") == 1


def test_no_path_is_left_stale(tmp_path):
    for name in ("kept", "deleted", "again"):
        export(tmp_path / "old" / name)
    new = (tmp_path / "old").rename(tmp_path / "new")
    shutil.rmtree(new / "deleted")
    (tmp_path / "old/again").mkdir(parents=True)
    with pytest.warns(UserWarning, match="kept now lies.*dropped deleted.*again now lies"):
        file = export(new / "again")
    assert paths(file) == {"kept": f"{new}/kept", "again": f"{new}/again"}
    assert "deleted" in paths(new / "models.config.bak")


def test_the_compose_file_finds_the_models_under_a_link(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "real")
    export(tmp_path / "link/photos")
    compose = Path(rk.__file__).parents[1] / "savedmodels/compose.yaml"
    service = yaml.safe_load(compose.read_text())["services"]["serving"]
    ((source, target, _),) = (volume.split(":") for volume in service["volumes"])
    flags = dict(flag.partition("=")[::2] for flag in service["command"])

    def outside(path):
        return tmp_path / "link" / source / Path(path).relative_to(target)

    assert outside(flags["--batching_parameters_file"]).is_file()
    base = paths(outside(flags["--model_config_file"]))["photos"]
    assert (outside(base) / "1/saved_model.pb").is_file()


def test_what_somebody_has_changed_is_kept_in_a_copy_of_its_own(exported, tmp_path):
    shutil.copytree(exported, tmp_path / "colours/1")
    register(tmp_path / "colours")
    for text in ("# first", "# second"):
        (tmp_path / "models.compose.config").write_text(text)
        with pytest.warns(UserWarning, match="It was saved as"):
            register(tmp_path / "colours")
    assert {file.read_text() for file in tmp_path.glob("*.bak")} == {"# first", "# second"}

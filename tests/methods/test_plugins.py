"""A user's own method goes through the same door as ours."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.methods import registry
from tests import samples
from tests.models.test_hashing_model import CHANCE, X, Y, ndcg
from tests.samples import rcdh

EXAMPLE = Path(__file__).parents[2] / "examples/cauchy_method.py"


def forget_plugins():
    for name in set(registry._registered) - set(registry.BUILT_IN):
        del registry._registered[name]


@pytest.fixture(autouse=True)
def no_plugin_stays():
    yield
    forget_plugins()


@pytest.fixture
def plugin(tmp_path):
    return Path(shutil.copy(EXAMPLE, tmp_path))


@pytest.fixture
def vectors(photos, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.1, (len(photos), 12))
    np.save(tmp_path / "vectors.npy", photos.labels.repeat(3, 1) + noise)
    return tmp_path / "vectors.npy"


class Plain(rk.methods.HeadMethod):
    def main_loss(self):
        return rk.losses.ListwiseLoss()


def fitted(kind, epochs=1):
    keras.utils.set_random_seed(0)
    model = rk.HashingModel(None, 16, 6, rk.methods.register("mine")(kind).name)
    model.compile(keras.optimizers.Adam(1e-2))
    model.fit(X[:200], Y[:200], 50, epochs, verbose=0)
    return model


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_example_from_training_to_a_search_of_its_export(
    plugin, labels_file, backbone_file, photos, tmp_path
):
    assert len(EXAMPLE.read_text().splitlines()) < 50
    run, export, index = tmp_path / "run", tmp_path / "export", tmp_path / "index"
    flags = f"--backbone {backbone_file} --bits 24 --epochs 8 --batch-size 20 --set scale=4"
    done = rcdh(
        *("--plugin", plugin, "train", labels_file, "--method", "cauchy", "--out", run),
        *flags.split(),
    )
    assert done.status == 0 and json.loads((run / "metrics.json").read_text())["ndcg"] > 0.9
    assert keras.saving.load_model(run / "model.keras").settings.scale == 4
    forget_plugins()

    refused = rcdh("export", run, "--to", export)  # Although the file lies beside the run.
    assert "'cauchy' from the plugin cauchy_method.py" in refused.err and "--plugin" in refused.err
    assert refused.status == 2 and "damaged" not in refused.err and "cauchy" not in registry.names()
    assert rcdh("--plugin", plugin, "export", run, "--to", export).status == 0
    plugin.unlink()

    samples.python("-m", "rcdh_keras", "index", export, labels_file, "--out", index)
    found = samples.python("-m", "rcdh_keras", "search", index, photos.paths[3], "--json")
    assert [sorted(hit["labels"]) for hit in json.loads(found.stdout)[:3]] == [
        photos.labels_of(3)
    ] * 3


@pytest.mark.slow
def test_it_stands_in_the_benchmark_beside_ours(plugin, labels_file, vectors, tmp_path):
    command = f"benchmark {labels_file} --vectors {vectors} --bits 8 --out {tmp_path}/all --method"
    own = ["--plugin", plugin, *command.split(), "cauchy:epochs=2"]
    assert "changed" not in rcdh(*own).err + rcdh(*own).err
    plugin.write_text(plugin.read_text().replace("/ 2", "/ 3"))
    assert "cauchy_method.py has changed since" in rcdh(*own).err
    forget_plugins()
    assert "--plugin FILE" in rcdh(*own[2:]).err
    table = rcdh(*command.split(), "lsh").out
    assert re.findall(r"^\| `(.*)`", table, re.MULTILINE) == ["lsh", "cauchy:epochs=2"]


def test_a_stored_file_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    config = rk.HashingModel(None, 8, 2).get_config()
    for plugin in ("planted", "planted.py", str(tmp_path / "planted.py")):
        with pytest.raises(ValueError, match="is not loaded"):
            rk.HashingModel.from_config(config | {"method": "planted", "plugin": plugin})


def test_a_missing_file_is_named(labels_file):
    assert "--plugin: gone.py is not a file" in rcdh("--plugin=gone.py", "inspect", labels_file).err


def test_a_closed_form_of_ones_own(labels_file, vectors, tmp_path):
    @rk.methods.register("label-means")
    class LabelMeans(rk.methods.ClosedFormMethod):
        def projection(self, centred, labels, random):
            return np.resize(labels.T @ centred, (self.bits, centred.shape[1])).T

    flags = f"--vectors {vectors} --method label_means --bits 8 --out {tmp_path}/run"
    assert rcdh("train", labels_file, *flags.split()).status == 0
    assert json.loads((tmp_path / "run/metrics.json").read_text())["ndcg"] > 0.95


class Thresholds(rk.methods.Method):
    """Predicts labels, and gives each bit to one of them."""

    predicts_labels, threshold = True, 0.5
    term_weights = {"label": 1.0}  # noqa: RUF012

    def make_heads(self):
        return [keras.layers.Dense(self.num_labels, "sigmoid")]

    def hash_labels(self, scores):
        u = keras.ops.take(scores, np.arange(self.bits) % self.num_labels, axis=1) - self.threshold
        return {"code": u, "query_code": u}

    def outputs(self, features, training=False):
        scores = self.heads[0](features)
        return self.hash_labels(scores) | {"label_scores": scores}

    def terms(self, features, labels, training):
        outputs = self.outputs(features)
        errors = keras.losses.binary_crossentropy(labels, outputs["label_scores"])
        return {"label": errors}, outputs["code"]


@pytest.mark.tensorflow
def test_a_method_that_predicts_labels_gets_tags_and_words(tmp_path):
    model = fitted(Thresholds, epochs=15)
    assert ndcg(model) > CHANCE + 0.3
    export = rk.export(model, tmp_path / "export")
    forget_plugins()
    ids, names = list(map(str, range(len(X)))), [f"column_{n}" for n in range(6)]
    library = rk.Library(tmp_path / "index", export)
    library.add(rk.data.Collection(ids, ids, Y, names).with_vectors(X))
    assert library.search(words=["column_2"], k=1)[0]["labels"] == ["column_2"]


def test_the_id_follows_a_plugins_own_arithmetic(tmp_path, monkeypatch):
    model = fitted(Thresholds)
    model.save(file := tmp_path / "model.keras")
    assert rk.open_encoder(file).id == (before := rk.open_encoder(model).id)
    monkeypatch.setattr(Thresholds, "threshold", 0.4)
    assert rk.open_encoder(file).id != before


def test_own_heads_and_label_layers_train_and_reload(tmp_path):
    class Own(rk.methods.HeadMethod):
        def make_heads(self):
            return [keras.Sequential([keras.layers.Dense(self.bits, "tanh")])]

        def label_layer(self):
            return keras.layers.Dense(self.num_labels)

        def main_loss(self):
            return keras.losses.BinaryCrossentropy(from_logits=True)

    model = fitted(Own, epochs=12)
    model.save(tmp_path / "model.keras")
    again = keras.saving.load_model(tmp_path / "model.keras")
    assert ndcg(again) == ndcg(model) > CHANCE + 0.3
    assert again.evaluate(X, Y, verbose=0) == pytest.approx(model.evaluate(X, Y, verbose=0))


def with_a_loose_layer(self):
    self.loose = keras.layers.Dense(3)
    return lambda labels, u: keras.ops.mean(self.loose(u), 1)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"epochs": 5}, "Move it into the nested class Settings"),
        ({"Settings": type("Settings", (), {})}, r"class Settings\(Plain.Settings\)"),
        ({"Settings": type("Settings", (Plain.Settings,), {"bits": 3})}, "uses the name `bits`"),
        ({"main_loss": lambda self: None}, "must be one keras.losses.Loss"),
        ({"main_loss": with_a_loose_layer}, "`loose` of mine would be neither trained nor saved"),
        ({"make_heads": lambda self: [keras.layers.Dense(8)]}, "must have the shapes"),
    ],
)
def test_mistakes_in_a_method_are_named(members, message):
    with pytest.raises(ValueError, match=message):
        fitted(type("Mine", (Plain,), members))


def test_names_that_would_mislead_are_refused():
    for act, message in [
        (lambda: rk.methods.register("DPSH")(Plain), "built-in"),
        (lambda: rk.methods.register("a:b"), "letters, digits"),
        (lambda: rk.methods.register(Plain), "Give the method a name"),
        (lambda: rk.methods.register("mine")(keras.losses.Loss), "must extend"),
    ]:
        with pytest.raises(ValueError, match=message):
            act()


@pytest.mark.slow
def test_a_baseline_goes_with_its_file_and_its_lines(tmp_path):
    package = shutil.copytree(
        Path(rk.__file__).parent, tmp_path / "rcdh_keras", ignore=shutil.ignore_patterns("__py*")
    )
    for name, listings in [
        ("orthohash", ["methods/registry.py", "losses/baselines.py", "_registration.py"]),
        ("ksh", ["experiments/baselines/__init__.py"]),
    ]:
        (package / listings[0]).with_name(f"{name}.py").unlink()
        for listing in map(package.joinpath, listings):
            listing.write_text(re.sub(rf"(?im)^.*\b{name}.*\n", "", listing.read_text()))
        assert not any(re.search(rf"(?i)\b{name}", f.read_text()) for f in package.rglob("*.py"))
    program = """if True:
        import rcdh_keras as rk
        from rcdh_keras.experiments import benchmark, cells
        from rcdh_keras.training.settings import TrainSettings
        cells = benchmark.plan(list(cells.LENGTHS), [], [], 1)
        print(*{cell.method for cell in cells if cell.settings(TrainSettings())}, rk.__file__)
        rk.losses.baselines.HyP2Loss(3)
        rk.HashingModel(None, 8, 2, "orthohash")
    """
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    *methods, file = done.stdout.split()
    others = set(methods) - {"fh"}  # It is planned only where LightGBM is installed.
    assert file.startswith(str(tmp_path)) and len(others) == 28 and "hyp2" in others
    assert "Received: method='orthohash'" in done.stderr

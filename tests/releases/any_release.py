"""What the programs that store things share. It runs with the code of every release."""

import contextlib
import io
import json

import rcdh_keras as rk
from rcdh_keras.cli.main import app


def rcdh(*arguments):
    """What the command printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        app(list(map(str, arguments)), standalone_mode=False)
    return printed.getvalue()


def train(labels, run, method, *flags):
    """Returns the run's NDCG."""
    usual = "--bits", 20, "--epochs", 2, "--set", "hidden_units=16"
    rcdh("train", labels, "--out", run, "--method", method, *usual, *flags)
    return json.loads((run / "metrics.json").read_text())["ndcg"]


def write_notes(out, notes):
    (out / "notes.json").write_text(json.dumps({"package": rk.__file__} | notes))

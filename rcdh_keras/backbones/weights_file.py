"""Loads a user's weights file into a network."""

import warnings
from typing import Any

import keras

from rcdh_keras.errors import InputError


def loaded(model: keras.Model, name: str, weights: str | None) -> keras.Model:
    """`model`, with the weights of a file if `weights` names one."""
    if weights not in (None, "imagenet"):
        with_weights([lambda: model], name, str(weights))
    return model


def with_weights(makers: list[Any], name: str, file: str) -> keras.Model:
    """The first of the networks that `makers` build which the file fits."""
    causes = []
    for make in makers:
        network = make()
        try:
            with warnings.catch_warnings(action="ignore"):  # One a layer, before the error.
                network.load_weights(file)
        except (ValueError, OSError, KeyError) as error:
            causes.append(str(error).splitlines()[0][:200])
        else:
            return network
    raise InputError(f"--weights: {file} does not fit {name} without its top ({causes[0]})")

"""Catches the mistakes in a user's method or loss that would otherwise train without an error."""

from collections.abc import Iterator, Sequence
from typing import Any

import keras
from keras import ops

from rcdh_keras.errors import InputError
from rcdh_keras.methods.parts.method import Method, Tensors


def require_outputs(method: Method, width: int) -> None:
    due = dict.fromkeys(("code", "query_code"), (2, method.bits))
    due |= {"label_scores": (2, method.num_labels)} if method.predicts_labels else {}
    outputs = method.outputs(ops.zeros((2, width)))
    if (found := {name: tuple(values.shape) for name, values in outputs.items()}) != due:
        raise InputError(
            f"For two photos, the outputs of {method.name} must have the shapes {due}. "
            f"Received: {found}"
        )


def require_all_trained(method: Method, terms: Tensors, tracked: Sequence[keras.Variable]) -> None:
    if not terms or terms.keys() != method.term_weights.keys():
        raise InputError(
            f"The terms of {method.name} are {list(terms)}, and its `term_weights` "
            f"{list(method.term_weights)}. Give each term a weight."
        )
    known = set(map(id, tracked))
    for name, weight in _trainable_in(method):
        if id(weight) not in known:
            raise InputError(
                f"The weights in `{name}` of {method.name} would be neither trained nor saved. Put "
                "them into a layer that make_heads(), label_layer() or make_objective() returns."
            )


def require_no_weights(loss: Any) -> None:
    for name, _ in _trainable_in(loss):
        raise InputError(
            f"The loss holds `{name}`, and Keras neither trains nor saves the weights of a loss. "
            "To train them, write a method whose label_layer() holds them. If they are meant to "
            "stay as they are, set trainable=False."
        )


def _trainable_in(owner: Any) -> Iterator[tuple[str, Any]]:
    """Each weight among its attributes, after the attribute's name."""
    for name, value in getattr(owner, "__dict__", {}).items():
        for part in keras.tree.flatten(value) if type(value) in (list, tuple, dict) else [value]:
            for weight in part.weights if isinstance(part, keras.Layer) else [part]:
                if hasattr(weight, "assign") and getattr(weight, "trainable", False):
                    yield name, weight

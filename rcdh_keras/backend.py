"""The little that `keras.ops` lacks, for each of Keras's back ends."""

import contextlib
import functools
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import keras
import numpy as np
from keras import ops

from rcdh_keras.errors import InputError

NAME: str = keras.backend.backend()
IS_TENSORFLOW = NAME == "tensorflow"
if IS_TENSORFLOW:
    import tensorflow as tf
elif NAME == "jax":
    import jax
elif NAME == "torch":
    import torch
else:
    raise InputError(f"Keras runs on {NAME}. Set KERAS_BACKEND to tensorflow, jax or torch.")

Tensor: TypeAlias = Any
Weights: TypeAlias = dict[int, Tensor]  # By the `id` of each variable.


def require_tensorflow(purpose: str) -> None:
    if not IS_TENSORFLOW:
        raise InputError(
            f"{purpose} needs TensorFlow, and Keras runs on {NAME}. Call model.save('m.keras'), "
            "and run `rcdh export m.keras --to FOLDER` where TensorFlow is installed. The export "
            "has the model's codes."
        )


def has_gpu() -> bool:
    if IS_TENSORFLOW:
        return bool(tf.config.get_visible_devices("GPU"))
    return bool(jax.default_backend() == "gpu" if NAME == "jax" else torch.cuda.is_available())


def has_value(tensor: Tensor) -> bool:
    """False in a step that cannot raise."""
    if IS_TENSORFLOW:
        return bool(tf.executing_eagerly())
    if NAME == "jax":
        if isinstance(tensor, jax.core.Tracer):
            return False
        # Keras takes the weights out of the model for a step, so an error there would lose them.
        callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
        return not callers & {"train_step", "test_step"}
    return not (getattr(tensor, "is_meta", False) or torch.compiler.is_compiling())


def checked(values: Tensor, is_sound: Tensor, message: str) -> Tensor:
    """`values`, or an error. A compiled step cannot raise, so callers mark their result too."""
    if has_value(is_sound):
        if not is_sound:
            raise InputError(message)
    elif IS_TENSORFLOW:
        with tf.control_dependencies([tf.debugging.Assert(is_sound, [message])]):
            return tf.identity(values)
    return values


def products(rows: Tensor, others: Tensor | None = None) -> Tensor:
    """Each row's inner product with each other."""
    others = rows if others is None else others
    if IS_TENSORFLOW:  # LiteRT would keep a transposition as a step of its own.
        return tf.matmul(rows, others, transpose_b=True)
    return ops.matmul(rows, ops.swapaxes(others, -1, -2))


def at_most(size: int | Tensor, most: int) -> int | Tensor:
    """For a size from `ops.shape`, which must stay a plain number where it is one."""
    return min(size, most) if isinstance(size, int) else ops.minimum(size, most)


def snapshot(model: keras.Layer) -> Weights:
    return {id(one): ops.copy(ops.stop_gradient(one.value)) for one in model.variables}


def compiled(
    function: Callable[..., Any], model: keras.Layer, weights: Weights | None = None
) -> Callable[..., Any]:
    """`function` of `model`'s layers, for inference, from arrays to arrays.

    Args:
        weights: A `snapshot` to run with. Without one it follows the model's weights.
    """

    def variables() -> list[keras.Variable]:
        """Those that go in as arguments. JAX would otherwise compile their values in."""
        return list(model.variables) if NAME == "jax" or weights else []

    def with_values(values: Sequence[Tensor], *inputs: Any) -> Any:
        pairs = list(zip(variables(), values, strict=True))
        with keras.StatelessScope(pairs) if pairs else contextlib.nullcontext():
            return function(*inputs)

    if IS_TENSORFLOW:
        # Given the function itself, it would count all models' traces together, and warn of them.
        traced = tf.function(functools.partial(with_values), reduce_retracing=True, autograph=False)
    else:
        traced = jax.jit(with_values) if NAME == "jax" else torch.no_grad()(with_values)

    def run(*inputs: Any) -> Any:
        values = [(weights or {}).get(id(one), one.value) for one in variables()]
        found = traced(values, *keras.tree.map_structure(ops.convert_to_tensor, inputs))
        return keras.tree.map_structure(ops.convert_to_numpy, found)

    return run


def tracer() -> str:
    """What a trace depends on. Off TensorFlow, Keras takes other operations on a GPU."""
    where = "" if IS_TENSORFLOW else " on a GPU" * has_gpu()
    return f"{NAME} {sys.modules[NAME].__version__}{where}"


def operations_of(function: Callable[[Tensor], Any], model: keras.Layer, shape: list[int]) -> Any:
    """On JAX or PyTorch: what it does with one input, with all constants but the weights."""
    grey, variables = ops.full([1, *shape], 128.0), model.variables
    weights = [one.value for one in variables]
    if NAME == "jax":

        def with_values(values: list[Tensor], inputs: Tensor) -> Any:
            with keras.StatelessScope(list(zip(variables, values, strict=True))):
                return function(inputs)

        traced = jax.make_jaxpr(with_values)(weights, grey)
        return str(traced), [np.asarray(one).tobytes() for one in traced.consts]
    seen, steps = {id(x): (at, x) for at, x in enumerate([grey, *weights])}, []

    def named(value: Any) -> Any:
        if isinstance(value, torch.Tensor | np.ndarray) and id(value) not in seen:
            return ops.convert_to_numpy(value).tobytes()
        return seen[id(value)][0] if id(value) in seen else repr(value)

    class Noting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, call: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            found = call(*args, **kwargs or {})
            if isinstance(found, torch.Tensor | tuple | list) and not isinstance(found, torch.Size):
                steps.append((call.__name__, list(map(named, keras.tree.flatten([args, kwargs])))))
                for x in keras.tree.flatten(found):
                    seen.setdefault(id(x), (len(seen), x))
            return found

    with torch.no_grad():
        function(grey)  # So that what Keras does only once is left out.
        with Noting():
            function(grey)
    return steps

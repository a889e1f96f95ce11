"""Reads a plain chain of layers as MatConvNet saves it, in its older layouts too."""

from typing import Any, NamedTuple

import numpy as np
import scipy.io

from rcdh_keras.errors import InputError


class Step(NamedTuple):
    kind: str  # "conv", "relu", "lrn" or "pool".
    shape: tuple[int, ...] = ()  # Of the kernel or the window, without sides of one.
    stride: int = 1
    pad: tuple[int, ...] = (0, 0, 0, 0)  # Top, bottom, left, right.
    values: tuple[Any, ...] = ()  # The kernel and bias, or the four constants of "lrn".


def read(file: str) -> tuple[list[Step], np.ndarray]:
    """The layers that act at test time, and the mean RGB image or colour."""
    try:
        stored = scipy.io.loadmat(file, simplify_cells=True)
    except NotImplementedError:
        raise InputError(
            f"--weights: {file} is in MATLAB's format 7.3. Save it with -v7."
        ) from None
    except Exception as error:  # SciPy has no one type for a damaged file.
        raise InputError(f"--weights: {file} is not a whole .mat file ({error}).") from None
    try:
        net = stored.get("net", stored)
        mean = net.get("meta", net)["normalization"]["averageImage"]
        steps = [_step(layer) for layer in net["layers"] if layer["type"] != "dropout"]
        return steps, np.asarray(mean, np.float32)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"--weights: {file} is not a MatConvNet network with `layers` and "
            f"`normalization.averageImage` ({error!r})."
        ) from None


def _step(layer: dict[str, Any]) -> Step:
    kind = layer["type"]
    if kind in ("lrn", "normalize"):
        size, *constants = np.asarray(layer["param"], float).tolist()
        return Step("lrn", values=(int(size), *constants))
    if kind not in ("conv", "pool"):
        return Step("leaky relu" if layer.get("leak") else kind)
    (stride,) = set(np.ravel(layer.get("stride", 1)).astype(int).tolist())
    pad = tuple(np.broadcast_to(layer.get("pad", 0), 4).astype(int).tolist())
    if kind == "pool":
        window = tuple(np.broadcast_to(layer["pool"], 2).astype(int).tolist())
        return Step("pool" if layer.get("method", "max") == "max" else "mean", window, stride, pad)
    kernel, bias = layer["weights"] if "weights" in layer else (layer["filters"], layer["biases"])
    return Step("conv", kernel.shape, stride, pad, (kernel, bias))

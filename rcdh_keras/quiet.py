"""Silences libraries that log from C++, where no setting reaches."""

import contextlib
import importlib.util
import logging
import os
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ONE_AT_A_TIME = threading.RLock()


@contextlib.contextmanager
def without_standard_error() -> Iterator[None]:
    """For the whole process, so keep the block short."""
    with _ONE_AT_A_TIME, open(os.devnull, "wb") as nowhere:
        standard_error = os.dup(2)
        try:
            os.dup2(nowhere.fileno(), 2)
            yield
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)


def silence_tensorflow() -> None:
    """Without importing it."""
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).addFilter(lambda record: False)
    if not any(isinstance(finder, _QuietImport) for finder in sys.meta_path):
        sys.meta_path.insert(0, _QuietImport())


class _QuietImport:
    """Closes standard error while TensorFlow loads, since it logs before it reads its log level."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != "tensorflow":
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        sys.meta_path.insert(0, self)
        if spec is None:
            return None
        load = spec.loader.exec_module

        def load_quietly(module: ModuleType) -> None:
            with without_standard_error():
                load(module)

        spec.loader.exec_module = load_quietly
        return spec

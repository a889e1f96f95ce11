"""Shows training as it goes."""

import contextlib
import sys
from typing import Any

import keras

from rcdh_keras.progress import announce, progress_bar

_SHOWN = ("loss", "val_ndcg@100", "val_acg@100", "val_log_likelihood")


class EpochLog(keras.callbacks.Callback):
    """A bar within each epoch and a line after it, on standard error."""

    def __init__(self, queries: int = 0, gallery: int = 0, after: int = 0) -> None:
        """`gallery` counts the training photos that are searched; 0 if the queries are.

        Args:
            after: How many epochs came before, and are not to be counted.
        """
        super().__init__()
        self._queries, self._gallery, self._after = queries, gallery, after
        self.bar = contextlib.ExitStack()

    def on_train_begin(self, logs: Any = None) -> None:
        if self._queries:
            whom = f"{self._gallery:,} training photos" if self._gallery else "each other"
            announce(f"After each epoch, {self._queries:,} validation photos search {whom}.")

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._title = f"Epoch {epoch + 1 - self._after}/{self.params['epochs'] - self._after}"
        self._advance = self.bar.enter_context(
            progress_bar(self._title, self.params["steps"], "steps")
        )

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._advance(1)

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        self.bar.close()
        shown = [name for name in _SHOWN if name in logs]
        print(
            self._title, *(f"{name} {logs[name]:.4f}" for name in shown), sep="  ", file=sys.stderr
        )

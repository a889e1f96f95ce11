"""`Epochs` as a `keras.utils.PyDataset`, which needs no TensorFlow."""

from collections.abc import Iterator

import keras

from rcdh_keras.data.loaders import Epochs, Pair

_BATCHES_AT_ONCE = 2


def one_epoch(epochs: Epochs) -> keras.utils.PyDataset:
    """Another one each time that it is iterated."""
    return _Batches(epochs, range(1))


def in_a_row(epochs: Epochs, numbers: range) -> keras.utils.PyDataset:
    return _Batches(epochs, numbers, moves_on=False)


class _Batches(keras.utils.PyDataset):
    def __init__(self, epochs: Epochs, numbers: range, moves_on: bool = True) -> None:
        super().__init__(workers=_BATCHES_AT_ONCE, max_queue_size=2 * _BATCHES_AT_ONCE)
        self._epochs, self._moves_on = epochs, moves_on
        self._first, self._count = numbers.start, len(numbers) * epochs.steps

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, at: int) -> Pair:
        epoch, step = divmod(range(self._count)[at], self._epochs.steps)
        return self._epochs.batch(self._first + epoch, step)

    def __iter__(self) -> Iterator[Pair]:
        yield from map(self.__getitem__, range(self._count))
        self.on_epoch_end()

    def on_epoch_end(self) -> None:
        self._first += self._moves_on

"""A pretrained model with a text tower as an encoder, without any training."""

import dataclasses
import functools
import os
import threading
from collections.abc import Callable

from rcdh_keras import devices
from rcdh_keras.backbones import records
from rcdh_keras.backbones.litert import converted_towers, lite_network
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.backbones.records import Record, family_in, is_hub_name, record_of
from rcdh_keras.codes import packed
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding.conventions import BILINEAR
from rcdh_keras.encoding.encoder import Encoder, Rows, Runtime
from rcdh_keras.errors import InputError

_BITS = 64


def is_pretrained(address: str) -> bool:
    """A mistyped path such as `runs/first` must not be asked for on the hub."""
    if os.path.exists(address):
        return os.path.isdir(address) and family_in(address) is not None
    return bool(records.named(address)) or (is_hub_name(address) and "siglip" in address.lower())


def open_address(address: str) -> Encoder | None:
    return of_name(address) if is_pretrained(address) else None


def of_name(address: str, int8: bool | None = None) -> Encoder:
    """`int8` is as for `Pretrained`. All forms have one id."""
    record = record_of(address)
    if not (record and record.tower and record.tokenizing):
        raise InputError(
            f"{address} is a backbone without a text tower, so it needs training. Run "
            f"`rcdh train DATA --backbone {address}`, or give siglip2_base."
        )
    source, width, pinned = record.source, record.tower.width, record.pinned()
    on_the_hub = f"{source.repository}@{source.revision}"
    location = record.name if record in records.RECORDS else source.copy or on_the_hub

    def encoder(record: Record, earlier: Encoder | None) -> Encoder:
        return Encoder(
            runtime=Pretrained(record, location, int8),
            id=converted_towers.fingerprint(record),
            bits=min(width, _BITS),
            location=location,
            text_width=width,
            is_trained=False,
            _earlier_form=earlier,
        )

    # Earlier releases always resized bilinearly, and their indexes go on so.
    bilinear = dataclasses.replace(pinned, decoder_version=BILINEAR)
    return encoder(pinned, None if bilinear == pinned else encoder(bilinear, None))


class Pretrained(Runtime):
    """Its code is the first signs of `image_vector`. Each tower loads when it is first needed.

    Args:
        int8: By default, the image tower takes the form that is faster on this CPU, and the text
            tower int8.
    """

    def __init__(self, record: Record, location: str, int8: bool | None) -> None:
        self._record, self._location, self._int8 = record, location, int8
        self._loading = threading.Lock()

    def run(self, signature: str, rows: Rows) -> Arrays:
        with self._loading:
            tower = self._image_tower
        found = tower(list(rows))
        u = found["image_vector"][:, :_BITS]
        return packed({"code": u, "query_code": u} | found)

    def text_tower(self) -> TextEncoder:
        return converted_towers.text_encoder(self._record, self._int8 is not False)

    def opener(self) -> Callable[[], Encoder]:
        """In this CPU's form, since each worker would choose its own."""
        return functools.partial(of_name, self._location, self._in_int8())

    @functools.cached_property
    def _image_tower(self) -> Callable[[list[bytes]], Arrays]:
        decoding = self._record.image_size, self._record.decoder_version
        if devices.runs_on_keras():
            return _on_keras(self._record)
        if lite_network.is_wanted():
            file = converted_towers.image_file(self._record, self._in_int8())
            return lite_network.LiteBackbone(file, *decoding)
        from rcdh_keras.backbones.litert.tower_conversion import (
            traced_image_tower,  # Imports TensorFlow.
        )
        from rcdh_keras.models.tf_extractors import over_files

        return over_files(traced_image_tower(self._record, None), *decoding)

    def _in_int8(self) -> bool:
        if self._int8 is not None:
            return self._int8
        return not devices.runs_on_keras() and converted_towers.int8_is_faster(self._record)


def _on_keras(record: Record) -> Callable[[list[bytes]], Arrays]:
    from rcdh_keras.backbones.transformer import image_vector
    from rcdh_keras.backbones.transformer_weights import with_weights
    from rcdh_keras.models.runner import Runner

    tower = with_weights(record, "imagenet", record.image_size)
    network = Runner(lambda pixels: {"image_vector": image_vector(tower(pixels))}, tower, tower)
    return network.over_files(record.image_size, record.decoder_version)

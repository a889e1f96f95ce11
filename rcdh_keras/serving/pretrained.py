"""A pretrained model with a text tower as an encoder, without any training."""

import copy
import dataclasses
import functools
import os
import threading
from collections.abc import Callable

from rcdh_keras.backbones import records
from rcdh_keras.backbones.litert import converted_towers, lite_network
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.backbones.record_lookup import family_in, is_hub_name, record_of
from rcdh_keras.codes import packed
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding.decoders import BILINEAR
from rcdh_keras.errors import InputError
from rcdh_keras.models.encoder import Encoder

_BITS = 64


def is_pretrained(address: str) -> bool:
    """A mistyped path such as `runs/first` must not be asked for on the hub."""
    if os.path.exists(address):
        return os.path.isdir(address) and family_in(address) is not None
    return bool(records.named(address)) or (is_hub_name(address) and "siglip" in address.lower())


class PretrainedEncoder(Encoder):
    """Its code is the first signs of `image_vector`. Each tower loads when it is first needed.

    Args:
        int8: By default, the image tower takes the form that is faster on this CPU, and the text
            tower int8. All forms have one id.
    """

    is_trained = False

    def __init__(self, address: str, int8: bool | None = None) -> None:
        record = record_of(address)
        if not (record and record.tower and record.tokenizing):
            raise InputError(
                f"{address} is a backbone without a text tower, so it needs training. Run "
                f"`rcdh train DATA --backbone {address}`, or give siglip2_base."
            )
        self._record, self._tokenizing, self._int8 = record.pinned(), record.tokenizing, int8
        self.id = converted_towers.fingerprint(self._record)
        self.text_width = record.tower.width
        self.bits = min(self.text_width, _BITS)
        self._loading = threading.Lock()
        source = record.source
        on_the_hub = f"{source.repository}@{source.revision}"
        self.location = record.name if record in records.RECORDS else source.copy or on_the_hub

    def as_recorded(self, id: str) -> Encoder:
        """Earlier releases always resized bilinearly, and their indexes go on so."""
        earlier = copy.copy(self)
        earlier._record = dataclasses.replace(self._record, decoder_version=BILINEAR)
        earlier.id = converted_towers.fingerprint(earlier._record)
        vars(earlier).pop("_image_tower", None)
        return earlier if earlier.id == id != self.id else self

    def run(self, files: list[bytes]) -> Arrays:
        with self._loading:
            tower = self._image_tower
        found = tower(files)
        u = found["image_vector"][:, : self.bits]
        return packed({"code": u, "query_code": u} | found)

    @functools.cached_property
    def _image_tower(self) -> Callable[[list[bytes]], Arrays]:
        decoding = self._record.image_size, self._record.decoder_version
        if lite_network.is_wanted():
            file = converted_towers.image_file(self._record, self.in_int8())
            return lite_network.LiteBackbone(file, *decoding)
        from rcdh_keras.backbones.litert.tower_conversion import (
            traced_image_tower,  # Imports TensorFlow.
        )
        from rcdh_keras.models.extraction import over_files

        return over_files(traced_image_tower(self._record, None), *decoding)

    def _open_text_tower(self) -> TextEncoder:
        files = converted_towers.text_files(self._record, self._int8 is not False)
        return TextEncoder.on_litert(self._tokenizing, files)

    def in_int8(self) -> bool:
        return converted_towers.int8_is_faster(self._record) if self._int8 is None else self._int8

"""What the encoders that run an export have in common."""

import functools
import json
import os
from pathlib import Path
from typing import Any

from rcdh_keras import storage
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.backbones.records import Tokenizing
from rcdh_keras.data.collection import positional_names
from rcdh_keras.errors import InputError
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.roles import Roles
from rcdh_keras.serving import versions


class ExportEncoder(Encoder):
    def _describe(self, info: dict[str, Any]) -> None:
        """Take the attributes from what an export says about itself."""
        info = versions.upgraded(info)
        self.id, self.bits, self.label_names = info["encoder_id"], info["bits"], info["label_names"]
        self.vector_width, self._vector_lengths = info["vector_width"], info["vector_lengths"]
        self.asymmetric, self.relevance = info["asymmetric"], info["relevance"]
        self.tag_completeness = info["tag_completeness"]
        self.patch_grid = info["patch_grid"]
        if text := info["text"]:
            self.text_width, self._tokenizing = text["width"], Tokenizing(**text["tokenizing"])
            self._text_checksums = text.get("files", {})
        if self.relevance:
            self.label_names = self.label_names or positional_names(info["num_labels"])

    @functools.cached_property
    def roles(self) -> Roles | None:  # type: ignore[override]
        if not (self.location and os.path.isfile(file := Path(self.location, versions.ROLES_FILE))):
            return None
        try:
            return Roles.from_config(json.loads(file.read_bytes()))
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{file} is damaged. Export it again.") from None

    def _open_text_tower(self) -> TextEncoder:
        """From the files of an export on this machine."""
        files = {name: Path(self.location, "assets.extra", name) for name in self._text_checksums}
        for name, file in files.items():
            if not file.is_file() or storage.checksum(file) != self._text_checksums[name]:
                raise InputError(f"{file} is damaged or missing. Export it again.")
        return TextEncoder.on_litert(self._tokenizing, files)

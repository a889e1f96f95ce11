"""What the encoders that run an export have in common."""

from typing import Any

from rcdh_keras.data.collection import positional_names
from rcdh_keras.models.encoder import Encoder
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
        if self.predicts_labels:
            self.label_names = self.label_names or positional_names(info["num_labels"])

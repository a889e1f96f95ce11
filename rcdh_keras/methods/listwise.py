from typing import Any

import keras

from rcdh_keras.losses import ListwiseLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.parts.settings import by_bits
from rcdh_keras.methods.registry import register


@register("listwise", tables=["main"])
class Listwise(HeadMethod):
    """`ListwiseLoss`, a label classifier on the hidden layer, and a tanh that sharpens.

    With `dual`, stored photos have a head of their own.
    """

    class Settings(HeadMethod.Settings):
        epochs: int = 40
        learning_rate: float = 5e-3
        relevance: str = "overlap"
        temperature: float = by_bits(lambda bits: 10 * (bits / 64) ** 0.25)
        focus: float = 5
        label_weight: float = 2
        quantization_weight: float = by_bits(lambda bits: 0.1 / bits)
        dropout: float = 0.15
        first_sharpness: float = 1
        last_sharpness: float = 4
        equal_length: bool = False
        dual: bool = False
        stored_dropout: float = 0.1
        stored_hidden_dropout: float = 0

        def for_data(self, photos: int, labels: int) -> dict[str, Any]:
            # The top 100 is a large share of a small gallery, so more than the best matches count.
            focus = min(self.focus, max(photos / 1800, 2))
            return super().for_data(photos, labels) | {"focus": focus}

        def unread(self) -> set[str]:
            second_head = {"stored_dropout", "stored_hidden_dropout"}
            return super().unread() | (set() if self.dual else second_head)

    settings: Settings
    main = "listwise"

    def main_loss(self) -> ListwiseLoss:
        return ListwiseLoss(self.settings.temperature, self.settings.relevance, self.settings.focus)

    def make_heads(self) -> list[keras.Layer]:
        settings, heads = self.settings, super().make_heads()
        if settings.dual:
            heads.append(self.hash_head(settings.stored_dropout, settings.stored_hidden_dropout))
        return heads


@register("listwise-dual", tables=["main"])
class ListwiseDual(Listwise):
    """Asymmetric listwise hashing: one head for queries, and one for stored photos.

    The query head is held back so that it generalises; the stored head may fit its photos closely.
    """

    class Settings(Listwise.Settings):
        dual: bool = True
        label_weight: float = 3
        temperature: float = by_bits(lambda bits: 8 * (bits / 64) ** 0.25)
        hidden_units: int = 512
        dropout: float = 0.3
        hidden_dropout: float = 0.3
        weight_decay: float = 0.3

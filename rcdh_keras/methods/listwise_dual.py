from rcdh_keras.methods.listwise import Listwise
from rcdh_keras.methods.parts.settings import by_bits
from rcdh_keras.methods.registry import register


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

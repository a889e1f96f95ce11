"""The tables of `rcdh benchmark`, as constants."""

from rcdh_keras.experiments import baselines, protocols, rows

BASELINES = {name: baselines.find(name) for name in baselines.NAMES}
PROTOCOLS = {name: protocols.named(name)._asdict() for name in protocols.NAMES}


def __getattr__(name: str) -> object:
    """These ask the methods, which loads TensorFlow."""
    if name == "TABLES":
        return {table: (rows.rows_of(table), bits) for table, bits in rows.LENGTHS.items()}
    if name == "SWEPT":
        return tuple(setting for _, setting in rows.swept())
    raise AttributeError(name)

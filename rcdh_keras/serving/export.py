"""`rk.export`. It is apart from its work, so that any back end can import it."""

import os
from pathlib import Path

import keras

from rcdh_keras.backend import require_tensorflow
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding.conventions import Size


def export(
    model: keras.Model,
    base_path: str | os.PathLike[str],
    int8: Collection | None = None,
    *,
    pixel_range: tuple[float, float] | None = None,
    image_size: Size | None = None,
) -> Path:
    """Write the encoder as the next numbered version under `base_path`, and return its path.

    The version is loaded back and compared with the model before it appears, in one rename.

    Args:
        model: A trained `HashingModel`, or any built Keras model from images or vectors to relaxed
            codes. Its export needs neither this package nor your own code.
        base_path: The folder that holds the versions.
        int8: Photos like those to be encoded. If given, the LiteRT backbone computes in int8, of
            the kind that keeps the codes of a sample of them. That is a faster encoder with its
            own id. It is refused if every kind changes over a tenth of the bits.
        pixel_range: The values of black and white in the images that the model was trained on,
            such as `(0, 1)`. Needed only if the model does not scale them from 0 to 255 itself.
        image_size: Pixels a side, or `(height, width)`. Needed only if the model takes any size.
    """
    require_tensorflow("An export")
    from rcdh_keras.serving import tf_export

    return tf_export.write(model, Path(base_path), int8, pixel_range, image_size)

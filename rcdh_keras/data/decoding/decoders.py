"""The versions of the decoder. A model keeps the one that it was trained with."""

# Add one when a file's pixels would change.
# 2 scales deep PNGs by the bits that they use, and turns photos by XMP too.
DECODER_VERSION = 2
# As 2, but it resizes bilinearly, as SigLIP's own processor does.
BILINEAR = 3


def least_jpeg_side(size: int, version: int) -> int:
    """A large JPEG is reduced while it is decoded, but its shorter side keeps this many pixels."""
    return 2 * size if version == BILINEAR else size


# A longer side is shrunk before a short one is enlarged, or a thin strip would take gigabytes.
STRIP_LENGTH = 8192

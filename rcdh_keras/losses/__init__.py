"""Stateless losses. Each is called as `loss(labels, predictions)` and has one value a sample.

Those that take labels also take `label_weights`, as `PhotoLoss` describes.
`__init__.pyi` lists them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

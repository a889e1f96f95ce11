"""The hashing methods, one class in one file each, and the base classes for your own.

`__init__.pyi` lists the public names. Listing the methods does not load TensorFlow.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

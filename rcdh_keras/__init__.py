"""Multi-label image search by deep hashing, for Keras 3.

`__init__.pyi` lists the public names. Each is imported on first use, so that searching and scoring
load no back end.
"""

import lazy_loader

from rcdh_keras import _registration, cores

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

cores.tell_other_libraries()
_registration.register_when_keras_loads()

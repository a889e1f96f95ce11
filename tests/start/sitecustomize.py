"""Every Python that the tests start runs this first, since its folder is on PYTHONPATH.

Searching TensorFlow's objects for cycles takes a third of a short process's time.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)

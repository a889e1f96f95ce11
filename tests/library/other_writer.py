"""A second process that writes to a library: `other_writer INDEX`, with a call on each line."""

import json
import sys
import warnings

import rcdh_keras as rk

warnings.simplefilter("ignore")
library = rk.Library(sys.argv[1])
for method, *arguments in map(json.loads, sys.stdin):
    getattr(library, method)(*arguments)
    print("done", flush=True)

"""How many of SigLIP 2's bits stay the same in 16 bits, on this device: `precision PHOTOS`."""

import sys
from unittest import mock

import numpy as np

import rcdh_keras as rk
from rcdh_keras import devices

PHOTOS = 64


def codes(photos, precision):
    with mock.patch.multiple(devices, precision=lambda: precision, runs_on_keras=lambda: True):
        return np.unpackbits(rk.open_encoder("siglip2_base").encode(photos).code)


if __name__ == "__main__":
    photos = rk.data.load(sys.argv[1]).subset(slice(PHOTOS))
    exact = codes(photos, "off")
    for precision in ("bfloat16", "float16"):
        print(f"{precision}: {np.mean(codes(photos, precision) == exact):.2%}", flush=True)

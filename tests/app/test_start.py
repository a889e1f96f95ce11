"""What the service does before it says that it is ready."""

import pytest

import rcdh_keras as rk
from tests import samples

NO_NEW_KERNELS = """if True:
    import sys, numba.extending, rcdh_keras as rk
    from fastapi.testclient import TestClient
    from rcdh_keras.app.api import create_app

    def kernels():
        modules = [module for name, module in [*sys.modules.items()] if "keras.search" in name]
        found = (one for module in modules for one in vars(module).values())
        jitted = filter(numba.extending.is_jitted, found)
        return {(one, kind) for one in jitted for kind in one.signatures}

    client = TestClient(create_app(rk.open_index(sys.argv[1]), writable=True))
    ready = kernels()
    for number in range(60):
        options = {"id": "001.jpg", "look": number % 3 / 2, "label": ["red"][: number % 2]}
        assert client.get("/search", params=options).status_code == 200
        if number % 20 == 0:
            assert client.put("/photo/labels?id=002.jpg", json=[str(number)]).status_code == 200
    assert client.get("/search?id=001.jpg&word=red").status_code == 200
    print(bool(ready), kernels() - ready)
"""


@pytest.mark.slow
def test_no_request_waits_for_a_kernel(label_encoder, photos, tmp_path):
    rk.Library(tmp_path, label_encoder).add(photos)
    assert samples.python("-c", NO_NEW_KERNELS, tmp_path).stdout == "True set()\n"

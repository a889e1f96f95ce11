"""Checks every method on the GPU against the CPU, and times training and indexing there.

Usage: KERAS_BACKEND=jax python -m benchmarks.gpu [--small]

It needs no TensorFlow, network or data: the weights and the photos are made up. The peer needs
PyTorch and transformers. `--small` takes a tiny network and few photos, to try it on a CPU.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image

import rcdh_keras as rk
from benchmarks.measuring import random_labels
from rcdh_keras import cores, devices
from tests.backbones.hub_copies import write_siglip

SMALL = "--small" in sys.argv
TOWER = {} if SMALL else dict(width=768, heads=12, blocks=12, hidden=3072, patch=16, side=14)  # noqa: C408
PHOTOS, BATCH, STEPS = (200, 8, 3) if SMALL else (100_000, 128, 20)
TOLERANCES = {"float32": 0.01, "mixed_float16": 0.02, "mixed_bfloat16": 0.05}  # TF32 is coarse too.
LABELS, COMPARED = 38, 32
ON_THE_CPU = {devices.VISIBLE: "-1", "JAX_PLATFORMS": "cpu"}


def apart(job: str, *arguments: object, **environment: str) -> dict:
    """In a process of its own, which leaves the GPU's memory to the others."""
    sharing = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "TF_FORCE_GPU_ALLOW_GROWTH": "true"}
    command = [sys.executable, "-m", "benchmarks.gpu", job, *map(str, arguments), *sys.argv[1:]]
    done = subprocess.run(command, env=os.environ | sharing | environment, capture_output=True)
    if done.returncode:
        sys.exit(f"{job} failed:\n{done.stderr.decode()[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def method_losses(policy: str, names: str) -> dict:
    """After ten steps from the same weights, without dropout."""
    import keras

    from rcdh_keras.backbones.layer_tree import nested_layers

    labels, found = random_labels(640, LABELS, 0).astype(np.float32), {}
    for name in names.split(","):
        random = np.random.default_rng(0)
        vectors = np.float32(labels @ random.normal(size=(LABELS, 96)))
        quick = {"code_steps": 10} if name == "label-first" else {}
        model = rk.HashingModel(None, 32, LABELS, name, dtype=policy, **quick)
        if model.scheme.closed_form:  # NumPy fits those.
            continue
        model.build(vectors.shape)
        for weight in (one for one in model.trainable_weights if len(one.shape) == 2):
            weight.assign(random.normal(0, weight.shape[0] ** -0.5, weight.shape))
        for layer in nested_layers(model):
            if isinstance(layer, keras.layers.Dropout):
                layer.rate = 0
        # Loss scaling would begin so high that it skips the first steps.
        model.compile(keras.optimizers.LossScaleOptimizer(keras.optimizers.Adam(1e-3), 64.0))
        found[name] = model.fit(vectors, labels, 64, shuffle=False, verbose=0).history["loss"][0]
    return found


def check_methods() -> bool:
    names = ["c-rcdh", "label-first", "pca-itq"] if SMALL else list(rk.methods.names())
    shares = max(cores.count() // 4, 1)
    parts = [",".join(names[at::shares]) for at in range(shares)]
    forms = [("float32", ON_THE_CPU), *((policy, {}) for policy in TOLERANCES)]
    with ThreadPoolExecutor(cores.count()) as pool:
        jobs = [
            [pool.submit(apart, "method_losses", policy, part, **where) for part in parts]
            for policy, where in forms
        ]
    exact, *others = ({n: x for job in own for n, x in job.result().items()} for own in jobs)
    sound = True
    for (policy, most), found in zip(TOLERANCES.items(), others, strict=True):
        errors = {name: np.nan_to_num(abs(found[name] / exact[name] - 1), nan=1) for name in exact}
        worst, failed = max(errors, key=errors.get), [n for n in errors if errors[n] > most]
        print(
            f"{policy}: the losses of {len(errors)} methods differ from the CPU's by up to "
            f"{errors[worst]:.2%} ({worst}).{f' Too far: {failed}' if failed else ''}"
        )
        sound &= not failed
    return sound


def training(policy: str, weights: str) -> dict:
    """All of a ViT-B under the paper's losses, from uint8 arrays on the host; then its head."""
    import keras

    def seconds_a_step(model: keras.Model, inputs: np.ndarray) -> float:
        model.compile(keras.optimizers.AdamW(1e-4))
        model.fit(inputs[:BATCH], labels[:BATCH], BATCH, verbose=0)
        began = time.perf_counter()
        model.fit(inputs, labels, BATCH, verbose=0)
        return (time.perf_counter() - began) / STEPS

    keras.config.set_dtype_policy(policy)
    random, labels = np.random.default_rng(0), random_labels(BATCH * STEPS, LABELS, 0)
    model = rk.HashingModel(rk.backbone(weights), 64, LABELS)
    model.unfreeze(rate=1)
    images = random.integers(0, 256, (len(labels), *[model.image_size] * 2, 3), np.uint8)
    features = random.standard_normal((len(labels), model.feature_width), np.float32)
    head = rk.HashingModel(None, 64, LABELS)
    return {"step": seconds_a_step(model, images), "head": seconds_a_step(head, features)}


def time_training(weights: Path) -> None:
    is_older = any(one.precision == "float16" for one in devices.seen_by_the_driver())
    policies = "float32", "mixed_float16" if is_older else "mixed_bfloat16"
    steps = {policy: apart("training", policy, weights) for policy in policies}
    for policy, seconds in steps.items():
        print(
            f"fit in {policy}: {BATCH / seconds['step']:,.0f} photos a second, "
            f"{steps['float32']['step'] / seconds['step']:.2f} times float32. The head with its "
            f"losses takes {seconds['head'] / seconds['step']:.1%} of a step."
        )


def write_photos(folder: Path) -> None:
    """JPEG files of 500 x 375 pixels. No two are alike, or the index would encode only one."""
    random = np.random.default_rng(0)
    coarse = Image.fromarray(random.integers(0, 256, (200, 200, 3), np.uint8))
    scene = np.asarray(coarse.resize((2000, 2000))) + random.normal(0, 8, (2000, 2000, 1))
    picture = Image.fromarray(scene.clip(0, 255).astype(np.uint8))

    def write(number: int) -> None:
        top, left = divmod(number * 23 % 1500**2, 1500)
        picture.crop((left, top, left + 500, top + 375)).save(folder / f"{number}.jpg", quality=85)

    folder.mkdir()
    cores.on_all(write, range(PHOTOS))


def peer(weights: str, folder: str) -> dict:
    """transformers in bfloat16 behind a `DataLoader`. It only encodes, and writes no index."""
    import torch
    from transformers import SiglipVisionModel

    device = "cuda" if torch.cuda.is_available() else "cpu"
    model = SiglipVisionModel.from_pretrained(weights).to(device, torch.bfloat16).eval()
    size = (model.config.image_size,) * 2

    def decoded(files: list[Path]) -> torch.Tensor:
        images = (Image.open(file).convert("RGB") for file in files)
        return torch.from_numpy(np.stack([x.resize(size, Image.BILINEAR) for x in images]))

    files, options = list(Path(folder).iterdir()), {"pin_memory": device == "cuda"}
    loader = torch.utils.data.DataLoader(
        files, 256, num_workers=cores.count(), collate_fn=decoded, **options
    )
    with torch.inference_mode():
        pixels = (x.to(device, non_blocking=True).permute(0, 3, 1, 2) / 127.5 - 1 for x in loader)
        vectors = torch.cat([model(x.bfloat16()).pooler_output for x in pixels]).cpu()
    return {"photos": len(vectors)}


def codes(weights: str, folder: str) -> dict:
    files = [Path(folder, f"{number}.jpg").read_bytes() for number in range(COMPARED)]
    return {"code": rk.open_encoder(weights).run(files)["code"].tolist()}


def time_indexing(weights: Path, folder: Path) -> None:
    """Whole processes, with their start. Ours has an empty cache."""
    write_photos(photos := folder / "photos")
    command = [sys.executable, "-m", "rcdh_keras", "index", weights, photos, "--out", folder / "i"]
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(f"rcdh index: {PHOTOS / (time.perf_counter() - began):,.0f} photos a second.")
    if find_spec("torch") and find_spec("transformers"):
        began, count = time.perf_counter(), apart("peer", weights, photos)["photos"]
        print(f"transformers: {count / (time.perf_counter() - began):,.0f} photos a second.")
    else:
        print("The peer was not run, since it needs PyTorch and transformers.")
    entries = rk.open_index(folder / "i").get([f"{number}.jpg" for number in range(COMPARED)])
    stored = [entry.code for entry in entries]
    exact = np.uint8(apart("codes", weights, photos, **ON_THE_CPU)["code"])
    print(f"{1 - np.unpackbits(exact ^ np.stack(stored)).mean():.1%} of the bits equal the CPU's.")


def main() -> None:
    cards = [one.name for one in devices.seen_by_the_driver()]
    if not (cards or SMALL):
        sys.exit("The driver shows no GPU. Give --small to try this on the CPU.")
    print(f"{devices.backend_name()} on {cards[0] if cards else 'the CPU'}, {cores.count()} cores")
    began, is_sound = time.perf_counter(), check_methods()
    with tempfile.TemporaryDirectory() as name:
        os.environ["RCDH_CACHE"] = f"{name}/cache"
        time_training(weights := write_siglip(Path(name, "siglip"), **TOWER))
        time_indexing(weights, Path(name))
    print(f"{time.perf_counter() - began:.0f} s in all.")
    sys.exit(not is_sound)


JOBS = {job.__name__: job for job in (method_losses, training, peer, codes)}
if __name__ == "__main__" and sys.argv[1:] and sys.argv[1] in JOBS:
    print(json.dumps(JOBS[sys.argv[1]](*(one for one in sys.argv[2:] if one != "--small"))))
elif __name__ == "__main__":
    main()

"""The peak memory of whole commands: `memory DATA OUT BACKBONE...`. `demo` counts as a backbone.

Each command runs in a new process with an empty cache, so none gains from another's work.
"""

import os
import subprocess
import sys
from pathlib import Path

STOCK_CONVERTER = """
import tensorflow as tf, rcdh_keras as rk
tf.lite.TFLiteConverter.from_keras_model(rk.backbone("dinov2_small")).convert()
"""


def measure(title, cache, *arguments):
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"RCDH_CACHE": str(cache)}
    process = subprocess.Popen(command, env=environment, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{title} failed.")
    print(f"| {title} | {usage.ru_maxrss * 1024 / 1e9:.2f} |", flush=True)


def main(data, out, *backbones):
    print("| Command | Peak GB |")
    measure("`import tensorflow`", out, "-c", "import tensorflow, keras")
    measure("The stock LiteRT converter on DINOv2-small", out, "-c", STOCK_CONVERTER)
    for name in backbones:
        folder = Path(out, Path(name).name)
        run, export = folder / "run", folder / "export"
        commands = {
            "train": [data, "--backbone", name, "--method", "label-first", "--out", run],
            "export": [run, "--to", export],
            "index": [export, data, "--out", folder / "index"],
        }
        for command, rest in ({"demo": ["--out", run]} if name == "demo" else commands).items():
            cache = folder / f"{command}-cache"
            measure(f"`rcdh {command}`, {name}", cache, "-m", "rcdh_keras", command, *rest)


if __name__ == "__main__":
    main(*sys.argv[1:])

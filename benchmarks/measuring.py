"""What the benchmarks share. Run them from the checkout: `python -m benchmarks.NAME`."""

import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np


def side_by_side(rounds: int, **contenders: Callable[[], object]) -> dict[str, float]:
    """Each contender's median seconds. They take turns, after one round to warm up."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            began = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - began)
            time.sleep(0.02)  # Lets OpenMP's threads stop spinning.
    return {name: statistics.median(taken[1:]) for name, taken in seconds.items()}


def peak_megabytes() -> float:
    """This process's peak resident memory, mapped files included."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e6


def in_new_process(module: str, *arguments: object) -> None:
    subprocess.run([sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)], check=True)


def random_labels(count: int, width: int, seed: int) -> np.ndarray:
    """About four labels a photo, a few of them common and most rare."""
    shares = 1 / np.arange(2, width + 2)
    draws = np.random.default_rng(seed).random((count, width), np.float32)
    return (draws < 4 * shares / shares.sum()).astype(np.uint8)


def trained_like_codes(count: int, bits: int, seed: int) -> np.ndarray:
    """Noisy signs of sums of label centres: clustered and often tied, as trained codes are."""
    centres = np.random.default_rng(bits).standard_normal((38, bits), np.float32)
    random, parts = np.random.default_rng(seed), []
    for start in range(0, count, 100_000):
        labels = random_labels(min(count - start, 100_000), 38, random.integers(2**31))
        u = labels @ centres + 0.5 * random.standard_normal((len(labels), bits), np.float32)
        parts.append(np.packbits(u > 0, axis=1))
    return np.concatenate(parts)

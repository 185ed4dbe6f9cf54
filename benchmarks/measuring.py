"""Stopwatches, a memory gauge, intervals and a description of the machine."""

import math
import os
import platform
import re
import threading
import time
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path

import numba
import numpy as np
import torch

from mtcpd_torch.kernels.numba import in_threads, passes


def timed(work, device="cpu"):
    """The result of `work()` and its seconds, with the device synchronised."""
    synchronize = torch.get_device_module(device).synchronize
    synchronize()
    start = time.perf_counter()
    result = work()
    synchronize()
    return result, time.perf_counter() - start


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@contextmanager
def peak_memory(device):
    """Yield a list that ends up holding the extra MB that the block needed."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before, result = torch.cuda.memory_allocated(), []
        yield result
        result.append((torch.cuda.max_memory_allocated() - before) / 1e6)
        return
    if not Path("/proc/self/statm").exists():
        yield [math.nan]
        return
    before, result, finished = _resident(), [0.0], threading.Event()

    def watch():
        while not finished.wait(0.02):
            result[0] = max(result[0], (_resident() - before) / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield result
    finally:
        finished.set()
        watcher.join()


@numba.njit(nogil=True)
def _two_passes(x, repeats):
    like = np.empty(0, np.float32)
    matrix = passes.to_planes(x, like)
    left, left_out = passes.vectors(2, matrix.shape[1], like)
    right, right_out = passes.vectors(2, x.shape[1], like)
    left += 1
    right += 1
    for _ in range(repeats):
        passes.contract_columns(matrix, right, left_out)
        passes.contract_rows(matrix, left, right_out)
    return left_out[0, 0] + right_out[0, 0]


def floor(rows, columns):
    """The seconds per sweep of nothing but two passes over a cached slice, on all threads."""
    x, count = np.ones((rows, columns), np.complex64), 4 * torch.get_num_threads()
    repeats = max(2**27 // x.size, 1)
    _two_passes(x, 1)
    return timed(lambda: in_threads(lambda _: _two_passes(x, repeats), count))[1] / (
        count * repeats
    )


def with_interval(random, errors, energies, digits=1):
    """The NMSE in dB of all samples together, with its 95% bootstrap interval."""
    draws = random.integers(len(errors), size=(1000, len(errors)))
    low, high = 10 * np.log10(
        np.quantile(errors[draws].sum(1) / energies[draws].sum(1), (0.025, 0.975))
    )
    return (
        f"{10 * np.log10(errors.sum() / energies.sum()):.{digits}f} ± {(high - low) / 2:.{digits}f}"
    )


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ("mtcpd-torch", "torch", "numpy", "numba", "triton", "tensorly")
    found = (f"{name} {d.version}" for name in packages for d in metadata.distributions(name=name))
    return {
        "cpu": f"{model[1] if model else platform.processor()}, {os.cpu_count()} logical cores",
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else "none",
        "versions": ", ".join([f"python {platform.python_version()}", *dict.fromkeys(found)]),
    }

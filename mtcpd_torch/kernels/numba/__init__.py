"""The fused CPU back end: each thread takes one slice at a time and keeps it in its cache."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import Components, sweeps_on_gram
from mtcpd_torch.kernels.numba.als import extract_slice
from mtcpd_torch.kernels.numba.building import build
from mtcpd_torch.numerics.threads import side_by_side, started
from mtcpd_torch.paper.tensorization import Modes

__all__ = ["extract", "started"]

DEVICES = ("cpu",)


def in_threads(work: Callable[[int], None], count: int) -> None:
    """Call `work(0)` to `work(count - 1)` on `torch.get_num_threads()` threads.

    The compiled functions release the GIL. Numba's own thread pools are not used: depending on
    the platform they abort after a fork or under concurrent calls, or reset torch's thread count.
    """
    threads = min(torch.get_num_threads(), count)
    calls = (
        map(work, range(count)) if threads < 2 else side_by_side(work, range(count), threads, count)
    )
    for _ in calls:
        pass


def extract(x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
    """See `Kernel.extract`."""
    build("paper")
    found = Components.blank(x, count)
    slices = x.contiguous().flatten(1, 2).numpy()
    spectra = torch.fft.fftn(x, dim=(1, 2, 3)).contiguous().flatten(1, 2).numpy()
    outputs = [part.numpy() for part in found]
    sides = (modes[0] + modes[1], modes[2])
    levels = [np.array([side, np.cumprod(side[::-1])[::-1]]) for side in sides]
    roots = [np.exp(2j * np.pi * np.arange(n) / n).astype(slices.dtype) for n in x.shape[1:]]
    settings = (*levels, *roots, sweeps_on_gram(modes), int(max_iter), float(tol))

    def work(b: int) -> None:
        extract_slice(slices[b], spectra[b], *settings, *(output[b] for output in outputs))

    in_threads(work, len(x))
    return found

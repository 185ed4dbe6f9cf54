"""The entry points of the compiled core of `auto` and `steering`. Threads share out the samples."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.kernels.clusters import Clusters, FilteredClusters, Shrinkage
from mtcpd_torch.kernels.numba import clusters, in_threads, matrices, over_time
from mtcpd_torch.kernels.numba.pursuit import products, rounds, synthesis
from mtcpd_torch.kernels.pursuit import Array, DelaySpectra, Weights

_CACHE_BYTES = 2**20


def _in_pieces(work: Callable[[int, int], None], count: int) -> None:
    """Call `work(first, end)` on ranges of `count` samples, a few for each thread."""
    threads = torch.get_num_threads()
    if min(threads, count) < 2:
        return work(0, count)
    pieces = min(4 * threads, count)
    return in_threads(lambda i: work(i * count // pieces, (i + 1) * count // pieces), pieces)


def _sliced(kernel: Callable[..., None], *arguments: Any) -> None:
    """Call `kernel` on pieces of its arguments. Their arrays have the samples first."""

    def work(first: int, end: int) -> None:
        kernel(*(x[first:end] if isinstance(x, np.ndarray) else x for x in arguments))

    _in_pieces(work, len(arguments[0]))


def _dense(x: Tensor) -> Array:
    return np.ascontiguousarray(x.numpy(force=True))


def _parts(x: Array) -> Array:
    """The real view `[..., parts]` of a contiguous array."""
    return x.view(x.real.dtype).reshape(*x.shape, 1 + (x.dtype.kind == "c"))


@lru_cache(maxsize=32)
def _one_tap_later(slots: int, taps: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(np.exp(2j * np.pi / taps * np.arange(slots))).to(dtype)


def pursue(x: Tensor, spectra: DelaySpectra, weights: Weights, *others: Any) -> None:
    """Search each sample of the weighted data `x[B, T N M, slots]`; see `rounds.pursue`.

    Its `spectra` are filled in here, for a few samples at a time, which stay in the cache.
    """
    (count, rows, slots), taps = x.shape, spectra.centring.shape[1]
    step = max(_CACHE_BYTES // (rows * taps * x.element_size()), 1)
    turns = _one_tap_later(slots, taps, x.dtype)
    padded = 2 * slots < taps

    def work(first: int, end: int) -> None:
        # The FFT's own padding would allocate and clear a new array for each transform.
        buffer = x.new_zeros(min(step, end - first), rows, taps // 2) if padded else x
        for start in range(first, end, step):
            some = x[start : min(start + step, end)]
            if padded:
                whole = buffer[: len(some)]
                used = whole[..., :slots].copy_(some)
                even = _dense(torch.fft.ifft(whole, norm="forward"))
                used.mul_(turns)
                odd = _dense(torch.fft.ifft(whole, norm="forward"))
            else:
                even = _dense(torch.fft.ifft(some, norm="forward"))
                odd = _dense(torch.fft.ifft(some * turns, norm="forward"))
            rounds.pursue(start, spectra._replace(even=even, odd=odd), weights, *others)

    _in_pieces(work, count)


def gram(weights: Weights, places: Array, counts: Array, kinds: int) -> Tensor:
    """The Gram matrix `[B, G, kinds R, kinds R]` of the first `counts[B]` terms in `places`."""
    size, groups = kinds * places.shape[2], weights.spread.shape[2]
    out = np.zeros((len(places), weights.parts, groups * size, size), weights.precision.dtype)
    _in_pieces(
        lambda first, end: products.grams(first, end, weights, places, counts, out), len(out)
    )
    out = out.reshape(len(out), weights.parts, groups, size, size)
    if weights.parts == 1:
        return torch.from_numpy(out[:, 0])
    return torch.complex(*torch.from_numpy(out).unbind(1))


def channel(
    weights: Weights,
    places: Array,
    counts: Array,
    gains: Tensor,
    band: Array,
    shape: tuple[int, int],
) -> Tensor:
    """See `synthesis.channels`. The result is `[B, ports M, K]` for the `shape` (M, K)."""
    given = (places, counts, _dense(gains), band)
    out = np.empty((len(gains), gains.shape[2] * shape[0], shape[1]), given[2].dtype)
    parts = out.view(weights.ramps.dtype)
    _in_pieces(lambda first, end: synthesis.channels(first, end, weights, *given, parts), len(out))
    return torch.from_numpy(out)


def variance(
    weights: Weights, places: Array, counts: Array, root: Tensor, band: Array, subcarriers: int
) -> Tensor:
    """See `synthesis.variances`. The result is `[B, K]`."""
    given = (places, counts, _parts(_dense(root)), band)
    out = np.empty((len(root), subcarriers), weights.ramps.dtype)
    _in_pieces(lambda first, end: synthesis.variances(first, end, weights, *given, out), len(out))
    return torch.from_numpy(out)


def filter_clusters(
    weights: Weights, x: Clusters, rules: Shrinkage, kinds: int
) -> FilteredClusters:
    """See `clusters.filter_clusters`, for so many `kinds` of atoms."""
    (count, rank, _, ports), real = x.products.shape, x.y.dtype
    out = FilteredClusters(
        channel=np.empty_like(x.y),
        misfit=np.empty((count, x.y.shape[2] // 2), real),
        gains=np.zeros((count, rank, ports), x.products.dtype),
        variances=np.zeros((count, kinds), real),
        figures=np.zeros((4, count), real),
    )
    _in_pieces(
        lambda first, end: clusters.filter_clusters(first, end, weights, x, rules, out), count
    )
    return out


def scatter(x: Tensor, kept: Tensor | None) -> Tensor:
    """See `matrices.scatters`, for `x[B, ..., A, n]`. All columns count if `kept` is None."""
    data, (count, *_, size, columns) = _dense(x), x.shape
    out = np.empty((count, size, size), data.dtype)
    mask = np.ones((count, columns), bool)
    _sliced(
        matrices.scatters,
        data.reshape(count, -1, size, columns),
        mask if kept is None else _dense(kept),
        out,
    )
    return torch.from_numpy(out)


def posterior(
    gram: Tensor, ridge: Tensor, right: Tensor, rooted: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """As `numerics.linear.posterior`, without a gradient. Unless `rooted`, the root is empty."""
    grams = _dense(gram)
    rights = _dense(right)
    ridges = np.empty(gram.shape[:-1])
    ridges[:] = ridge.numpy()
    root = np.zeros((*ridges.shape, ridges.shape[2] * rooted), grams.dtype)
    diagonal = np.empty(ridges.shape, grams.real.dtype)
    mean = np.zeros(rights.shape, rights.dtype)
    arrays = _parts(grams), ridges, _parts(rights), _parts(root), diagonal, _parts(mean)
    count = ridges.shape[0] * ridges.shape[1]
    _sliced(matrices.posteriors, *[x.reshape(count, *x.shape[2:]) for x in arrays])
    return torch.from_numpy(root), torch.from_numpy(diagonal), torch.from_numpy(mean)


def solve_over_time(
    gram: Tensor, roots: Tensor, scaling: Tensor, right: Tensor, tolerance: Tensor, most: int
) -> Tensor:
    """See `over_time.conjugate_gradients`."""
    out = np.empty_like(_dense(right))
    given = map(_dense, (roots, scaling, right, tolerance.double()))
    _sliced(over_time.conjugate_gradients, _parts(_dense(gram)), *given, most, out)
    return torch.from_numpy(out)

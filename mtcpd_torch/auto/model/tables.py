"""A grid and its weights as the tables from which the compiled core reads inner products."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.panel import Panel
from mtcpd_torch.kernels import pursuit
from mtcpd_torch.kernels.pursuit import Array
from mtcpd_torch.numerics.delays import taylor

GRIDS = ((0, 0), (0, 1), (1, 0), (1, 1))
"""The shifts of the four DFT grids of beams."""

_ACCURACY = {torch.complex64: ((10, 19), (17, 21)), torch.complex128: ((16, 39), (22, 31))}
"""The terms of a Taylor series, and the taps of an interpolation. The first pair reaches each
precision within half a tap. The second, which is `wide` and serves the squint, leaves 1e-6 and
1e-10 within `pursuit.RADIUS`."""


def plain(x: Any, dtype: Any = float) -> Array:
    """A tensor or numbers as an array of the kind that the kernels were compiled for."""
    return np.ascontiguousarray(x.numpy(force=True) if isinstance(x, Tensor) else x, dtype)


def in_planes(x: Array, axis: int) -> Array:
    return np.ascontiguousarray(np.stack([x.real, x.imag], axis))


@cache
def interpolator(dtype: torch.dtype, wide: bool) -> Array:
    """The least-squares weights for a spectrum that is oversampled twice."""
    order, taps = _ACCURACY[dtype][wide]
    rates = np.pi / 2 * np.cos(np.pi * (np.arange(8 * taps) + 0.5) / (8 * taps))
    basis = np.exp(1j * rates[:, None] * (np.arange(taps) - taps // 2))
    return plain(np.linalg.lstsq(basis, taylor(rates, order).T, rcond=1e-15)[0].real.T)


@lru_cache(maxsize=16)
def beam_factors(panel: Panel) -> pursuit.DftGrids:
    """A line's DFT is split in two as well, as by Cooley and Tukey."""
    (slow, fast), antennas = panel.sizes, math.prod(panel.sizes)
    order = np.arange(antennas)
    if 1 in panel.sizes:
        slow = max(n for n in range(1, math.isqrt(antennas) + 1) if antennas % n == 0)
        fast, order = antennas // slow, order.reshape(-1, slow).T.ravel()

    def probes(rows: Array, columns: Array) -> Array:
        """Those entries of each grid's conjugate `Beams.responses`."""
        pairs = zip(*(np.unravel_index(x, panel.sizes) for x in (rows, columns)), strict=True)
        x, y = (np.ix_(*pair) for pair in pairs)
        grids = (panel.beams(grid).axes for grid in GRIDS)
        return np.stack([(a.numpy()[x] * b.numpy()[y]).conj() for a, b in grids])

    outer = probes(order[::fast], np.arange(0, antennas, fast)) * math.sqrt(antennas)
    inner = probes(order, np.arange(fast))
    return pursuit.DftGrids(in_planes(outer, 1), in_planes(inner, 1), order)


@per_grid
def in_taps(grid: Grid) -> Array:
    """The factors `[3]` from a place to the core's units."""
    return np.array([1, 1, 2 * grid.cells])


@lru_cache(maxsize=64)
def _phases(extent: int, size: int) -> Array:
    return np.exp(-1j * np.pi * (extent * np.arange(size) % (2 * size)) / size)


@per_grid
def centring(grid: Grid) -> tuple[Array, Array]:
    """The phases `[b, D]` that count from the middle of the pilots, and their extent `[b]`."""
    extents = [(p.last - p.first) // grid.kind.stride for p in grid.patterns]
    size = 2 * grid.cells // grid.kind.stride
    extents = extents[: 1 if grid.kind.regular else None]
    return np.stack([_phases(extent, size) for extent in extents]), np.array(extents)


@per_grid
def band(grid: Grid) -> Array:
    """The figures `[b, 4]` from which the core builds the tones on all subcarriers."""
    figures = grid.figures(lambda p: [p.middle, p.count**-0.5, math.pi / grid.cells, 0])
    figures[:, 3] = 2 * math.pi * grid.strides[:, 2].numpy()
    return figures


def point_spread(weights: Tensor, grid: Grid, parts: int, wide: bool = False) -> Array:
    """`Weights.spread` for `weights[b, C, G, P]`."""
    phases, extents = centring(grid)
    order = _ACCURACY[grid.dtype][wide][0]
    size, own = phases.shape[1], slice(len(extents))
    rates = 2 * np.pi / size * (grid.slots.numpy()[own] - extents[:, None] / 2)
    series = taylor(rates, order) / np.array([[[p.count]] for p in grid.patterns[own]])
    moments = torch.from_numpy(weights.numpy()[:, :, :, None] * series[:, None, None])
    table = torch.fft.ifft(grid.on_slots(moments, size), size, norm="forward").numpy()
    table = (table * phases[:, None, None, None]).swapaxes(3, 4)
    return plain(in_planes(table, 3)[:, :, :, :parts])


@per_grid
def _unweighted(grid: Grid) -> pursuit.Weights:
    """The tables for white noise on the pilots, which all samples share."""
    ramps = in_planes(grid.panel.ramps.numpy(), 0)
    return pursuit.Weights(
        spread=point_spread(grid.pilots[:, None], grid, 2 - grid.kind.regular),
        wrap=1.0 - 2 * (centring(grid)[1] % 2),
        strides=grid.strides.numpy() * in_taps(grid),
        precision=np.zeros((1, 0, 2, 1, 1), ramps.dtype),
        ramps=ramps,
        sizes=grid.panel.sizes,
        parts=2 - grid.kind.regular,
    )


def weight_tables(observation: Observation) -> pursuit.Weights:
    """What sets the inner product of two waves.

    It is real on even pilots with equal weights, if mirroring the array conjugates the precision.
    """
    grid, weights, precision = observation.grid, observation.weights, observation.precision
    first = grid if len(grid.patterns) == 1 else replace(grid, patterns=grid.patterns[:1]).reused()
    result = _unweighted(first)
    if len(grid.patterns) > 1 and not grid.kind.regular:
        wrap = 1.0 - 2 * (centring(grid)[1] % 2)
        strides = grid.strides.numpy() * in_taps(grid)
        result = result._replace(wrap=wrap, strides=strides)
    if weights is None:
        return result
    if precision is None:
        weights = weights.sum(1, keepdim=True)
    else:
        result = result._replace(precision=in_planes(precision.mT.numpy(force=True), 2))
    pilots = grid.pilots.numpy()[:1, None]
    shared = len(grid.patterns) == 1 or grid.kind.regular
    if not shared or weights.shape[1:3] != pilots.shape[1:3] or (weights.numpy() != pilots).any():
        return result._replace(spread=point_spread(weights, grid, 2), parts=2)
    matrices = result.precision
    mirrored = matrices[..., ::-1, ::-1] * np.array([1, -1], matrices.dtype)[:, None, None]
    return result if np.array_equal(matrices, mirrored) else result._replace(parts=2)

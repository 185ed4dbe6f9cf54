"""The heights of a `BeamTable`'s beams, formed in two steps; see `auto.model.subarrays`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels.numba.columns import neighbours
from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.lanes import (
    add_product,
    conjugate,
    filled,
    load,
    load_parts,
    load_row,
    load_single,
    multiply_add,
    spread,
    store_parts,
    store_row,
    width,
)
from mtcpd_torch.kernels.numba.matrices import block, rows_of, zeros
from mtcpd_torch.kernels.numba.pursuit import squint
from mtcpd_torch.kernels.numba.pursuit.peaks import form_beams, residual_at
from mtcpd_torch.kernels.numba.pursuit.spectrum import Sample, ToneSum
from mtcpd_torch.kernels.pursuit import BeamTable

_COLUMNS = 128
"""The delays that are worked on together, in the cache."""


class Residual(NamedTuple):
    """The residual's spectrum at L cells, and at the cells around them that squint reaches."""

    parities: tuple[Array, Array]  # [2, rows, n] each: at the cells' taps, and one tap later
    columns: Array  # [L]: where each cell is
    step: int  # the columns from a cell to the next
    margin: int  # the cells on each side


@helper
def _with_margins(taps: Array, margin: int) -> tuple[Array, Array]:
    """The rising `taps` with `margin` cells on each side of each, and the column that each gets."""
    out, n = np.empty(len(taps) * (2 * margin + 1)), 0
    columns = np.empty(len(taps), np.int64)
    for i in range(len(taps)):
        first = max(taps[i] - 2 * margin, out[n - 1] + 2) if i else taps[i] - 2 * margin
        for tap in range(int(first), int(taps[i]) + 2 * margin + 1, 2):
            out[n], n = tap, n + 1
        columns[i] = n - 1 - margin
    return out[:n], columns


@helper
def _padded(n: int, like: Array) -> int:
    """Room for n columns and two more registers."""
    return (n + 2 * width(like) + 15) // 32 * 32 + 16


@helper
def _residual(sample: Sample, model: ToneSum, taps: Array) -> Array:
    """As `residual_at`. With squint, its phases count from the carrier, as the codebook's do."""
    if not sample.waves.squint:
        return residual_at(sample, model, taps)
    out = residual_at(sample, ToneSum(model.waves, model.spatial, 0), taps)
    rows = out.shape[1]
    rate = math.pi * (sample.waves.ratio - 1) / sample.waves.squint
    squint.subtract_at(out, sample.waves, model, taps)
    turns = np.zeros((2, out.shape[2]), out.dtype)
    for i in range(len(taps)):
        turns[0, i], turns[1, i] = math.cos(rate * taps[i]), math.sin(rate * taps[i])
    for row in range(rows):
        for j in range(0, len(taps), width(out)):
            turned = add_product(filled(out, 0.0), load(turns, j), load_parts(out, row, j))
            store_parts(out, row, j, turned)
    return out


@helper
def residual_around(sample: Sample, model: ToneSum, taps: Array, reach: int) -> Residual:
    """That at the rising `taps[L]`, for beams that read up to `reach` taps away."""
    margin = (reach + 1) // 2
    wider, columns = _with_margins(taps, margin)
    own = later = _residual(sample, model, wider)
    if reach:
        for i in range(len(wider)):
            wider[i] += 1
        later = _residual(sample, model, wider)
    return Residual((own, later), columns, 1, margin)


@helper
def side_by_side(rest: Residual, some: Array) -> Residual:
    """`some` of its cells, in neighbouring columns so that a register holds many."""
    n, margin, rows = len(some), rest.margin, rest.parities[0].shape[1]
    sources = np.empty((2 * margin + 1) * n, np.uint64)
    for j in range(len(sources)):
        sources[j] = rest.columns[some[j % n]] + j // n - margin
    out = zeros(rest.parities[0], 2, 2 * rows, len(sources))
    for parity in range(1 + (margin > 0)):
        source, target = rest.parities[parity], rows_of(out, parity * rows, rows, 1)
        for p in range(2):
            for row in range(rows):
                for j in range(len(sources)):
                    target[p, row, j] = source[p, row, sources[j]]
    parities = rows_of(out, 0, rows, 1), rows_of(out, rows, rows, 1)
    return Residual(parities, np.arange(margin * n, (margin + 1) * n), n, margin)


@helper
def _form_local(out: Array, rest: Array, book: BeamTable) -> None:
    """Fill `out[2, local beams, n]` from one port's `rest[2, M, n]`."""
    (count, size), weights = book.members.shape, book.weights[:, :, 0:]
    lanes = 2 * width(out)
    own = zeros(out, 2, size, -(-rest.shape[2] // lanes) * lanes)
    each = weights.shape[1] // count
    for g in range(count):
        for i in range(size):
            for p in range(2):
                for j in range(0, rest.shape[2], lanes):
                    store_row(own, p, i, j, load_single(rest, p, book.members[g, i], j))
        form_beams(rows_of(out, g * each, each, 1), rows_of(weights, g * each, each, 1), own)


@helper
def _fill_heights(
    out: Array, local: Array, columns: Array, step: int, ports: int, book: BeamTable, scales: Array
) -> None:
    """Fill n columns of `out[1, beams, :]` from the `columns[n]` of `local[2, ports rows, :]`.

    There, the next cell is `step` columns on. The phasors' real and imaginary parts get sums of
    their own, for two registers of columns, so that no multiplication waits for the one before.
    """
    zero, turn = filled(out, 0.0), spread(book.phasors.dtype.type(1j))
    pitch, lanes = local.shape[2], width(out)
    size = local.shape[1] // ports * pitch
    rows, shifts, phasors = book.rows, book.shifts, book.phasors
    groups = np.arange(ports) // (ports // len(scales))
    j = 0
    while j < len(columns):
        for beam in range(len(rows)):
            left = right = zero
            for port in range(ports):
                start = port * size + columns[j]
                a = b = c = d = zero
                for g in range(rows.shape[1]):
                    place = start + rows[beam, g] * pitch + shifts[beam, g] * step
                    x, y = load(local, place), load(local, place + lanes)
                    re, im = filled(out, phasors[beam, g].real), filled(out, phasors[beam, g].imag)
                    a, b = multiply_add(a, re, x), multiply_add(b, im, x)
                    c, d = multiply_add(c, re, y), multiply_add(d, im, y)
                x, y = add_product(a, turn, b), add_product(c, turn, d)
                scale = filled(out, scales[groups[port], beam])
                left = add_product(left, conjugate(x), multiply_add(zero, scale, x))
                right = add_product(right, conjugate(y), multiply_add(zero, scale, y))
            store_parts(out, beam, j, left)
            store_parts(out, beam, j + lanes, right)
        j += neighbours(columns, j, 2 * lanes)


@helper
def mean_powers(residual: Residual, weights: Array) -> Array:
    """The power `[L]` in each cell, summed over the antennas with the `weights[G, M]`."""
    (groups, antennas), rest = weights.shape, residual.parities[0]
    sums = zeros(rest, 1, 1, rest.shape[2])
    for row in range(rest.shape[1]):
        weight = filled(rest, weights[row * groups // rest.shape[1], row % antennas])
        for j in range(0, rest.shape[2], 2 * width(rest)):
            x, y = load_row(rest, 0, row, j), load_row(rest, 1, row, j)
            power = multiply_add(multiply_add(filled(rest, 0.0), x, x), y, y)
            store_row(sums, 0, 0, j, multiply_add(load_row(sums, 0, 0, j), weight, power))
    out = np.empty(len(residual.columns))
    for i in range(len(out)):
        out[i] = sums[0, 0, residual.columns[i]]
    return out


@helper
def beam_heights(rest: Residual, book: BeamTable, b: int, ports: int) -> Array:
    """The energy `[beams, :]` that each wave would take from sample b's residual.

    Only its first L columns count. They are float32 in any case, as they only rank the peaks.
    """
    like, count = book.weights, book.weights.shape[1]
    antennas, margin = rest.parities[0].shape[1] // ports, rest.margin * rest.step
    heights = np.empty((1, len(book.rows), _padded(len(rest.columns), like)), like.dtype)
    parities = 1 + (book.reach > 0)
    scales = book.scales[min(b, len(book.scales) - 1)]
    for first in range(0, len(rest.columns), _COLUMNS):
        columns = rest.columns[first : first + _COLUMNS].copy()
        start, size = columns[0] - margin, columns[-1] - columns[0] + 2 * margin + 1
        local = np.empty((2, ports * parities * count, _padded(size, like)), like.dtype)
        for part in range(ports * parities):
            port, parity = divmod(part, parities)
            own = block(rest.parities[parity], port * antennas, antennas, start, size)
            _form_local(rows_of(local[:, :, 0:], part * count, count, 1), own, book)
        for j in range(len(columns)):
            columns[j] -= start
        _fill_heights(heights[:, :, first:], local, columns, rest.step, ports, book, scales)
    return heights[0]

"""The heights of a `Codebook`'s beams, formed in two steps; see `auto.model.subarrays`."""

from __future__ import annotations

import math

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
    multiply_add,
    spread,
    store_parts,
    store_row,
    width,
)
from mtcpd_torch.kernels.numba.matrices import rows_of, zeros
from mtcpd_torch.kernels.numba.pursuit import squint
from mtcpd_torch.kernels.numba.pursuit.peaks import form_beams, residual_at
from mtcpd_torch.kernels.numba.pursuit.spectrum import Model, Sample
from mtcpd_torch.kernels.pursuit import LOBES, Codebook

_COLUMNS = 128
"""The delays that are worked on together, in the cache."""


@helper
def _with_margins(taps: Array, margin: int) -> tuple[Array, Array, int]:
    """The `taps` with `margin` cells on each side of every one, and the column that each gets.

    Also the columns from a cell to the next. Many taps are mostly neighbours, and share their
    margins. A few are put side by side, so that one register holds them all.
    """
    out = np.empty(len(taps) * (2 * margin + 1))
    columns = np.empty(len(taps), np.int64)
    if len(taps) <= LOBES.focused_cells:
        for i in range(len(taps)):
            columns[i] = margin * len(taps) + i
            for shift in range(-margin, margin + 1):
                out[columns[i] + shift * len(taps)] = taps[i] + 2 * shift
        return out, columns, len(taps)
    n = 0
    for i in range(len(taps)):
        first = taps[i] - 2 * margin
        if i and taps[i - 1] < taps[i]:
            first = max(first, out[n - 1] + 2)
        for tap in range(int(first), int(taps[i]) + 2 * margin + 1, 2):
            out[n], n = tap, n + 1
        columns[i] = n - 1 - margin
    return out[:n], columns, 1


@helper
def _padded(n: int, like: Array) -> int:
    """Room for n columns and one more register."""
    return (n + width(like) + 31) // 32 * 32 + 16


@helper
def _residual(sample: Sample, model: Model, taps: Array) -> Array:
    """As `residual_at`. With squint, its phases count from the carrier, as the codebook's do."""
    if not sample.waves.squint:
        return residual_at(sample, model, taps)
    out = residual_at(sample, Model(model.waves, model.spatial, 0), taps)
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
def _form_local(out: Array, rest: Array, book: Codebook) -> None:
    """Fill `out[2, local beams, n]` from one port's `rest[2, M, n]`."""
    (count, size), weights = book.members.shape, book.weights[:, :, 0:]
    own = zeros(rest, 2, size, rest.shape[2])
    each = weights.shape[1] // count
    for g in range(count):
        for i in range(size):
            for p in range(2):
                for j in range(0, rest.shape[2], 2 * width(rest)):
                    store_row(own, p, i, j, load_row(rest, p, book.members[g, i], j))
        form_beams(rows_of(out, g * each, each, 1), rows_of(weights, g * each, each, 1), own)


@helper
def _fill_heights(
    out: Array, local: Array, columns: Array, step: int, ports: int, book: Codebook, scales: Array
) -> None:
    """Fill n columns of `out[1, beams, :]` from the `columns[n]` of `local[2, ports rows, :]`.

    There, the next cell is `step` columns on.
    """
    zero = spread(book.phasors.dtype.type(0))
    pitch = local.shape[2]
    j = 0
    each, size = ports // len(scales), local.shape[1] // ports * pitch
    rows, shifts, phasors = book.rows, book.shifts, book.phasors
    while j < len(columns):
        for beam in range(len(rows)):
            height, port = zero, 0
            for group in range(len(scales)):
                scale = filled(out, scales[group, beam])
                for _ in range(each):
                    total, start, port = zero, port * size + columns[j], port + 1
                    for g in range(rows.shape[1]):
                        own = load(local, start + rows[beam, g] * pitch + shifts[beam, g] * step)
                        total = add_product(total, spread(phasors[beam, g]), own)
                    height = add_product(height, conjugate(total), multiply_add(zero, scale, total))
            store_parts(out, beam, j, height)
        j += neighbours(columns, j, width(out))


@helper
def _add_means(out: Array, rest: Array, columns: Array, weights: Array) -> None:
    """Add to `out[n]` the power at the `columns[n]` of `rest`, under the `weights[G, M]`."""
    groups, antennas = weights.shape
    sums = zeros(rest, 1, 1, rest.shape[2])
    for row in range(rest.shape[1]):
        weight = filled(rest, weights[row * groups // rest.shape[1], row % antennas])
        for j in range(0, rest.shape[2], 2 * width(rest)):
            x, y = load_row(rest, 0, row, j), load_row(rest, 1, row, j)
            power = multiply_add(multiply_add(filled(rest, 0.0), x, x), y, y)
            store_row(sums, 0, 0, j, multiply_add(load_row(sums, 0, 0, j), weight, power))
    for i in range(len(columns)):
        out[i] += sums[0, 0, columns[i]]


@helper
def beam_heights(
    sample: Sample, model: Model, taps: Array, book: Codebook, b: int, weights: Array
) -> tuple[Array, Array]:
    """The energy `[beams, :]` that each wave would take from sample b's residual at `taps[n]`.

    Only its first n columns count. Also the residual's power `[n]`, summed over the antennas with
    the `weights[b, G, M]`.
    """
    like = sample.by_tap
    ports = sample.ports
    count = book.weights.shape[1]
    antennas = weights.shape[2]
    heights = np.empty((1, len(book.rows), _padded(len(taps), like)), like.dtype)
    margin = (book.reach + 1) // 2
    parities = 1 + (book.reach > 0)
    means = np.zeros(len(taps))
    for first in range(0, len(taps), _COLUMNS):
        wider, columns, step = _with_margins(taps[first : first + _COLUMNS], margin)
        local = np.empty((2, ports * parities * count, _padded(len(wider), like)), like.dtype)
        for parity in range(parities):
            rest = _residual(sample, model, wider)
            for port in range(ports):
                own = rows_of(local[:, :, 0:], (port * parities + parity) * count, count, 1)
                _form_local(own, rows_of(rest, port * antennas, antennas, 1), book)
            if parity == 0:
                _add_means(means[first:], rest, columns, weights[min(b, len(weights) - 1)])
            for i in range(len(wider)):
                wider[i] += 1
        scales = book.scales[min(b, len(book.scales) - 1)]
        _fill_heights(heights[:, :, first:], local, columns, step, ports, book, scales)
    return heights[0], means

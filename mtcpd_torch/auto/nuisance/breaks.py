"""Where the channel jumps from one subcarrier to the next, as between two precoding bundles.

The two or three pilots on either side of a border make a vector v, whose covariance R is
measured over the whole band. With D for R without the blocks that join the two sides, the excess

    v^H R^-1 v - v^H D^-1 v

has the mean zero. It is large where each side is ordinary, but does not continue the other.

That test fails on random masks, and where so many vectors cross a border that they spoil R. Borders
are then found from plain `differences`.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.nuisance import borders
from mtcpd_torch.auto.nuisance.borders import Breaks, lattices_of, side_of, with_peaks
from mtcpd_torch.auto.nuisance.differences import steep_borders
from mtcpd_torch.numerics.chance import FALSE_ALARMS, noise_quantile
from mtcpd_torch.numerics.small import host_matmul

_OWN = 2.5
"""A channel with no border and no noise stays under this excess."""

_EAGER = 0.45
"""A border is suspected from this share of the excess that noise reaches."""

_BEATING = 0.4
"""The share of that excess that may repeat at even borders, as where two paths beat."""

_SOME_ROWS = 8
"""Up to so many rows are taken to have independent noise."""

_SOME_PILOTS = 128
"""With more rows, so many pilots show how many of them are independent."""

_FEWEST_VECTORS = 6
"""R is measured on at least so many vectors."""

_PERIODIC = 1 / 6
"""The test is made if this share of the borders has the same gaps around it."""

_COHERENT = 0.2
"""No jump can show if neighbouring pilots correlate less than this."""

_GROSS = 10.0
"""Antennas with this many times the median power are noisy, and are turned down. Pilots with as
many times that of the strongest sixteenth may be garbage, and do not show what is usual."""


class _Borders(NamedTuple):
    """Those with the same gaps around them. The indices address the products of `_excess`."""

    places: NDArray[np.int64]  # [n]: the pilot after each border
    own: NDArray[np.int64] | slice  # [n]: which of the vectors are theirs
    vectors: NDArray[np.int64]  # [u, v]: the upper triangle of v v^H, wherever the pilots allow v


@lru_cache(maxsize=64)
def _tables(pattern: Pattern) -> tuple[NDArray[np.int64], list[int], list[_Borders]]:
    """The pilots, the distances within a vector, in strides, and the borders that can be tested."""
    columns = np.flatnonzero(pattern.mask[0])
    slots = (columns - pattern.first) // pattern.kind.stride
    side = side_of(pattern)
    if len(slots) < 2 * side:
        return columns, [], []
    windows = np.lib.stride_tricks.sliding_window_view(slots, 2 * side)
    offsets = windows - windows[:, :1]
    keys = offsets @ (slots[-1] + 1.0) ** np.arange(-2, 2 * side - 2)
    _, first, kinds, counts = np.unique(keys, True, True, True)
    if counts.max() < _PERIODIC * len(windows):
        return columns, [], []
    size = slots[-1] + 1
    shapes = offsets[first]
    upper = np.triu_indices(2 * side)
    distances = shapes[:, upper[1]] - shapes[:, upper[0]]
    lags = np.unique(distances)
    present = np.isin(np.arange(2 * size), slots)
    result = []
    for kind, (shape, apart) in enumerate(zip(shapes, distances, strict=True)):
        starts = slots[present[slots[:, None] + shape].all(1)]
        if len(starts) >= _FEWEST_VECTORS:
            places = np.flatnonzero(kinds == kind)
            own = slice(None) if len(places) == len(starts) else starts.searchsorted(slots[places])
            vectors = (lags.searchsorted(apart) * size + shape[upper[0]])[:, None] + starts
            result.append(_Borders(places + side, own, vectors))
    return columns, lags.tolist(), result


@cache
def _triangle(side: int) -> tuple[NDArray[Any], ...]:
    """The maps between the upper triangle of R, as a list, and the matrices R and D.

    They are an index `[2 side, 2 side]` into the list and its conjugate, the masks of R and D, an
    index into the flat transpose, and how often each entry of the list occurs.
    """
    rows, columns = np.triu_indices(2 * side)
    index = np.empty((2 * side, 2 * side), int)
    index[columns, rows], index[rows, columns] = np.arange(2 * len(rows)).reshape(2, -1)[::-1]
    masks = np.stack([np.ones_like(index), np.kron(np.eye(2), np.ones((side, side)))])
    masks = masks + borders.FAINTEST_JUMP * np.eye(2 * side)  # a ridge
    return index, masks, columns * 2 * side + rows, 2 - (rows == columns)


def _excess(x: NDArray[Any], pattern: Pattern) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """The excess `[B, pilots]` per row of `x[B, rows, K]`, at the border before each pilot.

    Also the share `[B, 1]` of a pilot's power that follows from its neighbours, at the last kind of
    border.
    """
    columns, lags, tested = _tables(pattern)
    x = np.ascontiguousarray(x[..., pattern.slots])
    energies = (x.real**2 + x.imag**2).sum(2, keepdims=True)
    usual = np.sort(energies, 1)[:, x.shape[1] // 2, None]
    if (noisy := (energies > _GROSS * usual) & (usual > 0)).any():
        x = x * np.where(noisy, usual / energies.clip(1e-30), 1) ** 0.5
    products = np.zeros((len(x), len(lags), x.shape[2]), x.dtype)
    other = x.conj()
    for index, lag in enumerate(lags):
        end = x.shape[2] - lag
        (x[..., :end] * other[..., lag:]).sum(1, out=products[:, index, :end])
    powers = products[:, :1].real
    ordinary = powers <= _GROSS * np.sort(powers)[..., -max(len(columns) // 16, 2), None]
    sums = abs((products * ordinary).sum(2))
    live = np.flatnonzero(sums[:, 1:].max(1) > _COHERENT * sums[:, 0])
    if not len(live):
        return None
    ordinary = ordinary[live, 0]
    products = products[live].reshape(len(live), -1)
    result, signal = np.zeros((len(x), len(columns))), np.zeros((len(x), 1))
    square, masks, listed, occurrences = _triangle(side_of(pattern))
    for places, own, vectors in tested:
        scatter = products.take(vectors, 1)
        usual = ordinary.take(vectors[occurrences == 1], 1).all(1)[..., None]
        mean = host_matmul(scatter, usual)[..., 0] / usual.sum(1, dtype="f").clip(1) + 1e-30
        inverses = np.linalg.inv(np.concatenate([mean, mean.conj()], 1)[:, None, square] * masks)
        middle = len(square) // 2
        signal[live, 0] = 1 - 1 / (inverses[:, 0, middle, middle] * mean[:, 0]).real
        weights = inverses.reshape(len(live), 2, -1)[..., listed] * occurrences
        joint, apart = host_matmul(weights.astype(x.dtype), scatter[..., own]).real.swapaxes(0, 1)
        # An outlier makes its own side unusual too.
        excess = (joint - apart) / np.maximum(apart / len(square), 1) ** 2
        # A jump is part of the R that judges it. This is about its excess if it were left out.
        result[live[:, None], places] = excess / np.maximum(1 - excess / vectors.shape[1], 0.5)
    return result, signal


def _independent_rows(x: NDArray[Any], columns: NDArray[np.int64]) -> NDArray[Any]:
    """The number `[B, 1]` of rows of `x[B, rows, K]` with noise of their own.

    Interference lowers it. It is `trace(S)^2 / trace(S^2)` for the covariance S of the differences.
    """
    if x.shape[1] <= _SOME_ROWS:
        return np.full((len(x), 1), x.shape[1])
    steps = np.diff(x[..., columns[: _SOME_PILOTS + 1]]).astype(complex)
    short = steps if steps.shape[1] < steps.shape[2] else steps.swapaxes(1, 2)  # same traces
    scatter = host_matmul(short, short.conj().swapaxes(1, 2))
    purity = (abs(scatter) ** 2).sum((1, 2)) / (np.einsum("bii->b", scatter).real ** 2 + 1e-300)
    # Successive differences share a pilot, so chance alone adds 1.5 over their number.
    return 1 / (purity - 1.5 / steps.shape[2]).clip(1 / x.shape[1], 1 / _SOME_ROWS)[:, None]


def find_breaks(preview: NDArray[Any], pattern: Pattern, eager: bool = False) -> list[Breaks]:
    """The subcarriers where a new sub-band starts, in each sample of `preview[B, T, N, m, K]`.

    If `eager`, the result is a suspicion that further antennas have to confirm.
    """
    if len(pattern.mask) > 1:
        preview = preview[:, (pattern.mask == pattern.mask[0]).all(1)]
    x = preview.reshape(len(preview), -1, preview.shape[-1])
    columns, _, tested = _tables(pattern)
    if not tested:
        return steep_borders(x, pattern, lone=True)
    if (measured := _excess(x, pattern)) is None:
        return [()] * len(x)
    (excess, signal), rows = measured, _independent_rows(x, columns)

    def limit(count: Any, tests: int) -> NDArray[Any]:
        """That of the mean excess of `count` borders. A strong channel has some of its own."""
        chance = 2 * noise_quantile(2 * rows * count, 1 - FALSE_ALARMS / tests) - 2
        own = _OWN * signal**2 * np.maximum(count**-0.5, _BEATING)
        return chance * (_EAGER if eager else 1) + own

    lattices, members = lattices_of(pattern)
    counts, lone = members.sum(0), limit(1, len(columns))
    margins = (host_matmul(excess, members) / counts - limit(counts, 1 + len(counts))) * counts**0.5
    result = steep_borders(x, pattern, lone=False)
    for b in np.flatnonzero((excess > lone).any(1) | (margins > 0).any(1)):
        even = result[b]
        if (margins[b] > 0).any():
            best = margins[b].argmax()
            own = excess[b, members[:, best] > 0]
            if np.median(own) > own.mean() / 4:  # not a lone peak that happens to lie on it
                even = lattices[best]
        result[b] = with_peaks(even, excess[b], lone[b, 0], x[b], columns)
    return result

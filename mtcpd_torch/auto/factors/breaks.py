"""Where the channel jumps from one subcarrier to the next, as between two precoding bundles.

The two or three pilots on either side of a border make a vector v, whose covariance R is
measured over the whole band. With D for R without the blocks that join the two sides, the excess

    v^H R^-1 v - v^H D^-1 v

has the mean zero. It is large where each side is ordinary, but does not continue the other.

That test fails on random masks, and where so many vectors cross a border that they spoil R. Borders
are then found by the plain difference of the two pilots around each.
"""

from __future__ import annotations

import math
from bisect import bisect
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.small import host_matmul

Breaks = tuple[int, ...]
"""The subcarriers where a new sub-band starts."""

_FEWEST_WITH_GAPS, _NARROW, _EMPTY = 8, 18, 0.05
"""A lone sub-band needs so many pilots. Half as many will do if there are no gaps between them, if
they span so many subcarriers, or if they have under this share of the mean power."""

_FALSE_ALARMS = 1e-3
"""Per sample. A false alarm costs time, as the sample is then estimated in two ways."""

_FEWEST_VECTORS, _PERIODIC = 6, 1 / 6
"""R needs so many places. Pilots are tested if this share of the borders has the same gaps."""

_COHERENT, _RIDGE = 0.2, 1e-5
"""No jump shows if the pilots correlate less, or if it is under this share of the power."""

_BLOCK, _WIDTHS = 12, (16, 24, 32, 36, 48, 64, 72, 96)
"""Sub-bands of these widths are also tested as a whole, starting at any resource block."""

_GROSS = 10.0
"""Antennas with this many times the median power are noisy, and are turned down. Pilots with as
many times that of the strongest sixteenth may be garbage, and do not show what is usual."""

_LONE = 2.3
"""Where R cannot be measured, a lone difference must lie so many deviations above the others."""

_STEEP, _SURE = 3.0, 4.0
"""Those differences must have this many times the usual power at most borders, and together lie so
many standard deviations above the others."""


class _Borders(NamedTuple):
    """Those with the same gaps around them. The indices address the products of `_excess`."""

    places: NDArray[np.int64]  # [n]: the pilot after each border
    own: NDArray[np.int64] | slice  # [n]: which of the vectors are theirs
    vectors: NDArray[np.int64]  # [u, v]: the upper triangle of v v^H, wherever the pilots allow v


def _side(pattern: Pattern) -> int:
    """The pilots on each side. If they are sparse, most longer vectors would cross some border."""
    return 2 if pattern.kind.period >= 4 and pattern.count < 0.4 * pattern.span else 3


@lru_cache(maxsize=64)
def _tables(pattern: Pattern) -> tuple[NDArray[np.int64], list[int], list[_Borders]]:
    """The pilots, the distances within a vector, in strides, and the borders that can be tested."""
    columns = np.flatnonzero(pattern.mask[0])
    slots = (columns - pattern.first) // pattern.kind.stride
    side = _side(pattern)
    if len(slots) < 2 * side:
        return columns, [], []
    windows = np.lib.stride_tricks.sliding_window_view(slots, 2 * side)
    offsets = windows - windows[:, :1]
    keys = offsets @ (slots[-1] + 1.0) ** np.arange(-2, 2 * side - 2)
    _, first, kinds, counts = np.unique(keys, True, True, True)
    if counts.max() < _PERIODIC * len(windows):
        return columns, [], []
    size, shapes, upper = slots[-1] + 1, offsets[first], np.triu_indices(2 * side)
    distances = shapes[:, upper[1]] - shapes[:, upper[0]]
    lags, present, result = np.unique(distances), np.isin(np.arange(2 * size), slots), []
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
    return (
        index,
        masks + _RIDGE * np.eye(2 * side),
        columns * 2 * side + rows,
        2 - (rows == columns),
    )


def _excess(x: NDArray[Any], pattern: Pattern) -> NDArray[Any] | None:
    """The excess `[B, pilots]` per row of `x[B, rows, K]`, at the border before each pilot."""
    columns, lags, tested = _tables(pattern)
    x = np.ascontiguousarray(x[..., pattern.first : columns[-1] + 1 : pattern.kind.stride])
    energies = (x.real**2 + x.imag**2).sum(2, keepdims=True)
    usual = np.sort(energies, 1)[:, x.shape[1] // 2, None]
    if (noisy := (energies > _GROSS * usual) & (usual > 0)).any():
        x = x * np.where(noisy, usual / energies.clip(1e-30), 1) ** 0.5
    products, other = np.zeros((len(x), len(lags), x.shape[2]), x.dtype), x.conj()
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
    products, result = products[live].reshape(len(live), -1), np.zeros((len(x), len(columns)))
    square, masks, listed, occurrences = _triangle(_side(pattern))
    for places, own, vectors in tested:
        scatter = products.take(vectors, 1)
        usual = ordinary.take(vectors[occurrences == 1], 1).all(1)[..., None]
        mean = host_matmul(scatter, usual)[..., 0] / usual.sum(1, dtype="f").clip(1) + 1e-30
        inverses = np.linalg.inv(np.concatenate([mean, mean.conj()], 1)[:, None, square] * masks)
        weights = inverses.reshape(len(live), 2, -1)[..., listed] * occurrences
        joint, apart = host_matmul(weights.astype(x.dtype), scatter[..., own]).real.swapaxes(0, 1)
        # An outlier makes its own side unusual too.
        result[live[:, None], places] = (joint - apart) / np.maximum(apart / len(square), 1) ** 2
    return result


@lru_cache(maxsize=64)
def _lattices(pattern: Pattern) -> tuple[list[Breaks], NDArray[Any]]:
    """The borders of even sub-bands, and `[pilots, L]` ones at the pilots that follow them."""
    columns, side = np.flatnonzero(pattern.mask[0]), _side(pattern)
    low, high = columns[side - 1], columns[-side]
    lattices = []
    for width in _WIDTHS:
        for start in range(0, width, width if width % _BLOCK else _BLOCK):
            borders = tuple(k for k in range(start, high + 1, width) if k > low)
            sizes = np.diff([0, *columns.searchsorted(borders), len(columns)])
            if borders and sizes.min() >= (side if len(borders) > 2 else _FEWEST_WITH_GAPS):
                lattices.append(borders)
    members = np.zeros((len(columns), len(lattices)))
    for index, borders in enumerate(lattices):
        members[columns.searchsorted(borders), index] = 1
    return lattices, members


def _steep(x: NDArray[Any], pattern: Pattern) -> list[Breaks]:
    """The borders at which each sample of `x[B, rows, K]` changes most, if that is unusual."""
    columns, result = np.flatnonzero(pattern.mask[0]), list[Breaks]([()] * len(x))
    if len(columns) < 2 * _FEWEST_WITH_GAPS:
        return result
    whole, x, gaps = x, x[..., columns], np.diff(columns)
    products, powers = (x[..., 1:] * x[..., :-1].conj()).sum(1), (x.real**2 + x.imag**2).sum(1)
    rate = np.angle(np.sign(products[:, gaps == gaps.min()]).sum(1, keepdims=True)) / gaps.min()
    rises = powers[:, 1:] + powers[:, :-1] - 2 * (products * np.exp(-1j * rate * gaps)).real
    logs, widths = np.log(rises.clip(_RIDGE * powers.mean(1, keepdims=True) + 1e-30)), np.log(gaps)
    if (widths := widths - widths.mean()).any():  # the difference grows with the gap
        logs = (
            logs - ((logs * widths).sum(1, keepdims=True) / (widths**2).sum()).clip(0, 4) * widths
        )
    places = [len(gaps) * share // 10 for share in (2, 5, 7)]
    low, middle, high = np.sort(logs)[:, places].T[..., None]
    steep = logs > middle + math.log(_STEEP)
    deviation = ((high - low) / 1.37).clip(0.15)  # those deciles are 1.37 deviations apart
    scores = ((logs - middle) / deviation).clip(None, _SURE)
    if not _tables(pattern)[2]:
        limits = middle + np.maximum(_LONE * deviation, 2 * math.log(_STEEP))
        # Beside an outlier, or at the edge of a jammed band, the next difference is steep too.
        around = np.pad(logs, [(0, 0), (1, 1)], constant_values=-np.inf)
        alone = logs > np.maximum(around[:, 2:], around[:, :-2]) + math.log(_STEEP)
        for row in np.flatnonzero((alone & (logs > limits)).any(1)):
            excess = np.append(-np.inf, np.where(alone[row], logs[row], -np.inf))
            result[row] = tuple(sorted(_peaks(excess, limits[row, 0], whole[row], columns, [])))
    if not (rows := np.flatnonzero((steep & (scores > _SURE / 2)).sum(1) > 1)).size:
        return result
    lattices, members = _lattices(pattern)
    counts = members.sum(0)
    most = (host_matmul(steep[rows], members[1:]) >= 0.75 * counts) & (counts > 1)
    for row, own in zip(
        rows, host_matmul(scores[rows], members[1:]) * most / counts**0.5, strict=True
    ):
        if own.max(initial=0) > _SURE:
            result[row] = lattices[own.argmax()]
    return result


def roundness(border: int) -> int:
    """Sub-bands tend to be whole resource blocks, or powers of two."""
    return math.gcd(border, 3 * 2**10)


def roundest(after: int, upto: int) -> int:
    """The likeliest first subcarrier of a sub-band, between the pilots `after` and `upto`."""
    return max(range(after + 1, upto + 1), key=lambda k: (roundness(k), k))


def _peaks(
    excess: NDArray[Any], limit: float, x: NDArray[Any], columns: NDArray[Any], taken: list[int]
) -> list[int]:
    """The borders where `excess[pilots]` peaks above `limit`, beside those at `taken` pilots."""
    powers = (abs(x[:, columns]) ** 2).mean(0)

    def too_narrow(first: int, end: int) -> bool:
        gaps = columns[end - 1] - columns[first] >= end - first
        narrow = columns[end - 1] - columns[first] < _NARROW
        filled = gaps and narrow and powers[first:end].mean() > _EMPTY * powers.mean()
        return bool(end - first < _FEWEST_WITH_GAPS / (1 if filled else 2))

    places, found = sorted([0, *taken, len(columns)]), []
    for place in np.argsort(-excess)[: (excess > limit).sum()].tolist():
        index = bisect(places, place)
        if not too_narrow(places[index - 1], place) and not too_narrow(place, places[index]):
            places.insert(index, place)
            found.append(roundest(columns[place - 1], columns[place]))
    return found


def find_breaks(preview: NDArray[Any], pattern: Pattern) -> list[Breaks]:
    """The subcarriers where a new sub-band starts, in each sample of `preview[B, T, N, m, K]`."""
    if len(pattern.mask) > 1:
        preview = preview[:, (pattern.mask == pattern.mask[0]).all(1)]
    x = preview.reshape(len(preview), -1, preview.shape[-1])
    if not _tables(pattern)[2]:
        return _steep(x, pattern)
    if (excess := _excess(x, pattern)) is None:
        return [()] * len(x)
    result = _steep(x, pattern)
    terms, columns = 2 * x.shape[1], _tables(pattern)[0]
    limit = 2 * noise_quantile(terms, 1 - _FALSE_ALARMS / len(columns))
    lattices, members = _lattices(pattern)
    counts = members.sum(0)
    chance = 2 * noise_quantile(terms * counts, 1 - _FALSE_ALARMS / (1 + len(counts))) - 2
    margins = (host_matmul(excess, members) / counts - chance - 1.5 / counts**0.5) * counts**0.5
    for b in np.flatnonzero((excess.max(1) > limit) | (margins > 0).any(1)):
        even = result[b]
        if (margins[b] > 0).any():
            best = margins[b].argmax()
            own = excess[b, members[:, best] > 0]
            if np.median(own) > own.mean() / 4:  # not a lone peak that happens to lie on it
                even = lattices[best]
        peaks = _peaks(excess[b], limit, x[b], columns, columns.searchsorted(even).tolist())
        result[b] = tuple(sorted([*even, *peaks]))
    return result

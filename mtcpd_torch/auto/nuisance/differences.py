"""Borders between sub-bands, from the plain difference of the two pilots around each."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.nuisance import borders
from mtcpd_torch.auto.nuisance.borders import Breaks, lattices_of, with_peaks
from mtcpd_torch.numerics.small import host_matmul

_STEEP = 3.0
"""Most evenly spaced borders must have this many times the usual power in their differences."""

_SURE = 4.0
"""Together, those differences must lie so many standard deviations above the others."""

_LONE = 2.3
"""A lone difference must lie so many deviations above the others."""

_TWO_LEVELS = 0.6
"""A band has an empty side only if two levels explain this share of the variance of its log
power."""

_DROP = 2.5
"""The powers of the two sides must differ by this factor."""

_NOISE = 0.5
"""Neighbouring pilots on the empty side must correlate less than this. Those on the other side
need half of it beyond chance, or that is jammed."""

_CHANNEL = 0.7
"""Most pilots around a lone border correlate this much. In a jammed band they do not."""


class _Differences(NamedTuple):
    """The log power of those between successive pilots, over its median."""

    logs: NDArray[Any]  # [B, pilots - 1]
    deviation: NDArray[Any]  # [B, 1]: theirs, judging by the usual ones
    powers: NDArray[Any]  # [B, pilots]: of the pilots themselves
    likeness: NDArray[Any]  # [B, pilots - 1]: the correlation of successive ones

    @classmethod
    def of(cls, x: NDArray[Any], columns: NDArray[Any]) -> _Differences:
        """On the `columns` of `x[B, rows, K]`, with the mean delay taken out."""
        x, gaps = x[..., columns], np.diff(columns)
        products = (x[..., 1:] * x[..., :-1].conj()).sum(1)
        powers = (x.real**2 + x.imag**2).sum(1)
        # Each pair votes by its correlation, so that neither noise nor garbage outvotes the rest.
        floor = borders.FAINTEST_JUMP * powers.mean(1, keepdims=True) + 1e-30
        votes = 2 * products / (powers[:, 1:] + powers[:, :-1] + 2 * floor)
        closest = votes[:, gaps == gaps.min()].sum(1, keepdims=True)
        turned = products * np.exp(-1j * np.angle(closest) * (gaps / gaps.min()))
        logs = np.log(np.maximum(powers[:, 1:] + powers[:, :-1] - 2 * turned.real, floor))
        if gaps.min() < gaps.max():  # the difference grows with the gap
            widths = np.log(gaps) - np.log(gaps).mean()
            logs -= ((logs * widths).sum(1, keepdims=True) / (widths**2).sum()).clip(0, 4) * widths
        places = [len(gaps) * share // 10 for share in (2, 5, 7)]
        low, middle, high = np.sort(logs)[:, places].T[..., None]
        # Those deciles are 1.37 deviations apart.
        deviation = np.maximum((high - low) / 1.37, 0.15)
        likeness = 2 * turned.real / (powers[:, 1:] + powers[:, :-1] + 2 * floor)
        return cls(logs - middle, deviation, powers + floor, likeness)


def _even(x: _Differences, pattern: Pattern) -> list[Breaks]:
    """The evenly spaced borders of each sample, if it has any."""
    steep = x.logs > math.log(_STEEP)
    scores = np.minimum(x.logs / x.deviation, _SURE)
    result: list[Breaks] = [()] * len(steep)
    if not (rows := np.flatnonzero((steep & (scores > _SURE / 2)).sum(1) > 1)).size:
        return result
    lattices, members = lattices_of(pattern)
    counts = members.sum(0)
    most = (host_matmul(steep[rows], members[1:]) >= 0.75 * counts) & (counts > 1)
    totals = host_matmul(scores[rows], members[1:]) * most / counts**0.5
    for row, own in zip(rows, totals, strict=True):
        if own.max(initial=0) > _SURE:
            result[row] = lattices[own.argmax()]
    return result


def _lone(x: _Differences) -> NDArray[Any]:
    """How far `[B, pilots - 1]` each difference lies above the limit for a lone border."""
    heights = x.logs - np.maximum(_LONE * x.deviation, 2 * math.log(_STEEP))
    if heights.max() <= 0:
        return heights
    # Beside an outlier, or at the edge of a jammed band, the next difference is steep too.
    around = np.pad(x.logs, [(0, 0), (1, 1)], constant_values=-np.inf)
    alone = x.logs > np.maximum(around[:, 2:], around[:, :-2]) + math.log(_STEEP)
    nearby = sliding_window_view(np.pad(x.likeness, [(0, 0), (4, 4)], "reflect"), 9, 1)
    return heights * (alone & (np.median(nearby, 2) > _CHANNEL))


def _beside_empty(x: _Differences) -> NDArray[np.bool_]:
    """Where `[B, pilots - 1]` the power drops to that of noise, and stays there."""
    logs, size = np.log(x.powers), x.powers.shape[1]
    logs, before = logs - logs.mean(1, keepdims=True), np.arange(1, size)
    after = size - before
    rise = -logs.cumsum(1)[:, :-1] * size / (before * after)  # from one mean to the other
    explained = rise**2 * before * after / size
    least = np.maximum(explained.max(1), _TWO_LEVELS * (logs**2).sum(1))[:, None]
    sums = x.likeness.cumsum(1)
    sides = np.stack([sums / before, (sums[:, -1:] - sums) / after])
    weak, strong = np.where(rise > 0, sides, sides[::-1])
    chance = np.where(rise > 0, after, before) ** -0.5
    plain = (explained >= least) & (abs(rise) > math.log(_DROP))
    return plain & (weak < _NOISE) & (strong > _NOISE / 2 + chance)


def steep_borders(x: NDArray[Any], pattern: Pattern, lone: bool) -> list[Breaks]:
    """The even borders of each sample of `x[B, rows, K]`, or if `lone`, failing those, any."""
    columns = np.flatnonzero(pattern.mask[0])
    if len(columns) < 2 * borders.FEWEST_WITH_GAPS:
        return [()] * len(x)
    differences = _Differences.of(x, columns)
    result = _even(differences, pattern)
    if lone:
        heights = np.maximum(_lone(differences), _beside_empty(differences))
        for row in np.flatnonzero(heights.max(1) > 0):
            own = np.append(0, heights[row])
            result[row] = result[row] or with_peaks((), own, 0, x[row], columns)
    return result

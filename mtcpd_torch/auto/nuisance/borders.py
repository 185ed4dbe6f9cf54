"""Where the borders between sub-bands may lie: alone, or evenly spaced."""

from __future__ import annotations

import math
from bisect import bisect
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtcpd_torch.auto.model.pattern import Pattern

Breaks = tuple[int, ...]
"""The subcarriers where a new sub-band starts."""

FEWEST_WITH_GAPS = 8
"""A lone sub-band needs so many pilots. Half as many will do if there are no gaps between them."""

FAINTEST_JUMP = 1e-5
"""A jump under this share of the power does not show."""

_NARROW = 18
"""Half as many pilots will also do if they span so many subcarriers."""

_EMPTY = 0.05
"""A sub-band with under this share of the mean power is empty, and also needs only half as many."""

_BLOCK, _WIDTHS = 12, (16, 24, 32, 36, 48, 64, 72, 96)
"""Sub-bands of these widths are also tested as a whole, starting at any resource block."""

_ROUNDER = 0.07
"""The pilots beside a jump may be about as high, so a height counts with this power of its
`roundness`."""


def side_of(pattern: Pattern) -> int:
    """The pilots on each side that show a border. Of sparse ones, more would cross the next."""
    return 2 if pattern.kind.period >= 4 and pattern.count < 0.4 * pattern.span else 3


def roundness(border: int) -> int:
    """Sub-bands tend to be whole resource blocks, or powers of two."""
    return math.gcd(border, 3 * 2**10)


def roundest(after: int, upto: int) -> int:
    """The likeliest first subcarrier of a sub-band, between the pilots `after` and `upto`."""
    return max(range(after + 1, upto + 1), key=lambda k: (roundness(k), k))


def _wide(pilots: NDArray[Any]) -> bool:
    """Whether a sub-band with these `pilots` can be estimated alone, whatever it holds."""
    half = len(pilots) >= FEWEST_WITH_GAPS / 2
    return len(pilots) >= FEWEST_WITH_GAPS or (half and np.ptp(pilots) >= _NARROW)


def _usable(pilots: NDArray[Any], empty: bool) -> bool:
    """The same for one that is known to be there, and may be `empty`."""
    few = len(pilots) >= FEWEST_WITH_GAPS / 2 and (empty or np.ptp(pilots) < len(pilots))
    return bool(few or _wide(pilots))


@lru_cache(maxsize=64)
def lattices_of(pattern: Pattern) -> tuple[list[Breaks], NDArray[Any]]:
    """The borders of even sub-bands, and `[pilots, L]` ones at the pilots that follow them."""
    columns, side = np.flatnonzero(pattern.mask[0]), side_of(pattern)
    low, high = columns[side - 1], columns[-side]
    lattices = []
    for width in _WIDTHS:
        for start in range(0, width, width if width % _BLOCK else _BLOCK):
            borders = tuple(k for k in range(start, high + 1, width) if k > low)
            places = columns.searchsorted(borders)
            if len(borders) > 2:
                usable = np.diff([0, *places, len(columns)]).min() >= side
            else:
                usable = bool(borders) and all(map(_wide, np.split(columns, places)))
            if usable:
                lattices.append(borders)
    members = np.zeros((len(columns), len(lattices)))
    for index, borders in enumerate(lattices):
        members[columns.searchsorted(borders), index] = 1
    return lattices, members


def with_peaks(
    breaks: Breaks, heights: NDArray[Any], limit: float, x: NDArray[Any], columns: NDArray[Any]
) -> Breaks:
    """`breaks`, and the borders before the pilots whose `heights[pilots]` peak above `limit`.

    The pilots are the `columns` of `x[rows, K]`.
    """
    powers, found = (abs(x[:, columns]) ** 2).mean(0), list(breaks)
    places = [0, *columns.searchsorted(breaks).tolist(), len(columns)]
    high = np.flatnonzero(heights > limit).tolist()
    borders = {place: roundest(columns[place - 1], columns[place]) for place in high}
    for place in sorted(high, key=lambda i: -heights[i] * roundness(borders[i]) ** _ROUNDER):
        index = bisect(places, place)
        sides = slice(places[index - 1], place), slice(place, places[index])
        faint = _EMPTY * powers.mean()
        if all(_usable(columns[own], (powers[own] - faint).sum() <= 0) for own in sides):
            places.insert(index, place)
            found.append(borders[place])
    return tuple(sorted(found))

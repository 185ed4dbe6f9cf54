"""One sample's pilot pattern, and which delays it can tell apart. All of it is on the host."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FEWEST_PILOTS = 10
"""With fewer, no delay is free to show the noise."""

_ALIAS_LOBE = 0.55
"""Two delays count as aliases if their tones have at least this squared correlation."""

_TELLING_LOBE = 0.8
"""Under this squared correlation, a strong path still shows which of the two delays it has."""

_FEWEST_PERIODS, _SHORT_PERIOD = 2.5, 6
"""A pattern is periodic if it repeats this often. Fewer groups are separate sub-bands, unless
they are no further apart than the pairs of DMRS type 2."""

_HIGH_LOBE = 0.15
"""Beside such a side lobe, a path between two DFT bins could be the lower of the two."""


class Kind(NamedTuple):
    """What the patterns of samples must share to go through together."""

    subcarriers: int
    groups: int  # G, which is 1 if all snapshots have the same pilots, and T otherwise
    stride: int  # the pilots lie this far apart, or a multiple of that,
    slots: int  # among so many subcarriers
    period: int  # tones 1 / period apart are aliases
    regular: bool  # whether every slot is a pilot in every snapshot
    lobes_tell: bool  # whether a path's aliases are low enough for the data to tell them from it
    oversampling: int  # that a DFT grid needs beside the side lobes
    taps_per_bin: int  # of a smooth delay profile
    resolves: bool  # whether a snapshot has several pilots, and so shows a delay
    few: bool  # whether it has under `FEWEST_PILOTS`

    @property
    def aliases(self) -> int:
        """The copies of a delay that remain on the circle of the slots."""
        return self.period // self.stride


class Pattern:
    """The pilots `mask[G, K]`.

    Attributes:
        columns: the subcarriers that any snapshot observes.
        count: the mean number of pilots per snapshot.
        span: the subcarriers from the first pilot to the last, with a share of the gaps.
        spread: the variance of one snapshot's pilot positions, which sets the delay resolution.
        alias: the squared correlation of two tones 1 / `kind.period` apart.
        alias_bound: the share of a path's height that those stay under, anywhere in its bin.
        side_lobe: the highest peak that gaps put beside a path, as a share of its power.
        slots: the subcarriers from the first pilot to the last, a stride apart.
        middle: the subcarrier from which phases count.
    """

    def __init__(self, mask: NDArray[np.bool_]) -> None:
        self.mask, self.columns = mask, np.flatnonzero(mask.any(0))
        self.first, self.last, size = int(self.columns[0]), int(self.columns[-1]), len(self.columns)
        self.count, extent = float(mask.sum() / len(mask)), self.last - self.first
        self.span = round(extent * size / (size - 1)) if size > 1 else 1
        self.spread = float(np.mean([np.flatnonzero(row).var() for row in mask]))

        stride = max(int(np.gcd.reduce(self.columns - self.first)), 1)
        regular = len(mask) == 1 and size == extent // stride + 1
        slots = size
        period, self.alias, self.side_lobe = stride, float(stride > 1), 0.0
        if not regular:
            # Patterns that fill about the same part of the band get the same number of slots.
            slots = math.ceil(mask.shape[1] / stride)
            while slots * 3 // 4 > extent // stride:
                slots = slots * 3 // 4
            if self.spread:
                period, self.alias, self.side_lobe = self._lobes(stride)
        tell = 0 < self.alias < _TELLING_LOBE
        self.kind = Kind(
            subcarriers=mask.shape[1],
            groups=len(mask),
            stride=stride,
            slots=slots,
            period=period,
            regular=regular,
            lobes_tell=tell,
            oversampling=2 if tell or self.side_lobe > _HIGH_LOBE else 1,
            taps_per_bin=2 if self.count > 96 else 4,
            resolves=self.spread > 0,
            few=self.count < FEWEST_PILOTS,
        )
        self.slots = slice(self.first, self.last + 1, stride)
        self.middle, self.alias_bound = (self.first + self.last) / 2, self.alias**0.75

    def _lobes(self, stride: int) -> tuple[int, float, float]:
        """The period, `alias` and `side_lobe`, from the pilots' point-spread function."""
        size = 24 * math.ceil(self.mask.shape[1] / 3)
        width = math.sqrt(12 * self.spread + 1)
        lobes = np.mean(abs(np.fft.fft(self.mask, size)) ** 2, 0)
        lobes, period, alias = lobes / lobes[0], stride, float(stride > 1)
        # A comb that skips DC has its lobes a little off.
        reach = math.ceil(0.75 * size / self.span)
        # Over longer periods, tones would be alike merely because they are close.
        longest = max(int(width / _FEWEST_PERIODS), min(_SHORT_PERIOD, self.last - self.first))
        for tried in range(longest // stride * stride, stride, -stride):
            first = round(size / tried) - reach
            place = first + int(lobes[first : first + 2 * reach + 1].argmax())
            if lobes[place] >= _ALIAS_LOBE and round(size / place) == tried:
                period, alias = tried, float(lobes[place])
                break
        beside = lobes[math.ceil(2 * size / width) : size // (2 * period) + 1]
        return period, alias, float(beside.max(initial=0))


def pattern_of(mask: NDArray[np.bool_]) -> Pattern:
    """The pattern of the pilots `mask[T, K]`. Equal recent masks give the same object."""
    rows = mask[:1] if len(mask) == 1 or (mask == mask[:1]).all() else mask
    return _pattern(rows.tobytes(), len(rows))


@lru_cache(maxsize=256)
def _pattern(data: bytes, groups: int) -> Pattern:
    return Pattern(np.frombuffer(data, bool).reshape(groups, -1))

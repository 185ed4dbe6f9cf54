"""What the data itself says of its axes: subcarriers are sparse in delay, and taps are peaked."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from mtcpd_torch.files.axes import Names
from mtcpd_torch.files.request import Request
from mtcpd_torch.files.variables import Array, Variable

FEWEST_SUBCARRIERS = 12
"""A shorter axis has no spectrum to judge by, and is taken for subcarriers only if named so."""

_ENTRIES, _LENGTH = 2**19, 4096
"""The most that is read, in all and along the axis in question."""

_SPARSE = 0.5
"""A profile with a lower flatness is sparse."""

_FLAT = 0.8
"""A profile with a higher flatness is flat."""

_CLEARLY = 1.6
"""One profile is clearly sparser than another if their flatnesses differ by this factor."""

_STILL = 1e-6
"""Under this power of its steps, an axis holds the snapshots of a still channel."""

_MOST = 0.6
"""On an axis of taps, a quarter of the entries holds this share of the power."""

_NEARLY_ALL = 0.9
"""The share of its entries that are not zero, and of the power that early taps hold."""

_SPREAD = 0.2
"""Later taps must have this share of the power outside their two highest entries."""

_BREAK = 3.0
"""A step of this many times the usual power is a break in the band."""


def _flatness(lines: Array) -> float:
    """The geometric over the arithmetic mean of the lines' spectra: 1 for noise, 0 for a peak."""
    if len(lines) == 0 or np.mean(abs(np.diff(lines)) ** 2) < _STILL:
        return 1.0
    clipped = lines / np.maximum(abs(lines), 1)  # garbage must not decide
    powers = abs(np.fft.fft(clipped * np.hanning(lines.shape[1]))) ** 2
    logs = np.log(powers / powers.mean(1, keepdims=True).clip(1e-30) + 1e-3)
    return float(np.exp(logs.mean() + np.euler_gamma))


def _look_like_taps(lines: Array) -> bool:
    """Garbage and missing pilots are peaked too, but taps crowd together and leave no zeros."""
    if len(lines) == 0 or (lines != 0).mean() <= _NEARLY_ALL:
        return False
    powers, width = abs(lines) ** 2, lines.shape[1] // 4
    mean, usual = np.sort(powers.mean(0)), np.median(powers, 0)
    stretches = np.convolve(np.r_[usual, usual[:width]], np.ones(width), "valid")
    peaked = mean[-width:].sum() > _MOST * mean.sum()
    crowded = stretches.max() > _MOST * usual.sum()
    spread = np.sort(usual)[:-2].sum() > _SPREAD * usual.sum()
    early = stretches[0] > _NEARLY_ALL * usual.sum()
    return bool(peaked and (early or (crowded and spread)))


def _jumps(lines: Array) -> Array:
    """The power of the step to each entry from the one before, around the circle."""
    return np.sum(abs(lines - np.roll(lines, 1, 1)) ** 2, 0)


class Probe:
    """A corner of the array, to judge its axes by."""

    def __init__(self, variable: Variable) -> None:
        self._variable = variable

    def _lines(self, axis: int) -> Array:
        """Some lines `[n, size]` along an axis, each of unit power."""
        sizes = list(self._variable.shape)
        sizes[axis] = min(sizes[axis], _LENGTH)
        while math.prod(sizes) > _ENTRIES:
            longest = max((a for a in range(len(sizes)) if a != axis), key=lambda a: sizes[a])
            sizes[longest] //= 2
        block = self._variable.read(tuple(slice(0, size) for size in sizes))
        block = np.where(np.isfinite(block), block, 0)
        lines = np.moveaxis(block, axis, -1).reshape(-1, sizes[axis])
        lines = lines[lines.any(1)].astype(complex)
        lines = lines / abs(lines).max(1, keepdims=True, initial=0)
        return lines / np.sqrt((abs(lines) ** 2).mean(1, keepdims=True))

    @cached_property
    def _in_delay(self) -> dict[int, float]:
        """The flatness along each axis that is long enough."""
        sizes = enumerate(self._variable.shape)
        return {axis: _flatness(self._lines(axis)) for axis, n in sizes if n >= FEWEST_SUBCARRIERS}

    def likeliest_first(self, readings: list[Names]) -> list[Names]:
        """By how sparse in delay each one's subcarriers are, and then by how many there are."""

        def doubt(names: Names) -> tuple[float, int]:
            axis = names.index("sc")
            return min(self._in_delay.get(axis, 1.0), _SPARSE), -self._variable.shape[axis]

        return sorted(readings, key=doubt)

    def objection(self, names: Names, request: Request) -> str | None:
        """Why the data contradicts these axes, if it does."""
        axis = names.index("sc")
        if axis not in self._in_delay or not self._variable.is_complex:
            return None
        taps, own = _look_like_taps(self._lines(axis)), self._in_delay[axis]
        if request.domain == "delay":
            if taps or own > _SPARSE:
                return None
            return f"the sc axis looks like subcarriers; check {request.setting('domain', 'delay')}"
        if taps:
            return f"the sc axis looks like delay taps; try {request.setting('domain', 'delay')}"
        for other, flatness in self._in_delay.items():
            spare = names[other] not in ("bs", "sc", request.time_axis, "symbol", "time")
            if spare and flatness < _SPARSE and own > max(_CLEARLY * flatness, _FLAT):
                return f"axis {other} looks more like subcarriers than axis {axis}; check the axes"
        return self._wrong_order(axis, request)

    def _wrong_order(self, axis: int, request: Request) -> str | None:
        """The two edges of the band differ. In FFT order, they meet in the middle of the axis."""
        if self._variable.shape[axis] > _LENGTH:
            return None
        lines = self._lines(axis)
        used = np.flatnonzero(lines.any(0) & request.pilot_mask(lines.shape[1]))
        if len(used) < FEWEST_SUBCARRIERS:
            return None
        jumps = _jumps(lines[:, used])
        middle = np.searchsorted(used, lines.shape[1] / 2) % len(used)
        edges, centre = (middle, 0) if request.fft_order else (0, middle)
        # Garbage near DC makes several steps in a row.
        others = jumps[[edges, centre - 1, (centre + 1) % len(used)]]
        if jumps[centre] < _BREAK * max(*others, np.median(jumps)):
            return None
        flag = request.setting("fft_order")
        if request.fft_order:
            return f"the subcarriers seem to be in rising order; check {flag}"
        return f"the subcarriers seem to start at DC; try {flag}"

    def starts_at_dc(self, axis: int) -> bool:
        """Whether the DFT of these taps has its break in the middle, and not at its ends."""
        jumps = _jumps(np.fft.fft(self._lines(axis)))
        return bool(jumps[(len(jumps) + 1) // 2] >= jumps[0])

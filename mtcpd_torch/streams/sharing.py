"""How streams share their pilots, read off the pilot symbols themselves.

A cover code or cyclic shift along the subcarriers moves a stream by a fixed delay. Streams that
share pilots that way are one sparse channel, with a delay window each. A cover code over
neighbouring symbols is undone by a weighted sum of those symbols.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power, steering

_SHIFTS = sorted(
    {Fraction(n, d) for d in range(1, 49) for n in range(d)}, key=lambda f: (f.denominator, f)
)
"""The delays, in units of 1 / subcarrier spacing, that a code may stand for; simplest first."""

_SLACK = 1e-3
"""The rounding that is allowed in the correlation of two codes."""


@dataclass(frozen=True, eq=False)
class Bundle:
    """Streams that are estimated together: `despread` gives the sum of `gain * code * channel`."""

    streams: list[int]
    gains: Tensor  # [S], complex
    shifts: tuple[Fraction, ...]
    symbols: Tensor  # [T, L]: the OFDM symbols that make each snapshot
    weights: Tensor  # [T, L, K]: what each is multiplied by; zero off the pilots

    @cached_property
    def times(self) -> Tensor:
        return self.symbols.double().mean(1)

    @cached_property
    def pilots(self) -> Tensor:
        """Bool `[T, K]`."""
        return self.weights[:, 0] != 0

    @cached_property
    def noise_gain(self) -> float:
        """The factor that `despread` puts on the variance of the noise."""
        return float(power(self.weights).sum() / self.pilots.sum())

    @property
    def divisions(self) -> int:
        return math.lcm(*(shift.denominator for shift in self.shifts))

    def despread(self, y: Tensor) -> Tensor:
        """From `y[B, M, symbols, K]` to the snapshots `[B, M, T, K]`."""
        return (y[:, :, self.symbols.to(y.device)] * self.weights.to(y)).sum(3)


def _refusal(streams: list[int], cause: str) -> ValueError:
    return ValueError(
        f"streams {streams} share pilot positions and cannot be separated: {cause}; give them "
        "different positions, or one pilot sequence with orthogonal cover codes or cyclic shifts"
    )


def _code(ratio: Tensor, used: Tensor) -> tuple[Fraction, Tensor] | None:
    """Write `ratio[T, K]`, where `used`, as `cover[t] * exp(-2j pi shift k)`, if possible."""
    shifts = torch.tensor([float(shift) for shift in _SHIFTS], dtype=torch.float64, device="cpu")
    positions = torch.arange(ratio.shape[1], device="cpu")
    covers = (
        steering(shifts, positions, ratio.dtype) @ ratio.T * ratio.shape[1] ** 0.5 / used.sum(1)
    )
    fits = power(covers) > (1 - _SLACK / 100) * power(ratio).sum(1) / used.sum(1)
    if not fits.all(1).any():
        return None
    best = int(fits.all(1).byte().argmax())
    return _SHIFTS[best], covers[best]


def _classes(covers: Tensor, shifts: list[Fraction], length: int) -> list[list[int]] | None:
    """The streams by their cover over `length` symbols, if that and the shifts tell all apart."""
    blocks = (covers / covers.abs()).unflatten(1, (-1, length))
    products = torch.einsum("stl,rtl->srt", blocks, blocks.conj()) / length
    same = products.mean(2).abs() > 1 - _SLACK
    orthogonal = products.abs().amax(2) < _SLACK
    if not (same | orthogonal).all():
        return None
    classes = [
        list(row) for row in dict.fromkeys(tuple(row.nonzero()[:, 0].tolist()) for row in same)
    ]
    distinct = all(len({shifts[s] for s in members}) == len(members) for members in classes)
    return classes if distinct else None


def _split(pilots: Tensor, streams: list[int]) -> list[Bundle]:
    """The bundles of `streams`, which all have their `pilots[streams, symbols, K]` in one place."""
    symbols = (pilots[streams[0]] != 0).any(1).nonzero()[:, 0]
    values = pilots[streams][:, symbols]
    used = values[0] != 0
    codes = [_code(torch.where(used, own / values[0], 0), used) for own in values]
    shifts = [code[0] for code in codes if code]
    covers = [code[1] for code in codes if code]
    if len(shifts) < len(streams):
        raise _refusal(streams, "their sequences are unrelated, as under different scrambling")

    for length in (n for n in range(1, len(symbols) + 1) if len(symbols) % n == 0):
        masks = used.unflatten(0, (-1, length))
        classes = _classes(torch.stack(covers), shifts, length)
        if classes and (masks == masks[:, :1]).all():
            break
    else:
        raise _refusal(streams, "their codes are not orthogonal")
    return [
        Bundle(
            streams=[streams[s] for s in members],
            gains=torch.stack([covers[s][0] / covers[members[0]][0] for s in members]),
            shifts=tuple((shifts[s] - shifts[members[0]]) % 1 for s in members),
            symbols=symbols.view(-1, length),
            weights=torch.where(used, 1 / values[members[0]], 0).unflatten(0, (-1, length))
            / length,
        )
        for members in classes
    ]


def bundles(pilots: Tensor) -> list[Bundle]:
    """The bundles of the streams with `pilots[streams, symbols, K]`, zero where there is none."""
    pilots = pilots.to("cpu", torch.complex128)
    used = (pilots != 0).flatten(1)
    if not used.any(1).all():
        raise ValueError("a stream has no pilots; give the resource grid a pilot pattern")
    overlapping = used.double() @ used.double().T > 0
    result = []
    for streams in dict.fromkeys(tuple(row.nonzero()[:, 0].tolist()) for row in overlapping):
        if not (used[list(streams)] == used[streams[0]]).all():
            raise _refusal(list(streams), "their positions overlap only in part")
        result += _split(pilots, list(streams))
    return result

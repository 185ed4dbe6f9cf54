"""How streams share their pilots, read off the pilot symbols themselves.

A cover code or cyclic shift along the subcarriers moves a stream by a fixed delay. Streams that
share pilots that way are one sparse channel, with a delay window each. A cover code over
neighbouring symbols is undone by a weighted sum of those symbols. Any other streams make bundles of
their own, which overlap.
"""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import combinations

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import phasors, power

_SHIFTS = sorted(
    {Fraction(n, d) for d in range(1, 49) for n in range(d)}, key=lambda f: (f.denominator, f)
)
"""The delays, in units of 1 / subcarrier spacing, that a code may stand for; simplest first."""

_SLACK = 1e-3
"""The rounding that is allowed in the correlation of two codes."""

_COHERENT = 0.8
"""From this correlation between neighbouring pilots on, another sequence passes for a delay."""

_PLACES = 24
"""Such a delay is rounded to this part of the period. That keeps every cyclic shift of 5G."""


@dataclass(frozen=True, eq=False)
class Bundle:
    """Streams that are estimated together: `despread` gives the sum of `gain * code * channel`."""

    streams: list[int]
    gains: Tensor  # [S], complex
    shifts: tuple[Fraction, ...]
    symbols: Tensor  # [T, L]: the OFDM symbols that make each snapshot
    weights: Tensor  # [T, L, K]: what each is multiplied by; zero off the pilots
    foreign: tuple[Fraction, ...] = ()  # the shifts of other streams on a part of its pilots
    rivals: tuple[int, ...] = ()  # those streams
    clashes: bool = False  # whether one of those cannot be told from one of its own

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

    @cached_property
    def stride(self) -> int:
        """All its pilots lie on a comb with this spacing."""
        return max(math.gcd(*self.pilots.any(0).nonzero()[:, 0].diff().tolist()), 1)

    def despread(self, y: Tensor) -> Tensor:
        """From `y[B, M, symbols, K]` to the snapshots `[B, M, T, K]`."""
        return (y[:, :, self.symbols.to(y.device)] * self.weights.to(y)).sum(3)


def _code(own: Tensor, other: Tensor) -> tuple[Fraction, Tensor] | None:
    """Write `own[T, K]` as `other * cover[t] * exp(-2j pi shift k)` where both are, if possible."""
    used = (own != 0) & (other != 0)
    ratio, used = torch.where(used, own / other, 0)[used.any(1)], used[used.any(1)]
    # Two neighbouring pilots leave few shifts to try.
    near = used[0].nonzero()[:2, 0]
    step = complex(ratio[0, near[-1]] / ratio[0, near[0]])
    turn, gap = math.atan2(step.imag, step.real) / (2 * math.pi), int(near[-1] - near[0])
    positions = torch.arange(ratio.shape[1], dtype=torch.float64, device="cpu")
    for shift in _SHIFTS:
        if abs((shift.numerator * gap / shift.denominator + turn + 0.5) % 1 - 0.5) < _SLACK:
            cover = (
                ratio @ phasors(2 * math.pi * float(shift) * positions, ratio.dtype) / used.sum(1)
            )
            if (power(cover) > (1 - _SLACK / 100) * power(ratio).sum(1) / used.sum(1)).all():
                return shift, cover
    return None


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


def _split(pilots: Tensor, codes: dict[int, tuple[Fraction, Tensor]]) -> list[Bundle]:
    """The bundles of streams whose `pilots[streams, symbols, K]` differ only by their `codes`."""
    streams, shifts = list(codes), [shift for shift, _ in codes.values()]
    covers = torch.stack([cover for _, cover in codes.values()])
    symbols = (pilots[streams[0]] != 0).any(1).nonzero()[:, 0]
    values = pilots[streams][:, symbols]
    used = values[0] != 0
    for length in (n for n in range(1, len(symbols) + 1) if len(symbols) % n == 0):
        masks = used.unflatten(0, (-1, length))
        classes = _classes(covers, shifts, length)
        if classes and (masks == masks[:, :1]).all():
            break
    else:
        for a, b in combinations(range(len(streams)), 2):
            if shifts[a] == shifts[b] and (covers[a] / covers[b]).sgn().mean().abs() > 1 - _SLACK:
                raise ValueError(
                    f"streams {[streams[a], streams[b]]} share pilot positions and cannot be "
                    "separated: their codes are not orthogonal, but the same; give them different "
                    "positions, cyclic shifts or sequences"
                )
        length, classes = 1, [[s] for s in range(len(streams))]
    weights = torch.where(used, 1 / values, 0).unflatten(1, (-1, length)) / length
    return [
        Bundle(
            streams=[streams[s] for s in members],
            gains=covers[members, 0] / covers[members[0], 0],
            shifts=tuple((shifts[s] - shifts[members[0]]) % 1 for s in members),
            symbols=symbols.view(-1, length),
            weights=weights[members[0]],
        )
        for members in classes
    ]


def _seeming_shift(own: Tensor, other: Tensor) -> Fraction | None:
    """The least delay that `own[T, K]` seems to have when `other` is despread, if it has few.

    So it is with one Zadoff-Chu group at two lengths, whose chirps have nearly the same rate.
    """
    ratio = torch.where(other != 0, own / other, 0).sgn()
    gap = math.gcd(*ratio.any(0).nonzero()[:, 0].diff().tolist())
    steps = ratio[:, gap:] * ratio[:, : ratio.shape[1] - gap].conj()
    mean = complex(steps.sum() / steps.count_nonzero().clamp_min(1))
    if abs(mean) < _COHERENT:
        return None
    # Delays that are spread evenly over a width w give |mean| = sinc(w), or 1 - (pi w)^2 / 6.
    width = math.sqrt(6 * max(1 - abs(mean), 0)) / math.pi
    first = -cmath.phase(mean) / (2 * math.pi) - width / 2
    return Fraction(round(first * _PLACES) % _PLACES, _PLACES * max(gap, 1))


def _with_foreign(bundle: Bundle, pilots: Tensor, others: list[int]) -> Bundle:
    """One of the `others` that is little more than shifted would pass for a late path."""
    places = {shift * bundle.stride % 1 for shift in bundle.shifts}
    own, foreign, rivals, clashes = set(places), [], [], False
    for other in others:
        shift = _seeming_shift(pilots[other], pilots[bundle.streams[0]])
        if shift is None:
            continue
        rivals.append(other)
        place = shift * bundle.stride % 1
        clashes |= any(min((place - x) % 1, (x - place) % 1) < Fraction(2, _PLACES) for x in own)
        if place not in places:
            foreign.append(shift)
            places.add(place)
    return replace(bundle, foreign=tuple(foreign), rivals=tuple(rivals), clashes=clashes)


def bundles(pilots: Tensor) -> tuple[list[Bundle], bool]:
    """The bundles of the streams with `pilots[streams, symbols, K]`, zero where there is none.

    Also whether any two of them have a pilot in the same place.
    """
    pilots = pilots.to("cpu", torch.complex128)
    used = (pilots != 0).flatten(1)
    if not used.any(1).all():
        raise ValueError("a stream has no pilots; give the resource grid a pilot pattern")
    families: dict[bytes, list[dict[int, tuple[Fraction, Tensor]]]] = defaultdict(list)
    for stream, own in enumerate(pilots):
        alike = families[used[stream].numpy().tobytes()]
        for family in (*alike, {}):
            if code := _code(own, pilots[next(iter(family), stream)]):
                alike += [family] * (not family)
                family[stream] = code
                break
    found = [x for alike in families.values() for family in alike for x in _split(pilots, family)]
    overlapping = used.double() @ used.double().T > 0
    result, crossing = [], False
    for bundle in found:
        near = overlapping[bundle.streams[0]].nonzero()[:, 0].tolist()
        others = [stream for stream in near if stream not in bundle.streams]
        result.append(
            _with_foreign(bundle, pilots, others) if bundle.symbols.shape[1] == 1 else bundle
        )
        crossing |= bool(others)
    return result, crossing

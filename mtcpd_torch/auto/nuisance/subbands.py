"""Sub-bands with gains of their own: precoding bundles, bonded channels, and empty parts of a band.

Sub-bands with the same pilots become further ports of one sample. So they share the paths and the
noise, and each path has a free gain in each of them. If they differ by only a phase, that is taken
out instead, and the band is estimated as a whole.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from einops import rearrange, reduce
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.contender import CERTAIN, Contender, Proposal
from mtcpd_torch.auto.fit import Nuisance
from mtcpd_torch.auto.measurement import Measurement, preview_of
from mtcpd_torch.auto.model.layout import Layout, Times
from mtcpd_torch.auto.nuisance.borders import Breaks, roundness
from mtcpd_torch.auto.nuisance.breaks import find_breaks
from mtcpd_torch.auto.nuisance.phase_steps import around, phase_steps
from mtcpd_torch.auto.rendered import Render, Rendered
from mtcpd_torch.numerics.algebra import per_sample, phasors, power
from mtcpd_torch.numerics.rows import Rows, grouped, send

_BREAK_COST = 10.0
"""What the choice of a border adds to the score."""

_ROUND = 8
"""A border between two pilots is taken as exact if it has this `roundness`."""


def _alike(measurement: Measurement, breaks: Breaks) -> list[list[slice]]:
    """The sub-bands in groups with the same pilots, the widest group first."""
    groups = defaultdict(list)
    for start, end in pairwise([0, *breaks, measurement.y.shape[-1]]):
        groups[measurement.masks[0, :, start:end].tobytes()].append(slice(start, end))
    return sorted(groups.values(), key=lambda bands: -sum(b.stop - b.start for b in bands))


def _in_doubt(border: int, before: int, after: int, breaks: Breaks) -> tuple[int, int]:
    """The last subcarrier that is surely ahead of a border, and the first that is surely behind it.

    The border lies between the pilots `before` and `after`.
    """
    if roundness(border) < _ROUND:
        return before, after
    widths = np.diff(breaks if len(breaks) > 2 else (0, *breaks))
    if len(widths) > 1 and (widths == widths[0]).all():
        return border - 1, border
    rivals = [k for k in range(before + 1, after + 1) if roundness(k) >= _ROUND]
    return rivals[0] - 1, rivals[-1]


def _across_borders(x: Rendered, measurement: Measurement, breaks: Breaks) -> Rendered:
    """`x` with a straight line over the subcarriers that may lie on either side of a border."""
    columns = np.flatnonzero(measurement.masks[0].any(0))
    for border in breaks:
        pilots = columns[columns.searchsorted(border) + np.arange(-1, 1)].tolist()
        before, after = _in_doubt(border, pilots[0], pilots[1], breaks)
        if after == before + 1:
            continue
        gap, ends = slice(before + 1, after), x.channel[..., [before, after]]
        jump = ends.diff()
        shares = torch.linspace(0, 1, after - before + 1, device=jump.device)[1:-1].to(x.error)
        x.channel[..., gap] = ends[..., :1] + shares * jump
        spread = power(jump.detach()).mean((3, 4)) * shares * (1 - shares)
        x = error.added(x, torch.nn.functional.pad(spread, (gap.start, x.error.shape[3] - after)))
    return x


def _side_by_side(x: Rendered, bands: list[slice], layout: Layout) -> Rendered:
    """From a fit whose ports are these sub-bands to one with them along its subcarriers."""
    channel = x.channel.unflatten(3, (len(bands), -1))
    if len(layout.shifts) > 1:  # the streams' codes count their phases from subcarrier 0
        cycles = np.outer(layout.shifts, [band.start for band in bands]) / layout.divisions
        turns = phasors(send(2 * math.pi * cycles, channel.device), channel.dtype)
        channel = channel * turns[:, None, :, None, None, None]
    gains = x.paths.gains[..., : x.paths.gains.shape[2] // len(bands)]
    turns = phasors(2 * math.pi * bands[0].start * x.paths.delay, gains.dtype)
    return replace(
        x,
        channel=rearrange(channel, "b s a band n m k -> b s a n m (band k)"),
        error=x.error.repeat(1, 1, 1, len(bands)),
        profile=reduce(x.profile, "b (band n) m -> b n m", "mean", band=len(bands)),
        paths=replace(x.paths, gains=gains * turns[..., None]),
    )


@dataclass(frozen=True)
class Subbands(Nuisance):
    """For samples that share their pilots. The widest group of sub-bands shows the noise."""

    breaks: Breaks
    narrow = True

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        for bands in _alike(measurement, self.breaks):
            y = torch.cat([measurement.y[..., band] for band in bands], 2)
            yield replace(measurement, y=y, masks=measurement.masks[..., bands[0]]).measured()

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        groups, layout = _alike(measurement, self.breaks), measurement.layout
        each = [_side_by_side(x(at), bands, layout) for bands, x in zip(groups, parts, strict=True)]
        columns = np.concatenate([np.r_[tuple(bands)] for bands in groups])
        channel = torch.cat([x.channel for x in each], -1)
        errors = torch.cat([x.error for x in each], -1)
        whole = replace(functools.reduce(Rendered.joined, each), channel=channel, error=errors)
        order = send(columns.argsort(), measurement.device)
        return _across_borders(whole.moved(lambda x: x[..., order]), measurement, self.breaks)


@dataclass(frozen=True, eq=False)
class PhaseSteps(Nuisance):
    breaks: Breaks
    steps: NDArray[np.float64]  # [B, borders], in radians

    def select(self, rows: Rows) -> PhaseSteps:
        return replace(self, steps=self.steps[rows.host])

    def _factors(self, y: Tensor) -> Tensor:
        band = np.searchsorted(self.breaks, np.arange(y.shape[-1]), "right")
        phases = np.pad(self.steps.cumsum(1), [(0, 0), (1, 0)])[:, band]
        return phasors(send(phases, y.device), y.dtype)

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        y = measurement.y
        yield replace(measurement, y=y * per_sample(self._factors(y).conj(), 5))

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        x = parts[0](at)
        x = replace(x, channel=x.channel * per_sample(self._factors(measurement.y), 6))
        return _across_borders(x, measurement, self.breaks)


def _found(measurement: Measurement) -> list[Breaks]:
    """Each sample's borders. Those that the preview suggests are confirmed on all antennas."""
    result: list[Breaks] = [()] * len(measurement.y)
    for pattern, rows in grouped(measurement.patterns, measurement.device):
        preview = measurement.preview if rows.whole else measurement.preview[rows.host]
        some, found = rows.host, find_breaks(preview, pattern, measurement.preview_is_partial)
        if measurement.preview_is_partial and any(found):
            some = some[list(map(bool, found))]
            found = find_breaks(measurement.on_host(some), pattern)
        for row, breaks in zip(some, found, strict=True):
            result[row] = breaks
    return result


def _proposals(
    contender: Contender, found: list[Breaks], depth: int | None, cost: float
) -> Iterator[Proposal]:
    if any(found):
        labels = list(zip(contender.measurement.patterns, found, strict=True))
        for (_, breaks), rows in grouped(labels, contender.measurement.device):
            if breaks:
                rival = contender.rival(rows, Subbands(breaks), depth=depth)
                yield Proposal(rows, rival, cost)


def _last(contender: Contender) -> Nuisance | None:
    return contender.nuisances[-1] if contender.nuisances else None


def parted(contender: Contender) -> Iterator[Proposal]:
    """The borders that the data shows. They stand until `whole` challenges them."""
    if not isinstance(_last(contender), Subbands) and (measurement := contender.seen()):
        yield from _proposals(contender, _found(measurement), None, CERTAIN)


def parted_again(contender: Contender) -> Iterator[Proposal]:
    """The borders so far, and those that the sub-bands show."""
    old = _last(contender)
    if not isinstance(old, Subbands) or (measurement := contender.seen(-1)) is None:
        return
    new: list[set[int]] = [set() for _ in measurement.y]
    for bands, part in zip(_alike(measurement, old.breaks), old.undo(measurement), strict=True):
        for own, breaks in zip(new, _found(part), strict=True):
            own.update(band.start + k for band in bands for k in breaks)
    found = [tuple(sorted({*old.breaks, *x})) if x else () for x in new]
    yield from _proposals(contender, found, -1, _BREAK_COST)


def turned(contender: Contender) -> Iterator[Proposal]:
    """One band with a step of the phase at each border, where that explains the sub-bands."""
    old = _last(contender)
    if not isinstance(old, Subbands) or (measurement := contender.seen(-1)) is None:
        return
    layout, pilots, device = measurement.layout, measurement.masks[0].all(0), measurement.device
    # Streams that share their pilots have phases of their own, and so do pasted hops.
    if not pilots.any() or layout != contender.measurement.layout or len(layout.shifts) > 1:
        return
    x, columns = contender.rendered, send(around(old.breaks, len(pilots)), device)
    vectors = measurement.y.detach().flatten(1, 3)[..., columns]
    h = preview_of(x.channel[:, :, contender.layout.distances.argmin()])
    data, noise = (z.cpu().numpy() for z in (vectors.transpose(1, 2), x.noise_var))
    h = h.reshape(len(h), -1, len(pilots))
    borders, steps, plain = phase_steps(data, h, noise, pilots, old.breaks)
    # The score is too low for a dense fit of each sub-band, so plain steps get 1 off per entry.
    costs = len(old.breaks) - plain * (vectors.shape[1] * pilots.sum())
    for (exact, cost), rows in grouped(list(zip(borders, costs.tolist(), strict=True)), device):
        if exact is not None:
            rival = contender.rival(rows, PhaseSteps(exact, steps[rows.host]), depth=-1)
            yield Proposal(rows, rival, cost)


def whole(contender: Contender) -> Iterator[Proposal]:
    """The band without any border after all. A weak fault at its edge may have looked like one."""
    if isinstance(_last(contender), Subbands | PhaseSteps):
        rows, recipe, cost = contender.everyone, contender.measurement.recipe, 0.0
        if not any(hasattr(x, "breaks") for x in contender.nuisances[:-1]):  # as hops give them
            recipe, cost = replace(recipe, white=False), -_BREAK_COST
        yield Proposal(rows, contender.rival(rows, depth=-1, recipe=recipe), cost)

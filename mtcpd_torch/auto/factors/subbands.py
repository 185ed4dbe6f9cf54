"""Sub-bands with gains of their own: precoding bundles, bonded channels, and empty parts of a band.

Sub-bands with the same pilots become further ports of one sample. So they share the paths and the
noise, and each path has a free gain in each of them. If they differ by only a phase, that is taken
out instead, and the band is estimated as a whole.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from einops import rearrange, reduce
from numpy.typing import NDArray

from mtcpd_torch.auto.factors.borders import Breaks, roundness
from mtcpd_torch.auto.factors.breaks import find_breaks
from mtcpd_torch.auto.factors.phase_steps import around, phase_steps
from mtcpd_torch.auto.factors.samples import Estimator, Samples, better, preview_of, with_rivals
from mtcpd_torch.auto.model.grid import per_sample
from mtcpd_torch.auto.stages import Outcome
from mtcpd_torch.numerics.algebra import phasors, power
from mtcpd_torch.numerics.rows import Rows, grouped, send

BREAK_COST = 10.0
"""What the choice of a border adds to the score."""

_ROUND = 8
"""A border between two pilots is taken as exact if it has this `roundness`."""

_NEAR = 4
"""A border may lie unseen if it is more than so many subcarriers from a pilot."""

_WIDE = 12
"""Over so many further subcarriers, the chance of such a border rises to one."""


def _alike(samples: Samples, breaks: Breaks) -> list[list[slice]]:
    """The sub-bands in groups with the same pilots, the widest group first."""
    groups = defaultdict(list)
    for start, end in pairwise([0, *breaks, samples.y.shape[-1]]):
        groups[samples.masks[0, :, start:end].tobytes()].append(slice(start, end))
    return sorted(groups.values(), key=lambda bands: -sum(b.stop - b.start for b in bands))


def _as_ports(estimate: Estimator, samples: Samples, bands: list[slice]) -> Outcome:
    """The estimate of these sub-bands, side by side along its subcarriers."""
    y = torch.cat([samples.y[..., band] for band in bands], 2)
    layout = samples.layout
    x = estimate(samples.with_data(y, masks=samples.masks[..., bands[0]]).measured())
    channel = x.channel.unflatten(3, (len(bands), -1))
    if len(layout.shifts) > 1:  # the streams' codes count their phases from subcarrier 0
        cycles = np.outer(layout.shifts, [band.start for band in bands]) / layout.divisions
        turns = phasors(torch.from_numpy(2 * math.pi * cycles).to(y.device), y.dtype)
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


def _across_borders(x: Outcome, columns: NDArray[np.int64], breaks: Breaks) -> Outcome:
    """`x` with a straight line over the subcarriers that may lie on either side of a border."""
    for border in breaks:
        pilots = columns[columns.searchsorted(border) + np.arange(-1, 1)].tolist()
        before, after = _in_doubt(border, pilots[0], pilots[1], breaks)
        if after == before + 1:
            continue
        gap, ends = slice(before + 1, after), x.channel[..., [before, after]]
        jump = ends.diff()
        shares = torch.linspace(0, 1, after - before + 1, device=jump.device)[1:-1].to(x.error)
        x.channel[..., gap] = ends[..., :1] + shares * jump
        at_ends = x.error[..., [before, after]].mean(3, keepdim=True)
        x.error[..., gap] = at_ends + power(jump.detach()).mean((3, 4)) * shares * (1 - shares)
    return x


def _with_hidden_borders(x: Outcome, columns: NDArray[np.int64]) -> Outcome:
    """`x` with the error of further borders, which may lie unseen far from any pilot."""
    k = np.arange(x.error.shape[-1])
    around = columns.take(columns.searchsorted(k) + np.array([[-1], [0]]), mode="clip")
    distances = abs(k - around).min(0)
    chances = ((distances - _NEAR) / _WIDE).clip(0, 1)
    if not chances.any():
        return x
    powers = power(x.channel.detach()[..., columns]).mean((3, 4, 5))[..., None]
    return replace(x, error=x.error.maximum(powers * send(chances, powers.device).to(powers)))


def _at_borders(x: Outcome, breaks: Breaks, samples: Samples) -> Outcome:
    pilots = np.flatnonzero(samples.masks[0].any(0))
    return _with_hidden_borders(_across_borders(x, pilots, breaks), pilots)


def in_subbands(estimate: Estimator, breaks: Breaks, samples: Samples) -> Outcome:
    """Estimate samples that share their pilots and `breaks`. The widest group shows the noise."""
    groups, parts = _alike(samples, breaks), []
    for bands in groups:
        parts.append(_as_ports(estimate, samples, bands))
        if samples.given.level is None:
            samples = replace(samples, given=replace(samples.given, level=parts[0].noise_var))
    columns = np.concatenate([np.r_[tuple(bands)] for bands in groups])
    order = torch.from_numpy(columns.argsort()).to(samples.y.device)
    scores = [x.score for x in parts if x.score is not None]
    whole = replace(
        parts[0],
        channel=torch.cat([x.channel for x in parts], -1)[..., order],
        error=torch.cat([x.error for x in parts], -1)[..., order],
        cause=torch.stack([x.cause for x in parts]).amax(0),
        shares=torch.stack([x.shares for x in parts]).sum(0),
        score=torch.stack(scores).sum(0) if scores else None,
    )
    return _at_borders(whole, breaks, samples)


def _turned(
    estimate: Estimator, breaks: Breaks, steps: NDArray[np.float64], samples: Samples
) -> Outcome:
    """Estimate as one band, without the `steps[B, borders]` of the phase."""
    band = np.searchsorted(breaks, np.arange(samples.y.shape[-1]), "right")
    phases = np.pad(steps.cumsum(1), [(0, 0), (1, 0)])[:, band]
    factors = phasors(send(phases, samples.y.device), samples.y.dtype)
    x = estimate(samples.with_data(samples.y * per_sample(factors.conj(), 5)))
    return _at_borders(replace(x, channel=x.channel * per_sample(factors, 6)), breaks, samples)


def _with_borders(
    estimate: Estimator, breaks: Breaks, try_phases: bool, samples: Samples
) -> Outcome:
    """As `in_subbands`, or `_turned` if `try_phases` and a phase per sub-band does better.

    A large jump can hide a small one, so both are tested for borders again.
    """
    x = in_subbands(partial(with_subbands, estimate, try_phases=try_phases), breaks, samples)
    pilots, device = samples.masks[0].all(0), samples.y.device
    # Streams that share their pilots have phases of their own.
    if not try_phases or len(samples.layout.shifts) > 1 or not pilots.any():
        return x
    vectors = samples.y.detach().flatten(1, 3)[..., send(around(breaks, len(pilots)), device)]
    h = preview_of(x.channel[:, :, samples.layout.distances.argmin()])
    borders, steps, plain = phase_steps(
        vectors.transpose(1, 2).cpu().numpy(),
        h.reshape(len(h), -1, len(pilots)),
        x.noise_var.cpu().numpy(),
        pilots,
        breaks,
    )
    # The score is too low for a dense fit of each sub-band, so plain steps get 1 off per entry.
    costs = len(breaks) - plain * (vectors.shape[1] * pilots.sum())
    again = partial(with_subbands, estimate, try_phases=False)
    for (exact, cost), rows in grouped(list(zip(borders, costs.tolist(), strict=True)), device):
        if exact is not None:
            whole = _turned(again, exact, steps[rows.host], samples.select(rows))
            x = rows.put(x, better(rows.take(x), whole, cost))
    return x


def with_subbands(estimate: Estimator, samples: Samples, try_phases: bool = True) -> Outcome:
    """`estimate`, or `_with_borders` where that explains the data better."""
    labels: list[object] = [None] * len(samples.y)
    for pattern, rows in grouped(samples.patterns, samples.y.device):
        preview = samples.preview if rows.whole else samples.preview[rows.host]
        some, found = rows.host, find_breaks(preview, pattern, samples.preview_is_partial)
        if samples.preview_is_partial and any(found):
            some = some[list(map(bool, found))]
            found = find_breaks(samples.on_host(some), pattern)
        for row, breaks in zip(some, found, strict=True):
            if breaks:
                labels[row] = pattern, breaks
    rivals: list[tuple[Rows, Estimator, float]] = [
        (rows, partial(_with_borders, estimate, label[1], try_phases), BREAK_COST)
        for label, rows in grouped(labels, samples.y.device)
        if label is not None
    ]
    return with_rivals(estimate, samples, rivals)

"""Other uses of a sequence's snapshots: only the rich ones, each alone, or means of several."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import WINDOW
from mtcpd_torch.auto.nuisance.contender import Contender, Nuisance, Proposal, Windows
from mtcpd_torch.numerics.algebra import energy, inner, phasors, power
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.rows import grouped, map_tensors, marked, send

SEGMENTS = Windows(WINDOW**2)
"""No snapshot tells of those in another segment."""

_SPARSE = 4
"""A snapshot is sparse if another has this many times its pilots."""

_COHERENT, _ALIKE = 0.9, 0.65
"""Successive snapshots belong together if they correlate this much, or else their spectra do."""

_FEW_BEAMS = 8
"""The spectra of no more beams than this are too coarse to tell."""


@dataclass(frozen=True)
class Richest(Nuisance):
    """The snapshots `rich`. Each of the others shows only its common phase, as PT-RS is meant to.

    They are held out of the fit, so they also show its error.
    """

    rich: tuple[int, ...]

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        layout = measurement.layout
        times = tuple(layout.times[t] for t in self.rich)
        at = (*layout.wanted, *layout.times)
        yield measurement.snapshots(list(self.rich), replace(layout, times=times, at=at))

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        x, layout, count = next(fits), measurement.layout, len(measurement.layout.wanted)
        pilots = send(measurement.masks, measurement.device)
        y, guess = (
            measurement.y.detach(),
            x.channel.detach()[:, 0, count:] * pilots[:, :, None, None],
        )
        entries = pilots.sum(2) * y.shape[2:4].numel()
        noise = x.noise_var[:, None]
        products, signal = (guess.conj() * y).sum((2, 3, 4)), energy(guess, 3).clamp_min(1e-30)
        # A phase with the variance v is shrunk by the spread of all phases, as by Wiener.
        angles, variances = products.angle(), (noise / (2 * signal)).clamp_max(math.pi**2 / 3)
        chance = noise_quantile(len(layout.times) / 2, 0.9) * variances
        spread = (angles.square() - chance).mean(1, keepdim=True).clamp_min(1e-30)
        shares = spread / (spread + variances)
        missed = (energy(y, 3) + signal - 2 * products.abs()) / entries - noise
        missed = missed - x.error[:, 0, count:].mean(2) - 2 * noise / entries.sqrt()
        further = missed.clamp_min(0) + shares * variances * signal / entries
        nearest = layout.nearest
        turns = phasors((shares * angles)[:, nearest], y.dtype)
        return replace(
            x,
            channel=x.channel[:, :, :count] * turns[:, None, :, None, None, None],
            error=x.error[:, :, :count] + further[:, None, nearest, None],
        )


def richest(contender: Contender) -> Iterator[Proposal]:
    """Where some snapshots are sparse, the fit without them."""
    measurement = contender.measurement
    if len(measurement.layout.times) == 1 or not measurement.is_direct:
        return
    counts = measurement.masks.sum(2)
    flags = _SPARSE * counts > counts.max(1, keepdims=True)
    for rich, rows in grouped(
        [tuple(np.flatnonzero(x).tolist()) for x in flags], measurement.device
    ):
        if len(rich) < counts.shape[1]:
            yield Proposal(rows, (Richest(rich),), trusted=True)


class EachSnapshot(Nuisance):
    """Each snapshot as a sample of its own."""

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        y, masks = measurement.y, measurement.masks
        yield measurement.with_data(
            y.flatten(0, 1)[:, None],
            masks=masks.reshape(-1, 1, masks.shape[2]),
            layout=replace(measurement.layout, times=(0.0,), at=None),
            given=map_tensors(lambda x: x.repeat_interleave(y.shape[1], 0), measurement.given),
        )

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        each, batch = next(fits), len(measurement.y)
        channel, error = (
            rearrange(x, "(b a) s 1 ... -> b s a ...", b=batch) for x in (each.channel, each.error)
        )
        x = map_tensors(lambda z: z[:: len(z) // batch], each)
        cause = each.cause.view(batch, -1).amax(1)
        score = None if each.score is None else each.score.view(batch, -1).sum(1)
        x = replace(x, signal=each.signal.view(batch, -1, 2).sum(1))
        return replace(x, channel=channel, error=error, cause=cause, score=score)


def _likeness(x: Tensor) -> Tensor:
    """The least correlation `[B]` of the successive snapshots of `x[B, T, ...]`."""
    flat = x.flatten(2)
    norms, products = energy(flat).sqrt(), inner(flat[:, 1:], flat[:, :-1]).abs()
    return (products / (norms[:, 1:] * norms[:, :-1]).clamp_min(1e-30)).amin(1)


def apart(contender: Contender) -> Iterator[Proposal]:
    """Where successive snapshots have their power at other beams or delays, each alone."""
    measurement, layout = contender.measurement, contender.measurement.layout
    if len(layout.times) == 1 or layout.wanted != layout.times:
        return
    if measurement.given.combiner is not None or contender.nuisances:
        return
    channel = contender.fit.channel.detach()[:, 0]
    (rows,) = marked(_likeness(channel) < _COHERENT)
    if rows and channel.shape[2:4].numel() > _FEW_BEAMS:
        sizes = power(torch.fft.fft2(rows.take(channel))).sum(2).sqrt()
        rows = rows.among(marked(_likeness(sizes) < _ALIKE)[0])
    if rows:
        yield Proposal(rows, (EachSnapshot(),), cost=0, warm=False)


@dataclass(frozen=True)
class Pooled(Nuisance):
    """The means of `size` successive snapshots, without their frequency offset.

    A window then reaches that much further, which a slow channel gains by.
    """

    size: int

    def _rate(self, measurement: Measurement) -> Tensor:
        """The frequency offset `[B, 1]` in radians per step, measured over ever longer lags."""
        y = measurement.y.detach().flatten(2)
        times = send(np.array(measurement.layout.in_steps().times), y.device)
        rate = times.new_zeros(len(y), 1)
        for lag in dict.fromkeys((1, min(4, self.size), self.size)):
            products, spans = (
                inner(y[:, :-lag], y[:, lag:]),
                times[lag:] - times[:-lag],
            )
            rest = (products * phasors(-rate * spans, y.dtype)).sum(1, keepdim=True)
            rate = rate + rest.angle() / spans.median()
        return rate

    def _turns(self, measurement: Measurement, times: tuple[float, ...]) -> Tensor:
        steps = send(np.array(times), measurement.device)
        return phasors(self._rate(measurement) * steps, measurement.y.dtype)[:, :, None, None, None]

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        layout, given = measurement.layout, measurement.given
        first = len(layout.times) % self.size
        y = measurement.y * self._turns(measurement, layout.in_steps().times).conj()
        times = np.reshape(layout.times[first:], (-1, self.size)).mean(1)
        yield measurement.with_data(
            y[:, first:].unflatten(1, (-1, self.size)).mean(2),
            masks=measurement.masks[:, first :: self.size],
            layout=replace(layout, times=tuple(times.tolist()), at=layout.wanted),
            given=given if given.level is None else replace(given, level=given.level / self.size),
        )

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        x, turns = next(fits), self._turns(measurement, measurement.layout.in_steps().wanted)
        return replace(x, channel=x.channel * turns[:, None])


def pooled(size: int, contender: Contender) -> Iterator[Proposal]:
    """For a sequence longer than the windows so far, means of up to `size` snapshots."""
    reached = WINDOW * size // 4
    if len(contender.measurement.layout.times) <= reached or not contender.measurement.is_direct:
        return
    measurement = contender.seen()
    if measurement is None or (count := len(measurement.layout.times)) <= reached:
        return
    nuisance = Pooled(min(size, math.ceil(count / WINDOW)))
    for alike, rows in grouped(
        [len(p.mask) == 1 for p in measurement.patterns], measurement.device
    ):
        if alike:
            yield contender.propose(rows, nuisance)

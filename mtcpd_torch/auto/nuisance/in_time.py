"""Other uses of a sequence's snapshots: only the rich ones, or means of several."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.contender import Contender, Proposal
from mtcpd_torch.auto.fit import Nuisance
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import WINDOW, Times
from mtcpd_torch.auto.rendered import Render, Rendered
from mtcpd_torch.numerics.algebra import inner, phasors
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.held_out import held_out
from mtcpd_torch.numerics.rows import Rows, grouped, send

_SPARSE, _TIE = 4, 1.5
"""A snapshot is sparse if another has the first times its pilots. A fit with such snapshots must
claim to be better by the second, so that more pilots make nothing worse."""


@dataclass(frozen=True)
class Richest(Nuisance):
    """The snapshots `rich`. Each of the others shows only its common phase, as PT-RS is meant to.

    They are held out of the fit, so they also show its error.
    """

    rich: tuple[int, ...]

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        yield measurement.snapshots(list(self.rich))

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        layout, pilots = measurement.layout.wanting(at), send(measurement.masks, measurement.device)
        x = parts[0]((*at, *layout.times))
        guess = x.channel[:, 0, len(at) :] * pilots[:, :, None, None]
        noise, entries = x.noise_var[:, None], pilots.sum(2) * guess.shape[2:4].numel()
        test = held_out(measurement.y.flatten(2), guess.flatten(2), entries, noise)
        # A phase with the variance v is shrunk by the spread of all phases, as by Wiener.
        angles, powers = test.confirmed.angle(), test.size / entries
        variances = (noise / (2 * test.size)).clamp_max(math.pi**2 / 3)
        chance = noise_quantile(len(layout.times) / 2, 0.999) * variances
        spread = (angles.square() - chance).mean(1, keepdim=True).clamp_min(1e-30)
        shares = spread / (spread + variances)
        missed = test.error - 2 * powers * (test.confirmed.abs() - test.confirmed.real)
        missed = missed - x.error[:, 0, len(at) :].mean(2)
        together = (missed - test.doubt / len(layout.times) ** 0.5).mean(1, keepdim=True)
        missed = (missed - test.doubt).maximum(together).clamp_min(0)
        turns = phasors((shares * angles)[:, None, layout.nearest, None, None, None], guess.dtype)
        further = (missed + shares * variances * powers)[:, None, layout.nearest, None]
        x = x.first(len(at))
        return error.added(replace(x, channel=x.channel * turns), further)


def richest(contender: Contender) -> Iterator[Proposal]:
    """Where some snapshots are sparse, the fit without them."""
    measurement = contender.measurement
    if len(measurement.layout.times) == 1 or not measurement.is_direct:
        return
    counts = measurement.masks.sum(2)
    flags = _SPARSE * counts > counts.max(1, keepdims=True)
    labels = [tuple(np.flatnonzero(x).tolist()) for x in flags]
    for rich, rows in grouped(labels, measurement.device):
        if len(rich) < counts.shape[1]:
            rival = contender.rival(rows, Richest(rich), depth=0)
            shown = error.implied(rows.take(contender.rendered), rival.rendered).error
            yield Proposal(rows, rival, shown=_TIE * shown)


@dataclass(frozen=True)
class Pooled(Nuisance):
    """The means of `size` successive snapshots, without their frequency offset.

    A window then reaches that much further, which a slow channel gains by.
    """

    size: int

    def _turns(self, measurement: Measurement, at: Times) -> Tensor:
        """The offset's phasors `[B, A, 1, 1, 1]`. Its rate is measured over ever longer lags."""
        y, layout = measurement.y.detach().flatten(2), measurement.layout.wanting(at).in_steps()
        times, wanted = (send(np.array(x), y.device) for x in (layout.times, layout.wanted))
        rate = times.new_zeros(len(y), 1)
        for lag in dict.fromkeys((1, min(4, self.size), self.size)):
            products, spans = inner(y[:, :-lag], y[:, lag:]), times[lag:] - times[:-lag]
            rest = (products * phasors(-rate * spans, y.dtype)).sum(1, keepdim=True)
            rate = rate + rest.angle() / spans.median()
        return phasors(rate * wanted, y.dtype)[:, :, None, None, None]

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        layout, given = measurement.layout, measurement.given
        first = len(layout.times) % self.size
        y = measurement.y * self._turns(measurement, layout.times).conj()
        times = np.reshape(layout.times[first:], (-1, self.size)).mean(1)
        y, masks = y[:, first:].unflatten(1, (-1, self.size)).mean(2), measurement.masks
        given = given if given.level is None else replace(given, level=given.level / self.size)
        yield measurement.at_times(times, y=y, masks=masks[:, first :: self.size], given=given)

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        x = parts[0](at)
        return replace(x, channel=x.channel * self._turns(measurement, at)[:, None])


def pooled(size: int, contender: Contender) -> Iterator[Proposal]:
    """For a sequence longer than the windows so far, means of up to `size` snapshots."""
    reached = WINDOW * size // 4
    if len(contender.measurement.layout.times) <= reached or not contender.measurement.is_direct:
        return
    measurement = contender.seen()
    if measurement is None or (count := len(measurement.layout.times)) <= reached:
        return
    nuisance = Pooled(min(size, math.ceil(count / WINDOW)))
    if rows := Rows(np.array([len(p.mask) == 1 for p in measurement.patterns]), measurement.device):
        yield contender.mixing(rows, contender.rival(rows, nuisance), believed=False)

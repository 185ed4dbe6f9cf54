"""Soundings that hop through the band. The hops of a cycle are pasted into one snapshot.

Where the pasted channel jumps from one hop to the next, the hops do not show each other. The other
hops' subcarriers then fade out by as much. In fast motion, the direct estimate from the hops as
they came is the better one, so the two are combined.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import NEAR
from mtcpd_torch.auto.nuisance.borders import Breaks, roundest
from mtcpd_torch.auto.nuisance.contender import Contender, Nuisance, Proposal
from mtcpd_torch.auto.nuisance.subbands import Subbands
from mtcpd_torch.auto.validate.gaps import weakened
from mtcpd_torch.auto.validate.held_out import held_out
from mtcpd_torch.numerics.algebra import energy, inner, power
from mtcpd_torch.numerics.rows import Rows, all_rows, grouped, send

_FEWEST_PILOTS = 3
"""Of a hop."""

_STEADY = 0.95
"""Steady phases keep this share of their mean over the cycles."""


_PREDICTED = 0.3
"""A held-out hop counts as predicted if this share of its power is."""

_ONLY_PHASE = 4.0
"""Only the phase jumps if taking it out divides the jumps by this."""

_BELIEVED = 2 / 3
"""The share, in decibels, of the direct fit's claimed lead over no estimate that counts."""


def _hops(mask: NDArray[np.bool_]) -> tuple[Breaks, NDArray[np.int64]] | None:
    """The borders between the hops of `mask[T, K]`, and which hop `[T]` each snapshot has."""
    first = mask.argmax(1)
    last = mask.shape[1] - 1 - mask[:, ::-1].argmax(1)
    order = first.argsort()
    reached = np.maximum.accumulate(last[order])[:-1]
    new = first[order][1:] > reached
    if not new.any() or mask.sum(1).min() < _FEWEST_PILOTS:
        return None
    breaks = tuple(map(roundest, reached[new].tolist(), first[order][1:][new].tolist()))
    return breaks, np.searchsorted(breaks, first, "right")


def _cycles(hops: NDArray[np.int64]) -> NDArray[np.int64] | None:
    """The snapshot `[C, H]` of each hop in each cycle. The last cycle ends with the last snapshot.

    A hop that has had fewer visits leaves -1 in the first cycles.
    """
    visits = [np.flatnonzero(hops == hop) for hop in range(hops.max() + 1)]
    count = max(map(len, visits))
    cycles = np.stack([np.pad(own, (count - len(own), 0), constant_values=-1) for own in visits], 1)
    starts = np.where(cycles < 0, len(hops), cycles).min(1)
    return cycles if (starts[1:] > cycles.max(1)[:-1]).all() else None


def _jumps(channel: Tensor, breaks: Breaks) -> tuple[Tensor, Tensor, Tensor]:
    """The mean squared jump `[B]` of `channel[B, 1, A, N, M, K]` at the `breaks`, over its power.

    Also the same without the jump of its phase, and that as a unit phasor `[B, A, breaks]`.
    """
    index = send(np.add.outer(breaks, np.arange(-2, 2)), channel.device)
    around = channel.detach()[:, 0].flatten(2, 3)[..., index].movedim(2, -1)  # [B, A, _, 4, rows]
    turn = (around[..., 1::2, :] * around[..., ::2, :].conj()).sum((1, 2, 3, 4), True).sgn()
    a, b, c, d = (around[..., i, :] * turn[..., 0].conj() ** i for i in range(4))
    left, right = (3 * b - a) / 2, (3 * c - d) / 2
    products = inner(left, right)
    total = (energy(left, 3) + energy(right, 3)).clamp_min(1e-30) / 2
    whole, rest = (2 - 2 * x.sum((1, 2)) / total for x in (products.real, products.abs()))
    return whole, rest, products.sgn()


def _motion(channel: Tensor, hop: Tensor, turned: Tensor) -> Tensor:
    """The squared change `[B, A]` between the last two times of `channel[B, 1, :, N, M, K]`.

    Where `turned[B, A, 1]`, it is without a phase for each `hop[K]`. It is a share of the power.
    """
    a, b = (channel.detach()[:, 0, i].flatten(1, 2) for i in (-2, -1))
    products = (a.conj() * b).sum(1)
    sums = products.new_zeros(len(a), hop.shape[0]).index_add_(1, hop, products)
    alike = torch.where(turned[..., 0], sums.abs().sum(1)[:, None], sums.real.sum(1)[:, None])
    return 2 - 4 * alike / (energy(a, 2) + energy(b, 2)).clamp_min(1e-30)[:, None]


def _steady(measurement: Measurement, cycles: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether `[B]` the phase between neighbouring hops is the same in every cycle.

    It is so in steady motion, and not if the transmitter's phase jumps.
    """
    cycles, mask = cycles[(cycles >= 0).all(1)], measurement.masks[0]
    first = mask.argmax(1)
    last = mask.shape[1] - 1 - mask[:, ::-1].argmax(1)
    before, after = cycles[:, :-1], cycles[:, 1:]
    left, right = (
        measurement.preview[:, t, ..., k[t]] for t, k in ((before, last), (after, first))
    )
    products = (right * left.conj()).sum((3, 4))  # [C, H - 1, B]
    return (len(cycles) > 1) & (abs(products.sum(0)).sum(0) > _STEADY * abs(products).sum((0, 1)))


@dataclass(frozen=True, eq=False)
class Hops(Nuisance):
    breaks: Breaks
    cycles: NDArray[np.int64]  # see `_cycles`

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        """A snapshot for each cycle, at its mean time. The last two are wanted too."""
        layout, y, cycles = measurement.layout, measurement.y, self.cycles
        times, wanted = np.array(layout.times), np.array(layout.wanted)
        members = [own[own >= 0].tolist() for own in cycles]
        middles = [float(times[own].mean()) for own in members]
        edges = [times[extreme(own)] for own in members for extreme in (min, max)]
        at = (
            np.interp(wanted, edges, np.repeat(middles, 2))
            + wanted
            - wanted.clip(times[0], times[-1])
        )
        kept = y * send(measurement.masks, y.device)[:, :, None, None]
        yield measurement.with_data(
            torch.stack([kept[:, own].sum(1) for own in members], 1),
            masks=np.stack([measurement.masks[:, own].any(1) for own in members], 1),
            layout=replace(layout, times=tuple(middles), at=(*at.tolist(), *middles[-2:])),
        )

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        """Each wanted time gets the estimate of its cycle."""
        x, layout, y = next(fits), measurement.layout, measurement.y
        breaks, cycles, count = self.breaks, self.cycles, len(layout.wanted)
        times, wanted = np.array(layout.times), np.array(layout.wanted)
        middles = [times[own[own >= 0]].mean() for own in cycles]
        whole, rest, steps = _jumps(x.channel[:, :, :count], breaks)

        # A subcarrier is measured at the times of its hop. At others, the jumps limit it.
        hop = send(np.searchsorted(breaks, np.arange(y.shape[-1]), "right"), y.device)
        lags = np.where(cycles < 0, np.inf, abs(wanted[:, None, None] - times[cycles])).min(1)
        measured = send(lags < 1e-9 * layout.step, y.device)
        # If only the phase jumps, a snapshot's own hop gives the phase for all.
        phases = torch.nn.functional.pad(steps.conj().cumprod(2), (1, 0), value=1)
        own = (phases * measured).sum(2, keepdim=True)
        turned = (_ONLY_PHASE * rest < whole)[:, None, None] & (own != 0)
        turns = torch.where(turned, phases * own.conj(), 1)[:, None, :, None, None, hop]
        share = (1 - torch.where(turned, rest[:, None, None], whole[:, None, None])).clamp(0, 1)
        share = torch.where(measured, 1, share)
        if len(cycles) > 1:  # the change from cycle to cycle shows how a hop ages
            visits = np.where(cycles[-1] < 0, middles[-1], times[cycles[-1]])
            ages = np.minimum(lags, abs(wanted.clip(None, times[-1])[:, None] - visits))
            ages = send(ages / (middles[-1] - middles[-2]), y.device).to(share)
            aged = 1 - _motion(x.channel, hop, turned)[..., None] * ages.square() / 2
            share = share.minimum(aged.clamp_min(0))
        channel = x.channel[:, :, :count] * turns
        error = x.error[:, :, :count]
        channel, error = weakened(channel, error, share[:, None, :, hop])
        return replace(x, channel=channel, error=error)


class Direct(Nuisance):
    """The hops as they came. No residual shows where that fit is wrong off its hops.

    So unless the motion is steady, it counts only at the times of snapshots, and with more error.
    """

    def __init__(self, steady: bool) -> None:
        self._steady = steady

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        x, layout = next(fits), measurement.layout
        if self._steady:
            return x
        seen = send(layout.distances < NEAR * layout.step, measurement.device)[:, None]
        powers = power(x.channel.detach()).mean((3, 4))
        pilots = measurement.masks[:, layout.nearest]
        doubted = torch.where(seen, x.error**_BELIEVED * powers ** (1 - _BELIEVED), 2 * powers)
        own = send(pilots, measurement.device)[:, None] & seen
        return replace(x, error=torch.where(own, x.error, x.error.maximum(doubted)))


def pasted(contender: Contender) -> Iterator[Proposal]:
    """Where the pilots hop, their cycles."""
    measurement = contender.measurement
    if len(measurement.layout.times) == 1 or len(measurement.layout.shifts) > 1:
        return
    for pattern, rows in grouped(measurement.patterns, measurement.device):
        hops = _hops(pattern.mask) if len(pattern.mask) > 1 else None
        if hops is not None and (cycles := _cycles(hops[1])) is not None:
            yield contender.propose(rows, Hops(hops[0], cycles), certain=True)


def _hops_of(contender: Contender) -> Hops | None:
    return next((x for x in contender.nuisances if isinstance(x, Hops)), None)


def parted(contender: Contender) -> Iterator[Proposal]:
    """The pasted hops with gains of their own."""
    if hops := _hops_of(contender):
        rows = all_rows(len(contender.rows), contender.rows.device)
        yield contender.propose(rows, Subbands(hops.breaks), certain=True)


def _predicts(measurement: Measurement) -> Tensor:
    """Whether `[B]` the direct fit without the middle snapshot predicts that snapshot."""
    held = len(measurement.layout.times) // 2
    x = Contender.plain(measurement.without(held), None).fit
    pilots = send(measurement.masks[:, held], measurement.device)[:, None, None]
    y, guess = measurement.y[:, held], x.channel[:, 0, 0]
    test = held_out(y, guess, pilots, x.noise_var)
    return test.error < (1 - _PREDICTED) * test.signal


def direct(contender: Contender) -> Iterator[Proposal]:
    """In fast motion, the fit of the hops as they came is the better one."""
    if hops := _hops_of(contender):
        steady = _steady(contender.measurement, hops.cycles)
        layout = contender.measurement.layout
        if layout.distances.max() >= NEAR * layout.step and not steady.all():
            unsure = Rows(~steady, contender.rows.device)
            steady[unsure.host] = _predicts(unsure.take(contender.measurement)).cpu().numpy()
        for own, rows in grouped(steady.tolist(), contender.rows.device):
            yield Proposal(rows, (Direct(own),))

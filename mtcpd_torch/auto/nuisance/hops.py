"""Soundings that hop through the band. The hops of a cycle are pasted into one snapshot.

Where the pasted channel jumps from one hop to the next, the hops do not show each other. The other
hops' subcarriers then fade out by as much. In fast motion, the direct estimate from the hops as
they came is the better one, so the two are combined.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.contender import CERTAIN, Contender, Proposal
from mtcpd_torch.auto.fit import Nuisance
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import NEAR, Times
from mtcpd_torch.auto.nuisance.borders import Breaks, roundest
from mtcpd_torch.auto.nuisance.subbands import Subbands
from mtcpd_torch.auto.rendered import Render, Rendered
from mtcpd_torch.numerics.algebra import energy, inner, power
from mtcpd_torch.numerics.held_out import held_out
from mtcpd_torch.numerics.rows import grouped, send

_FEWEST_PILOTS = 3
"""Of a hop."""

_PREDICTED = 0.3
"""A held-out hop counts as predicted if this share of its power is."""

_ONLY_PHASE = 4.0
"""Only the phase jumps if taking it out divides the jumps by this."""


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


def _jumps(x: Rendered, breaks: Breaks) -> tuple[Tensor, Tensor, Tensor]:
    """The mean squared jump `[B]` of the channel at the `breaks`, over its power.

    Also the same without the jump of its phase, and that as a unit phasor `[B, A, breaks]`. The
    errors on both sides may account for nine tenths of it.
    """
    channel = x.channel.detach()
    index = send(np.add.outer(breaks, np.arange(-2, 2)), channel.device)
    around = channel[:, 0].flatten(2, 3)[..., index].movedim(2, -1)  # [B, A, _, 4, rows]
    turn = (around[..., 1::2, :] * around[..., ::2, :].conj()).sum((1, 2, 3, 4), True).sgn()
    a, b, c, d = (around[..., i, :] * turn[..., 0].conj() ** i for i in range(4))
    left, right = (3 * b - a) / 2, (3 * c - d) / 2
    products = inner(left, right)
    total = (energy(left, 3) + energy(right, 3)).clamp_min(1e-30) / 2
    errors = 2 * x.error[..., index[:, 1:3]].flatten(1).mean(1)
    errors = errors / power(channel).flatten(1).mean(1).clamp_min(1e-30)
    jumps = (2 - 2 * z.sum((1, 2)) / total for z in (products.real, products.abs()))
    whole, rest = ((z - errors).maximum(z / 10) for z in jumps)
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


@dataclass(frozen=True, eq=False)
class Hops(Nuisance):
    breaks: Breaks
    cycles: NDArray[np.int64]  # see `_cycles`

    def _members(self, times: Times) -> tuple[list[list[int]], Times]:
        """The snapshots of each cycle, and its mean time."""
        members = [own[own >= 0].tolist() for own in self.cycles]
        return members, tuple(float(np.take(times, own).mean()) for own in members)

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        """A snapshot for each cycle."""
        (members, middles), masks = self._members(measurement.layout.times), measurement.masks
        kept = measurement.y * send(masks, measurement.device)[:, :, None, None]
        y = torch.stack([kept[:, own].sum(1) for own in members], 1)
        masks = np.stack([masks[:, own].any(1) for own in members], 1)
        yield measurement.at_times(middles, y=y, masks=masks)

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        """Each wanted time gets the estimate of its cycle."""
        layout, y, cycles = measurement.layout, measurement.y, self.cycles
        members, middles = self._members(layout.times)
        times, wanted = np.array(layout.times), np.array(at)
        edges = [times[extreme(own)] for own in members for extreme in (min, max)]
        beyond = wanted - wanted.clip(times[0], times[-1])
        moved = np.interp(wanted, edges, np.repeat(middles, 2)) + beyond
        both = parts[0]((*moved.tolist(), *middles[-2:]))
        x = both.first(len(at))
        # The last cycles show the jumps, which the errors of a prediction would hide.
        whole, rest, _ = _jumps(both.moved(lambda z: z[:, :, len(at) :]), self.breaks)
        steps = _jumps(x, self.breaks)[2]

        # A subcarrier is measured at the times of its hop. At others, the jumps limit it.
        hop = send(np.searchsorted(self.breaks, np.arange(y.shape[-1]), "right"), y.device)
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
            aged = 1 - _motion(both.channel, hop, turned)[..., None] * ages.square() / 2
            share = share.minimum(aged.clamp_min(0))
        return error.weakened(replace(x, channel=x.channel * turns), share[:, None, :, hop])


def pasted(contender: Contender) -> Iterator[Proposal]:
    """Where the pilots hop, their cycles, in which each hop has gains of its own."""
    measurement = contender.measurement
    if len(measurement.layout.times) == 1 or len(measurement.layout.shifts) > 1:
        return
    for pattern, rows in grouped(measurement.patterns, measurement.device):
        hops = _hops(pattern.mask) if len(pattern.mask) > 1 else None
        if hops is not None and (cycles := _cycles(hops[1])) is not None:
            rival = contender.rival(rows, Hops(hops[0], cycles), Subbands(hops[0]))
            yield Proposal(rows, rival, CERTAIN)


def _predicts(contender: Contender) -> Tensor:
    """Whether `[B]` the direct fit without the middle snapshot predicts that snapshot."""
    measurement, held = contender.measurement, contender.measurement.y.shape[1] // 2
    at = (measurement.layout.times[held],)
    x = Contender(contender.search, contender.rows, measurement.without(held), at).rendered
    pilots = send(measurement.masks[:, held], measurement.device)
    both = (measurement.y[:, held], x.channel[:, 0, 0])
    y, guess = ((z * pilots[:, None, None]).flatten(1) for z in both)
    entries = pilots.sum(1) * measurement.y.shape[2:4].numel()
    test, nothing = (held_out(y, z, entries, x.noise_var) for z in (guess, 0 * guess))
    return test.error < (1 - _PREDICTED) * nothing.error


def direct(contender: Contender) -> Iterator[Proposal]:
    """In fast motion, the fit of the hops as they came is the better one.

    No residual shows where it is wrong between the snapshots. So it counts there only if it
    predicts a held-out hop.
    """
    if not any(isinstance(x, Hops) for x in contender.nuisances):
        return
    layout, rival = contender.layout, contender.rival(contender.everyone, depth=0)
    if (unseen := layout.distances >= NEAR * layout.step).any():
        doubted = ~_predicts(contender)[:, None, None] & send(unseen, contender.rows.device)
        powers = power(rival.rendered.channel.detach()).mean((3, 4))
        rival.known = error.at_least(rival.rendered, 4 * powers * doubted[..., None])
    yield contender.mixing(contender.everyone, rival, believed=False)

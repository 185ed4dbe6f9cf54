"""Soundings that hop through the band. The hops of a cycle are pasted into one snapshot.

Where the pasted channel jumps from one hop to the next, the hops do not show each other. The other
hops' subcarriers then fade out by as much.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.factors.breaks import roundest
from mtcpd_torch.auto.factors.samples import Estimator, Samples, better_of
from mtcpd_torch.auto.factors.subbands import BREAK_COST, Breaks, in_subbands
from mtcpd_torch.auto.stages import Outcome
from mtcpd_torch.auto.validate.gaps import weakened, within_horizon
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.rows import Rows, grouped, in_order, send

_FEWEST_PILOTS = 3
"""Of a hop."""

_STEADY, _ONLY_PHASE = 0.9, 4.0


def _hops(mask: NDArray[np.bool_]) -> tuple[Breaks, NDArray[np.int64]] | None:
    """The borders between the hops of `mask[T, K]`, and which hop `[T]` each snapshot has."""
    first, last = mask.argmax(1), mask.shape[1] - 1 - mask[:, ::-1].argmax(1)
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
    products = torch.linalg.vecdot(left, right)
    total = (energy(left, 3) + energy(right, 3)).clamp_min(1e-30) / 2
    whole, rest = (2 - 2 * x.sum((1, 2)) / total for x in (products.real, products.abs()))
    return whole, rest, products.sgn()


def _pasted(
    estimate: Estimator, samples: Samples, breaks: Breaks, cycles: NDArray[np.int64]
) -> Outcome:
    """Each wanted time gets the estimate of its cycle."""
    layout, y = samples.layout, samples.y
    times, wanted = np.array(layout.times), np.array(layout.wanted)
    members = [own[own >= 0].tolist() for own in cycles]
    middles = [float(times[own].mean()) for own in members]
    edges = [times[extreme(own)] for own in members for extreme in (min, max)]
    at = np.interp(wanted, edges, np.repeat(middles, 2)) + wanted - wanted.clip(times[0], times[-1])
    kept = y * send(samples.masks, y.device)[:, :, None, None]
    pasted = samples.with_data(
        torch.stack([kept[:, own].sum(1) for own in members], 1),
        masks=np.stack([samples.masks[:, own].any(1) for own in members], 1),
        layout=replace(layout, times=tuple(middles), at=tuple(at.tolist())),
    )
    x = better_of(pasted, estimate, partial(in_subbands, estimate, breaks), BREAK_COST)

    # A subcarrier is measured at the times of its hop. At others, it is as good as the jumps allow.
    hop = np.searchsorted(breaks, np.arange(y.shape[-1]), "right")
    measured = (abs(wanted[:, None, None] - times[cycles]) < 1e-9 * layout.step) & (cycles >= 0)
    seen = send(measured.any(1)[:, hop], y.device)
    whole, rest, steps = _jumps(x.channel, breaks)
    # If only the phase jumps, a snapshot's own hop gives the phase for all.
    phases = torch.nn.functional.pad(steps.conj().cumprod(2), (1, 0), value=1)
    own = (phases * send(measured.any(1), y.device)).sum(2, keepdim=True)
    turned = (_ONLY_PHASE * rest < whole)[:, None, None] & (own != 0)
    turns = torch.where(turned, phases * own.conj(), 1)[:, None, :, None, None, send(hop, y.device)]
    share = (1 - torch.where(turned, rest[:, None, None], whole[:, None, None])).clamp(0, 1)
    if len(cycles) == 1:  # one snapshot would be held for ever
        share = share * send(within_horizon(layout.in_steps())[:, None], y.device).to(share)
    channel, error = weakened(x.channel * turns, x.error, torch.where(seen, 1, share[:, None]))
    return replace(x, channel=channel, error=error)


def _steady(samples: Samples, cycles: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether `[B]` the phase between neighbouring hops is the same in every cycle.

    It is so in steady motion, and not if the transmitter's phase jumps.
    """
    cycles, mask = cycles[(cycles >= 0).all(1)], samples.masks[0]
    first, last = mask.argmax(1), mask.shape[1] - 1 - mask[:, ::-1].argmax(1)
    before, after = cycles[:, :-1], cycles[:, 1:]
    left, right = (samples.preview[:, t, ..., k[t]] for t, k in ((before, last), (after, first)))
    products = (right * left.conj()).sum((3, 4))  # [C, H - 1, B]
    return (len(cycles) > 1) & (abs(products.sum(0)).sum(0) > _STEADY * abs(products).sum((0, 1)))


def _combined(first: Outcome, second: Outcome) -> Outcome:
    """The two estimates, each weighted by the inverse square of its error."""
    errors = [torch.where(x.cause.view(-1, 1, 1, 1) > 0, 1e3, x.error) for x in (first, second)]
    share = (1 / (1 + (errors[1] / errors[0].clamp_min(1e-30)).square()))[:, :, :, None, None]
    return replace(
        second,
        channel=first.channel + share * (second.channel - first.channel),
        error=torch.lerp(first.error, second.error, share[:, :, :, 0, 0]),
        cause=first.cause.minimum(second.cause),
    )


def with_hops(estimate: Estimator, samples: Samples) -> Outcome:
    """`estimate`, on pasted cycles where the pilots hop. In steady motion, both are combined."""
    if len(samples.layout.times) == 1 or len(samples.layout.shifts) > 1:
        return estimate(samples)
    found = {p: _hops(p.mask) if len(p.mask) > 1 else None for p in set(samples.patterns)}
    parts = []
    for pattern, rows in grouped([found[p] and p for p in samples.patterns], samples.y.device):
        own, hops = samples.select(rows), found.get(pattern)
        cycles = None if hops is None else _cycles(hops[1])
        if hops is None or cycles is None:
            parts.append((rows, estimate(own)))
        else:
            x, steady = (
                _pasted(estimate, own, hops[0], cycles),
                Rows(_steady(own, cycles), own.y.device),
            )
            if steady:
                x = steady.put(x, _combined(estimate(own.select(steady)), steady.take(x)))
            parts.append((rows, x))
    return in_order(parts)

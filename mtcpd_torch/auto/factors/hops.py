"""Soundings that hop through the band. The hops of a cycle are pasted into one snapshot.

Where the pasted channel jumps from one hop to the next, the hops do not show each other. The other
hops' subcarriers then fade out by as much. In fast motion, the direct estimate from the hops as
they came is the better one, so the two are combined.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.factors.borders import Breaks, roundest
from mtcpd_torch.auto.factors.samples import Estimator, Samples, better
from mtcpd_torch.auto.factors.subbands import BREAK_COST, in_subbands
from mtcpd_torch.auto.model.grid import per_sample
from mtcpd_torch.auto.model.layout import NEAR
from mtcpd_torch.auto.stages import Outcome
from mtcpd_torch.auto.validate.gaps import weakened
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.rows import grouped, in_order, marked, send

_FEWEST_PILOTS = 3
"""Of a hop."""

_STEADY = 0.95
"""Steady phases keep this share of their mean over the cycles."""

_PREDICTED = 0.3
"""A held-out hop counts as predicted if this share of its power is."""

_ONLY_PHASE = 4.0
"""Only the phase jumps if taking it out divides the jumps by this."""

_BELIEVED = 1 / 3
"""The share, in decibels, of the direct estimate's claimed lead that counts."""

_TEMPER = 4.0
"""Scores that differ by this much stand for odds of e to 1."""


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
    products = torch.linalg.vecdot(left, right)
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


def _paste(samples: Samples, cycles: NDArray[np.int64]) -> Samples:
    """A snapshot for each cycle, at its mean time. The last two are wanted too, at the end."""
    layout, y = samples.layout, samples.y
    times, wanted = np.array(layout.times), np.array(layout.wanted)
    members = [own[own >= 0].tolist() for own in cycles]
    middles = [float(times[own].mean()) for own in members]
    edges = [times[extreme(own)] for own in members for extreme in (min, max)]
    at = np.interp(wanted, edges, np.repeat(middles, 2)) + wanted - wanted.clip(times[0], times[-1])
    kept = y * send(samples.masks, y.device)[:, :, None, None]
    return samples.with_data(
        torch.stack([kept[:, own].sum(1) for own in members], 1),
        masks=np.stack([samples.masks[:, own].any(1) for own in members], 1),
        layout=replace(layout, times=tuple(middles), at=(*at.tolist(), *middles[-2:])),
        scored=True,
    )


def _pasted(
    estimate: Estimator, samples: Samples, breaks: Breaks, cycles: NDArray[np.int64]
) -> Outcome:
    """Each wanted time gets the estimate of its cycle."""
    layout = samples.layout
    y = samples.y
    pasted = _paste(samples, cycles)
    times = np.array(layout.times)
    wanted = np.array(layout.wanted)
    middles = pasted.layout.times
    joined = estimate(pasted)
    apart = in_subbands(estimate, breaks, pasted)
    assert joined.score is not None
    assert apart.score is not None
    x, count = better(joined, apart, BREAK_COST), len(wanted)
    # A joined estimate smooths the jumps over, so the other's count as far as that is likely.
    likely = torch.sigmoid((joined.score - apart.score) / _TEMPER).nan_to_num(1).to(x.error)
    (whole, rest, steps), other = (_jumps(z.channel[:, :, :count], breaks) for z in (x, apart))
    whole = whole.maximum(likely * other[0])
    rest = rest.maximum(likely * other[1])

    # A subcarrier is measured at the times of its hop. At others, it is as good as the jumps allow.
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
    return replace(x, channel=channel, error=error, score=None)


def _steady(samples: Samples, cycles: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether `[B]` the phase between neighbouring hops is the same in every cycle.

    It is so in steady motion, and not if the transmitter's phase jumps.
    """
    cycles, mask = cycles[(cycles >= 0).all(1)], samples.masks[0]
    first = mask.argmax(1)
    last = mask.shape[1] - 1 - mask[:, ::-1].argmax(1)
    before, after = cycles[:, :-1], cycles[:, 1:]
    left, right = (samples.preview[:, t, ..., k[t]] for t, k in ((before, last), (after, first)))
    products = (right * left.conj()).sum((3, 4))  # [C, H - 1, B]
    return (len(cycles) > 1) & (abs(products.sum(0)).sum(0) > _STEADY * abs(products).sum((0, 1)))


def _predicts(estimate: Estimator, samples: Samples) -> Tensor:
    """Whether `[B]` the direct estimate without the middle snapshot predicts that snapshot."""
    held = len(samples.layout.times) // 2
    x = estimate(samples.without(held))
    pilots = np.flatnonzero(samples.masks[0, held])
    y, guess = (z.detach()[..., pilots] for z in (samples.y[:, held], x.channel[:, 0, 0]))
    signal = energy(y, 3) - x.noise_var * y[0].numel()
    return energy(y, 3) - energy(y - guess, 3) > _PREDICTED * signal.clamp_min(0)


def _combined(pasted: Outcome, direct: Outcome, steady: Tensor, seen: Tensor) -> Outcome:
    """The two estimates, each weighted by the inverse square of its error.

    No residual shows where the direct one is wrong off its hops. So it has at least the error that
    its distance from the other implies. Unless the motion is `steady[B]`, its claim to beat the
    other counts only in part, and only at the times `seen[A]` by a snapshot.
    """
    distance = power((direct.channel - pasted.channel).detach()).mean((3, 4))
    error = direct.error.maximum(distance - 2 * pasted.error)
    steady = per_sample(steady, 4)
    doubted = error.maximum(error**_BELIEVED * pasted.error ** (1 - _BELIEVED))
    error = torch.where(steady, error, doubted)
    share = 1 / (1 + (error / pasted.error.clamp_min(1e-30)).square())
    share = torch.where(per_sample(pasted.cause, 4) > 0, 1, share * (steady | seen[:, None]))
    return replace(
        direct,
        channel=pasted.channel + share[:, :, :, None, None] * (direct.channel - pasted.channel),
        error=torch.lerp(pasted.error, error, share),
        cause=pasted.cause.minimum(direct.cause),
    )


def with_hops(estimate: Estimator, samples: Samples) -> Outcome:
    """`estimate`. Where the pilots hop, it is combined with that of the pasted cycles."""
    if len(samples.layout.times) == 1 or len(samples.layout.shifts) > 1:
        return estimate(samples)
    found = {p: _hops(p.mask) if len(p.mask) > 1 else None for p in set(samples.patterns)}
    parts = []
    for pattern, rows in grouped([found[p] and p for p in samples.patterns], samples.y.device):
        own, hops = samples.select(rows), found.get(pattern)
        cycles = None if hops is None else _cycles(hops[1])
        x = estimate(own)
        if hops is not None and cycles is not None:
            near = own.layout.distances < NEAR * own.layout.step
            steady, seen = (send(flags, own.y.device) for flags in (_steady(own, cycles), near))
            if not near.all() and (unsure := marked(~steady)[0]):
                steady = unsure.put(steady, _predicts(estimate, own.select(unsure)))
            x = _combined(_pasted(estimate, own, hops[0], cycles), x, steady, seen)
        parts.append((rows, x))
    return in_order(parts)

"""A test on held-out chains, for an estimate behind a combiner.

A wrong path can fit the chains as well as the right one, and is then all error in the directions
that the chains do not see. No residual shows that. So a second estimate is made without some of the
chains, and its error e is measured on those. With the squared distance d between the two estimates,
the first moves towards the second by the share `1 - e / d`, which is 1/2 for independent errors of
one size. It claims at least the error `(d + e) / 4`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.factors.samples import Estimator, Samples
from mtcpd_torch.auto.observe.combiner import pseudo_inverse
from mtcpd_torch.auto.stages import Outcome
from mtcpd_torch.auto.validate.check import FEWEST_CHAINS
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import send
from mtcpd_torch.result import noise_covariance

_HELD_OUT = 8
"""One in so many chains is held out."""

_SURE = 3.0
"""The standard errors by which noise may have changed the measured error."""

_USELESS = 0.5
"""If the held-out chains confirm less than this share of what is predicted outside the others, the
estimate keeps only that share of what no chain sees."""


def _on_chains(samples: Samples, kept: Tensor) -> Samples:
    """With only the chains `kept`, and with the snapshots wanted ahead of the other times."""
    layout, given = samples.layout, samples.given
    assert given.combiner is not None
    shape = None if given.shape is None else given.shape[:, kept][:, :, kept]
    given = replace(given, shape=shape, combiner=given.combiner[:, :, kept])
    at = None if layout.at is None else (*layout.times, *layout.at)
    return samples.with_data(samples.y[:, :, :, kept], given=given, layout=replace(layout, at=at))


def _unseen(combiner: Tensor) -> Tensor:
    """The projection `[B, G, M, M]` on what a `combiner[B, G, L, M]` does not see."""
    identity = torch.eye(combiner.shape[3], dtype=combiner.dtype, device=combiner.device)
    return identity - pseudo_inverse(combiner)[0] @ combiner


def with_held_out_chains(estimate: Estimator, samples: Samples) -> Outcome:
    """`estimate`, corrected by that test."""
    x, combiner, y = estimate(samples), samples.given.combiner, samples.y.detach()
    if combiner is None or not FEWEST_CHAINS <= combiner.shape[2] < combiner.shape[3]:
        return x
    (_, snapshots, ports, chains, _), antennas = y.shape, combiner.shape[3]
    count = math.ceil(chains / _HELD_OUT)
    hidden = (np.arange(count) * chains + chains // 2) // count
    held, kept = (send(i, y.device) for i in (hidden, np.setdiff1d(np.arange(chains), hidden)))
    other = estimate(_on_chains(samples, kept))

    # The prediction of a held-out chain has a part that the others measure, and a part `beyond`.
    pilots = send(samples.masks, y.device)[:, :, None, None]
    rows, channel = combiner[:, :, held], other.channel[:, 0, :snapshots].detach()
    outside = rows @ _unseen(combiner[:, :, kept])
    predicted, beyond = (
        matmul(w.to(y.dtype)[:, :, None], channel) * pilots for w in (rows, outside)
    )
    residual, entries = (y[:, :, :, held] - predicted) * pilots, ports * pilots.sum((1, 2, 3, 4))
    noise = noise_covariance(x.noise_var, x.excess, chains).diagonal(dim1=1, dim2=2).real[:, held]
    excess = energy(residual, 4) / entries - noise.sum(1)
    doubt = _SURE * noise.norm(dim=1) / entries.sqrt()
    per_antenna = (1 - len(kept) / antennas) / energy(outside, 2).mean(1).clamp_min(1e-6).to(excess)
    least, most = ((excess + sign * doubt).clamp_min(0) * per_antenna for sign in (-1, 1))

    distance = power((other.channel[:, :, -x.channel.shape[2] :] - x.channel).detach()).mean((3, 4))
    apart = distance.mean((1, 3)).amin(1)
    share = (1 - most / apart.clamp_min(1e-30)).clamp_min(0) * (x.cause + other.cause == 0)
    channel = x.channel + share.view(-1, 1, 1, 1, 1, 1) * (
        other.channel[:, :, -x.channel.shape[2] :] - x.channel
    )
    error = x.error.maximum((distance + least.view(-1, 1, 1, 1)) / 4)

    size = energy(beyond, 4).clamp_min(1e-30)
    chance = _SURE * (noise.mean(1) / (2 * size)).sqrt()
    confirmed = 1 + (beyond.conj() * residual).real.sum((1, 2, 3, 4)) / size
    useless = confirmed + chance < _USELESS
    if not useless.any():
        return replace(x, channel=channel, error=error)
    layout = samples.layout
    nearest = abs(np.subtract.outer(layout.wanted, layout.times)).argmin(1) % combiner.shape[1]
    unseen = matmul(_unseen(combiner).to(y.dtype)[:, None, nearest, None], channel)
    channel = channel - ((1 - confirmed.clamp_min(0)) * useless).view(-1, 1, 1, 1, 1, 1) * unseen
    lost = energy(y * pilots, 4) / (entries * chains) * (1 - chains / antennas)
    error = torch.where(useless.view(-1, 1, 1, 1), (lost + x.noise_var).view(-1, 1, 1, 1), error)
    return replace(x, channel=channel, error=error)

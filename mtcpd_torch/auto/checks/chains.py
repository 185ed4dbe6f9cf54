"""A test on held-out chains, for an estimate behind a combiner.

A wrong path can fit the chains as well as the right one, and is then all error in the directions
that the chains do not see. No residual shows that. So a second estimate is made without some of the
chains, and its error e is measured on those. With the squared distance d between the two estimates,
the first moves towards the second by the share `1 - e / d`, which is 1/2 for independent errors of
one size. It claims at least the error `(d + e) / 4`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.causes import FEWEST_CHAINS
from mtcpd_torch.auto.contender import Contender, Estimator, Proposal
from mtcpd_torch.auto.mixing import best_share
from mtcpd_torch.numerics.algebra import energy, per_sample, power
from mtcpd_torch.numerics.held_out import held_out
from mtcpd_torch.numerics.linear import pseudo_inverse
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import send
from mtcpd_torch.result import noise_covariance

_HELD_OUT = 8
"""One in so many chains is held out."""

_USELESS = 0.5
"""If the held-out chains confirm less than this share of what is predicted outside the others, the
estimate keeps only that share of what no chain sees."""


def _unseen(combiner: Tensor) -> Tensor:
    """The projection `[B, G, M, M]` on what a `combiner[B, G, L, M]` does not see."""
    identity = torch.eye(combiner.shape[3], dtype=combiner.dtype, device=combiner.device)
    return identity - pseudo_inverse(combiner)[0] @ combiner


def tested(estimate: Estimator, contender: Contender) -> Iterator[Proposal]:
    """`estimate` makes the second fit. It starts afresh, or it would share the wrong paths."""
    measurement, at = contender.measurement, contender.at
    y, given, times = measurement.y, measurement.given, measurement.layout.times
    if (combiner := given.combiner) is None or measurement.recipe.fixed:
        return
    if not FEWEST_CHAINS <= y.shape[3] < combiner.shape[3]:
        return
    (snapshots, _, count), antennas, chains = y.shape[1:4], combiner.shape[3], np.arange(y.shape[3])
    hidden = chains[min(_HELD_OUT, count) // 2 :: _HELD_OUT]
    held, kept = (send(i.copy(), y.device) for i in (hidden, np.setdiff1d(chains, hidden)))
    shape = None if given.shape is None else given.shape[:, kept][:, :, kept]
    given = replace(given, shape=shape, combiner=combiner[:, :, kept])
    fewer = replace(measurement, y=y[:, :, :, kept], given=given, prior=None)
    x, other = contender.rendered, estimate(fewer, at if at == times else times + at)

    # A held-out chain sees the error only with its part outside the others.
    rows, pilots = combiner[:, :, held], send(measurement.masks, y.device)[:, :, None, None]
    outside, channel = rows @ _unseen(combiner[:, :, kept]), other.channel[:, 0, :snapshots]
    guesses = (matmul(z.to(y.dtype)[:, :, None], channel) for z in (rows, outside))
    data, guess, part = ((z * pilots).flatten(1) for z in (y[:, :, :, held], *guesses))
    noise = noise_covariance(x.noise_var, x.excess, count).diagonal(dim1=1, dim2=2).real
    entries = pilots.flatten(1).sum(1) * (y.shape[2] * len(held))
    test = held_out(data, guess, entries, noise[:, held].mean(1), part)
    gain = energy(outside).mean((1, 2)).clamp_min(1e-6).to(noise) / (1 - len(kept) / antennas)
    least, most = ((test.error + sign * test.doubt).clamp_min(0) / gain for sign in (-1, 1))

    change = other.channel[:, :, -len(at) :] - x.channel
    distance = power(change.detach()).mean((3, 4))
    apart = distance.mean((1, 3)).amin(1)
    share = best_share(apart - most, most, apart) * (x.cause + other.cause == 0)
    channel = x.channel + per_sample(share, 6) * change
    bound = (distance + per_sample(least, 4)) / 4
    if (useless := test.most_confirmed < _USELESS).any():
        nearest = np.array(contender.layout.nearest) % combiner.shape[1]
        unseen = matmul(_unseen(combiner).to(y.dtype)[:, None, nearest, None], channel)
        channel = channel - per_sample((1 - test.confirmed.real.clamp_min(0)) * useless, 6) * unseen
        seen = energy(y.detach() * pilots, 4) * len(held) / (entries * count)
        lost = seen * (1 - count / antennas) + x.noise_var
        bound = bound.maximum(per_sample(useless * lost, 4))
    yield contender.corrected(error.at_least(replace(x, channel=channel), bound))

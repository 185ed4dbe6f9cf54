"""A test on held-out chains, for an estimate behind a combiner.

A wrong path can fit the chains as well as the right one, and is then all error in the directions
that the chains do not see. No residual shows that. So a second estimate is made without some of the
chains, and its error e is measured on those. With the squared distance d between the two estimates,
the first moves towards the second by the share `1 - e / d`, which is 1/2 for independent errors of
one size. It claims at least the error `(d + e) / 4`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.factors.samples import Estimator, Samples
from mtcpd_torch.auto.model.grid import per_sample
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


class _Test(NamedTuple):
    """All are `[B]`."""

    least: Tensor  # the bounds on the error per entry at the antennas
    most: Tensor
    confirmed: Tensor  # the share of the prediction outside the other chains that the data confirms
    useless: Tensor  # whether that share is surely under `_USELESS`


def _test(samples: Samples, channel: Tensor, noise: Tensor, held: Tensor, kept: Tensor) -> _Test:
    """Compare the chains `held` with the `channel[B, T, N, M, K]` made from those `kept`.

    The chains have the `noise[B, L]`. A held-out chain sees the error only with its part `outside`
    the others.
    """
    y, combiner = samples.y.detach(), samples.given.combiner
    assert combiner is not None
    pilots = send(samples.masks, y.device)[:, :, None, None]
    noise = noise[:, held]
    rows = combiner[:, :, held]
    outside = rows @ _unseen(combiner[:, :, kept])
    residual = (y[:, :, :, held] - matmul(rows.to(y.dtype)[:, :, None], channel)) * pilots
    entries = y.shape[2] * pilots.sum((1, 2, 3, 4))
    excess = energy(residual, 4) / entries - noise.sum(1)
    doubt = _SURE * noise.norm(dim=1) / entries.sqrt()
    gain = energy(outside, 2).mean(1).clamp_min(1e-6).to(excess) / (1 - len(kept) / rows.shape[3])
    least, most = ((excess + sign * doubt).clamp_min(0) / gain for sign in (-1, 1))

    beyond = matmul(outside.to(y.dtype)[:, :, None], channel) * pilots
    size = energy(beyond, 4).clamp_min(1e-30)
    confirmed = 1 + (beyond.conj() * residual).real.sum((1, 2, 3, 4)) / size
    useless = confirmed + _SURE * (noise.mean(1) / (2 * size)).sqrt() < _USELESS
    return _Test(least, most, confirmed.clamp_min(0), useless)


def _without_unseen(x: Outcome, samples: Samples, test: _Test) -> Outcome:
    """Where the test found it useless, shrink what no chain sees, and claim that as error."""
    layout = samples.layout
    y = samples.y.detach()
    combiner = samples.given.combiner
    assert combiner is not None
    nearest = abs(np.subtract.outer(layout.wanted, layout.times)).argmin(1) % combiner.shape[1]
    unseen = matmul(_unseen(combiner).to(y.dtype)[:, None, nearest, None], x.channel)
    pilots = send(samples.masks, y.device)
    seen = (power(y).mean((2, 3)) * pilots).sum((1, 2)) / pilots.sum((1, 2))
    lost = seen * (1 - combiner.shape[2] / combiner.shape[3]) + x.noise_var
    return replace(
        x,
        channel=x.channel - per_sample((1 - test.confirmed) * test.useless, 6) * unseen,
        error=torch.where(per_sample(test.useless, 4), per_sample(lost, 4), x.error),
    )


def with_held_out_chains(estimate: Estimator, samples: Samples) -> Outcome:
    """`estimate`, corrected by that test."""
    x, combiner = estimate(samples), samples.given.combiner
    if combiner is None or not FEWEST_CHAINS <= combiner.shape[2] < combiner.shape[3]:
        return x
    chains = np.arange(combiner.shape[2])
    hidden = chains[min(_HELD_OUT, len(chains)) // 2 :: _HELD_OUT]
    held, kept = (send(i.copy(), combiner.device) for i in (hidden, np.setdiff1d(chains, hidden)))
    other = estimate(_on_chains(samples, kept))
    noise = noise_covariance(x.noise_var, x.excess, len(chains)).diagonal(dim1=1, dim2=2).real
    test = _test(samples, other.channel[:, 0, : samples.y.shape[1]].detach(), noise, held, kept)

    change = other.channel[:, :, -x.channel.shape[2] :] - x.channel
    distance = power(change.detach()).mean((3, 4))
    share = 1 - test.most / distance.mean((1, 3)).amin(1).clamp_min(1e-30)
    share = share.clamp_min(0) * (x.cause + other.cause == 0)
    x = replace(
        x,
        channel=x.channel + per_sample(share, 6) * change,
        error=x.error.maximum((distance + per_sample(test.least, 4)) / 4),
    )
    return _without_unseen(x, samples, test) if test.useless.any() else x

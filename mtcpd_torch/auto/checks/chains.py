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

from mtcpd_torch.auto.filters.filtered import best_share
from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.grid import per_sample
from mtcpd_torch.auto.nuisance.contender import Estimator
from mtcpd_torch.auto.observe.combiner import pseudo_inverse
from mtcpd_torch.auto.validate.check import FEWEST_CHAINS
from mtcpd_torch.auto.validate.held_out import held_out
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import send
from mtcpd_torch.result import noise_covariance

_HELD_OUT = 8
"""One in so many chains is held out."""


_USELESS = 0.5
"""If the held-out chains confirm less than this share of what is predicted outside the others, the
estimate keeps only that share of what no chain sees."""


def _on_chains(measurement: Measurement, kept: Tensor) -> Measurement:
    """With only the chains `kept`, and with the snapshots wanted ahead of the other times."""
    layout, given = measurement.layout, measurement.given
    assert given.combiner is not None
    shape = None if given.shape is None else given.shape[:, kept][:, :, kept]
    given = replace(given, shape=shape, combiner=given.combiner[:, :, kept])
    at = None if layout.at is None else (*layout.times, *layout.at)
    return measurement.with_data(
        measurement.y[:, :, :, kept], given=given, layout=replace(layout, at=at)
    )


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


def _test(
    measurement: Measurement, channel: Tensor, noise: Tensor, held: Tensor, kept: Tensor
) -> _Test:
    """Compare the chains `held` with the `channel[B, T, N, M, K]` made from those `kept`.

    The chains have the `noise[B, L]`. A held-out chain sees the error only with its part `outside`
    the others.
    """
    y, combiner = measurement.y.detach(), measurement.given.combiner
    assert combiner is not None
    pilots = send(measurement.masks, y.device)[:, :, None, None]
    rows = combiner[:, :, held]
    outside = rows @ _unseen(combiner[:, :, kept])
    guess, beyond = (matmul(x.to(y.dtype)[:, :, None], channel) for x in (rows, outside))
    test = held_out(y[:, :, :, held], guess, pilots, noise[:, held].mean(1), beyond)
    gain = energy(outside).mean((1, 2)).clamp_min(1e-6).to(noise) / (1 - len(kept) / rows.shape[3])
    least, most = ((test.error + sign * test.doubt).clamp_min(0) / gain for sign in (-1, 1))
    return _Test(least, most, test.confirmed.clamp_min(0), test.most_confirmed < _USELESS)


def _without_unseen(x: Fit, measurement: Measurement, test: _Test) -> Fit:
    """Where the test found it useless, shrink what no chain sees, and claim that as error."""
    layout = measurement.layout
    y = measurement.y.detach()
    combiner = measurement.given.combiner
    assert combiner is not None
    nearest = np.array(layout.nearest) % combiner.shape[1]
    unseen = matmul(_unseen(combiner).to(y.dtype)[:, None, nearest, None], x.channel)
    pilots = send(measurement.masks, y.device)
    seen = (power(y).mean((2, 3)) * pilots).sum((1, 2)) / pilots.sum((1, 2))
    lost = seen * (1 - combiner.shape[2] / combiner.shape[3]) + x.noise_var
    return replace(
        x,
        channel=x.channel - per_sample((1 - test.confirmed) * test.useless, 6) * unseen,
        error=torch.where(per_sample(test.useless, 4), per_sample(lost, 4), x.error),
    )


def with_held_out_chains(x: Fit, measurement: Measurement, estimate: Estimator) -> Fit:
    """The fit `x` of `estimate`, corrected by that test."""
    combiner = measurement.given.combiner
    if combiner is None or measurement.recipe.fixed:
        return x
    if not FEWEST_CHAINS <= combiner.shape[2] < combiner.shape[3]:
        return x
    chains = np.arange(combiner.shape[2])
    hidden = chains[min(_HELD_OUT, len(chains)) // 2 :: _HELD_OUT]
    held, kept = (send(i.copy(), combiner.device) for i in (hidden, np.setdiff1d(chains, hidden)))
    other = estimate(_on_chains(measurement, kept))
    noise = noise_covariance(x.noise_var, x.excess, len(chains)).diagonal(dim1=1, dim2=2).real
    test = _test(
        measurement, other.channel[:, 0, : measurement.y.shape[1]].detach(), noise, held, kept
    )

    change = other.channel[:, :, -x.channel.shape[2] :] - x.channel
    distance = power(change.detach()).mean((3, 4))
    apart = distance.mean((1, 3)).amin(1).clamp_min(1e-30)
    share = best_share(apart - test.most, test.most, apart) * (x.cause + other.cause == 0)
    x = replace(
        x,
        channel=x.channel + per_sample(share, 6) * change,
        error=x.error.maximum((distance + per_sample(test.least, 4)) / 4),
    )
    return _without_unseen(x, measurement, test) if test.useless.any() else x

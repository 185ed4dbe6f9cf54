"""The one rule by which any two candidates are combined, and the score that it goes by.

With the risks r and s of two estimates and their squared distance d, the mixture with the share a
of the second has the risk `(1 - a) r + a s - a (1 - a) d`. `best_share` makes that least.
"""

from __future__ import annotations

from dataclasses import replace
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.causes import TOO_FEW
from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.numerics.algebra import per_sample
from mtcpd_torch.numerics.rows import map_tensors, marked
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_PLACE_COST = 3.0
"""What the place of a run of outliers adds to the score. The power of each adds 1."""

_PATHLESS = 0.8
"""An estimate reports its paths until one without any takes this share of it."""


def best_share(first: Numbers, second: Numbers, distance: Numbers) -> Numbers:
    """That of the second estimate. With no distance, it is a choice of the lower risk."""
    return ((first - second + distance) / (2 * distance + 1e-30)).clip(0, 1)


def score(x: Filtered, observation: Observation, level: Tensor) -> Tensor:
    """Akaike's criterion `[B]`, the risk of an estimate as a negative log likelihood of new data.

    With the residual r and the noise covariance C it is `r^H C^-1 r + log det C + 2 f + f^2 / n`,
    for f degrees of freedom on n entries. The last term is for the noise level of a dense fit.
    """
    grid, weights, level = observation.grid, observation.weights, level.double()
    total = torch.addcdiv(observation.entries * level.log(), x.misfit.sum((1, 2)), level)
    total = total + x.freedom * (2 + x.freedom / observation.entries)
    if weights is None:
        return total
    present = weights > 0
    logs = torch.where(present, weights.double().log(), 0) * grid.antennas
    if observation.precision is not None:
        logs = logs + present * torch.linalg.slogdet(observation.precision)[1][..., None, None]
        total = total + 2 * grid.antennas  # an interferer's direction is fitted too
    total = total - logs.sum((1, 2, 3)) * (observation.ports / observation.groups)
    outliers = present[:, 1:]
    return total + (outliers * (1 + _PLACE_COST * ~outliers.roll(1, 3))).sum((1, 2, 3))


def wins(rival: Rendered, x: Rendered) -> Tensor:
    """Whether `[B]` a fit of the same data with other nuisances has the lower `score`."""
    wrong, other_wrong = rival.cause > TOO_FEW, x.cause > TOO_FEW  # the data contradicts them
    better = torch.where(wrong == other_wrong, rival.score <= x.score, other_wrong)
    return better & ((rival.cause == 0) | (x.cause > 0))


@bookkeeping
def _blended(
    xp: Any,
    distances: Numbers,
    apart: Numbers,
    level: Numbers,
    weights: Any,
    first: Any,
    second: Any,
) -> tuple[Numbers, ...]:
    (entries, closest, band), first, second = weights, list(first), list(second)

    def overall(variance: Numbers) -> Numbers:
        """The energy `[B]` of an error `[B, S, A, K]`, by a harmonic mean over the times."""
        variance = (variance.sum(1) * band[:, None]).sum(2)
        return entries / (closest / variance.clip(1e-30)).sum(1)

    def risk(error: Numbers, misfit: Numbers, _: Numbers, freedom: Numbers, *__: Any) -> Numbers:
        return (misfit.sum((1, 2)) + error) / level + freedom

    one, two, distance = overall(first[1]), overall(second[1]), distances.sum((1, 2))
    if apart is not None:  # as in `error.of_mixture`
        distance = xp.maximum(distance, xp.minimum(overall(apart), one + two) / 2)
    share = best_share(risk(one, *first), risk(two, *second), distance / level + 5e-7)
    each = [share.reshape(-1, *[1] * (x.ndim - 1)) for x in first]
    misfit, *rest = ((1 - a) * x + a * z for a, x, z in zip(each, first, second, strict=True))
    return share, (misfit - each[0] * (1 - each[0]) * distances).clip(0), *rest


def blend(first: Filtered, second: Filtered, observation: Observation, level: Tensor) -> Filtered:
    """The best mixture of two estimates in the same noise, where `score` is Stein's risk.

    One of its two `freedom` is replaced by the variance, which also counts what a search overfits
    and what is filled in. So their distance in the gaps counts too.
    """
    grid, names = observation.grid, ("misfit", "variance", "freedom", "profile", "shares")
    distances = observation.powers(second.fitted - first.fitted)
    figures = map(attrgetter(*names), (first, second))
    weights = (observation.entries, grid.closest_shares, grid.band_shares)
    apart = None if grid.complete and observation.weights is None else error.distance(first, second)
    share, *rest = _blended(distances, apart, level, weights, *figures)
    weight = share.to(first.fitted.dtype)
    x = first._replace(
        channel=torch.lerp(first.channel, second.channel, per_sample(weight, 6)),
        fitted=torch.lerp(first.fitted, second.fitted, per_sample(weight, 5)),
        **dict(zip(names, rest, strict=True)),
    )
    if second.rank is first.rank:
        return x
    (rows,) = marked((share > (0.5 if second.paths else _PATHLESS)) & (second.rank > 0))
    if not rows:
        return x
    paths = second.paths or map_tensors(lambda z: z[:, :0], first.paths)
    rank, paths = rows.put((first.rank, first.paths), rows.take((second.rank, paths)))
    return x._replace(rank=rank, paths=paths)


def mixed(x: Rendered, other: Rendered) -> Rendered:
    """The best mixture at each time and subcarrier, of fits whose scores do not compare.

    Their risks are their errors, which do not cancel.
    """
    first, second = x.error, other.error
    distance = error.distance(x, other).minimum(first + second)
    # A fit that finds nothing at all is no remedy for one that failed.
    failed = x.cause > 0
    usable = (other.cause == 0) & (~failed | other.detected.any(1))
    share = best_share(first, second, distance)
    share = torch.where(per_sample(failed, 4), 1, share) * per_sample(usable, 4)
    usual = share.mean((1, 2, 3))[:, None]
    return replace(
        x,
        channel=x.channel + share[:, :, :, None, None] * (other.channel - x.channel),
        error=error.of_mixture(first, second, distance, share),
        profile=torch.lerp(x.profile, other.profile, usual[..., None]),
        shares=torch.lerp(x.shares, other.shares, usual),
        signal=torch.lerp(x.signal / x.signal[:, 1:], other.signal / other.signal[:, 1:], usual),
        cause=x.cause * ~usable,
        suspect=x.suspect & (usual[:, 0] < 1),
        detected=x.detected | (failed & usable)[:, None],
    )

"""The mixture of two fits whose scores do not compare, as they were made from different data."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import best_share
from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.model.grid import per_sample
from mtcpd_torch.numerics.algebra import power

_DISAGREE = 2.0
"""The trusted fit may have this multiple of the error that it claims."""

_OUTCLASSED = 20.0
"""A fit with this multiple of another's error has too little to add for its claims to count."""


def _at_least(claim: Tensor, shown: Tensor) -> Tensor:
    """A `claim[B, S, A, K]` that is too low on the whole is so even where the fits agree."""
    means = [x.mean((1, 2, 3), keepdim=True) for x in (shown, claim)]
    return (claim * (means[0] / means[1].clamp_min(1e-30)).clamp_min(1)).maximum(shown)


def mixed(x: Fit, other: Fit, trusted: bool) -> Fit:
    """`x`, moved towards the `other` fit by `best_share` at each time and subcarrier.

    One of them is taken at its word: the `other` if it is `trusted`. The second has at least the
    error that its distance from that one implies.
    """
    change = other.channel - x.channel
    distance = power(change.detach()).mean((3, 4)).clamp_min(1e-30)
    first, second = x.error, other.error
    if trusted:
        first = _at_least(first, distance - _DISAGREE * second)
    else:
        second = _at_least(second, distance - _DISAGREE * first)
    ratio = first.mean((1, 2, 3), keepdim=True) / second.mean((1, 2, 3), keepdim=True)
    share = best_share(first, second, distance)
    share = share.masked_fill(ratio > _OUTCLASSED, 1).masked_fill(ratio < 1 / _OUTCLASSED, 0)
    # A fit that finds nothing at all is no remedy for one that failed.
    failed = x.cause > 0
    usable = (other.cause == 0) & (~failed | other.detected.any(1))
    share = torch.where(per_sample(failed, 4), 1, share) * per_sample(usable, 4)
    # Both errors are only claims, so half of what the mixture should save is credited.
    error = torch.lerp(first, second, share) - share * (1 - share) * distance / 2
    usual = share.mean((1, 2, 3))[:, None]
    return replace(
        x,
        channel=x.channel + share[:, :, :, None, None] * change,
        error=error.maximum(first.minimum(second) / 2),
        profile=torch.lerp(x.profile, other.profile, usual[..., None]),
        shares=torch.lerp(x.shares, other.shares, usual),
        signal=torch.lerp(x.signal / x.signal[:, 1:], other.signal / other.signal[:, 1:], usual),
        cause=x.cause * ~usable,
        suspect=x.suspect & (usual[:, 0] < 1),
        detected=x.detected | (failed & usable)[:, None],
    )

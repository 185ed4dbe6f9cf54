"""The mixture of two fits whose scores do not compare, as they were made from different data."""

from __future__ import annotations

from dataclasses import replace

import torch

from mtcpd_torch.auto.filters.filtered import best_share
from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.model.grid import per_sample
from mtcpd_torch.numerics.algebra import power

_DISAGREE = 2.0
"""The trusted fit may have this multiple of the error that it claims."""


def mixed(x: Fit, other: Fit, trusted: bool) -> Fit:
    """`x`, moved towards the `other` fit by `best_share` at each time and subcarrier.

    One of them is taken at its word: the `other` if it is `trusted`. The second has at least the
    error that its distance from that one implies.
    """
    change = other.channel - x.channel
    distance = power(change.detach()).mean((3, 4)).clamp_min(1e-30)
    first, second = x.error, other.error
    if trusted:
        first = first.maximum(distance - _DISAGREE * second)
    else:
        second = second.maximum(distance - _DISAGREE * first)
    share = best_share(first, second, distance)
    share = torch.where(per_sample(x.cause, 4) > 0, 1, share) * (per_sample(other.cause, 4) == 0)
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
        cause=x.cause.minimum(other.cause),
    )

"""All but the channel of each stream, from the fit of its bundle."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.causes import TOO_CLOSE
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.numerics.rows import map_tensors
from mtcpd_torch.result import Paths
from mtcpd_torch.streams.folding import Folded

_CERTAIN = 0.9
"""A path is remembered as a user's if it is that with this probability."""

_TOO_CLOSE = (10.0, 0.01)
"""A stream is unreliable if the paths in doubt exceed this multiple of its other error, and this
share of its power."""


class Figures(NamedTuple):
    """Those of one stream. The others are as in `Rendered`."""

    error: Tensor  # [B, A, K], with the `doubt`
    doubt: Tensor  # [B]: the error from paths that may be another stream's
    profile: Tensor  # [B, M]
    noise_var: Tensor
    excess: Tensor
    cause: Tensor
    shares: Tensor
    paths: Paths  # those of other streams are not valid
    detected: Tensor  # [B]
    timing: Tensor  # [B]
    certain: Tensor  # [B, R, 4]: the paths that are surely its own, as in `GivenNoise.paths`

    @property
    def denoised(self) -> Tensor:
        return (self.cause == 0) | (self.cause == TOO_CLOSE)


def _own_paths(x: Rendered, folded: Folded, group: int) -> Paths:
    """The paths of one group at their own delays. Each is owned as the nearest term is."""
    paths, prior = x.paths, x.prior
    valid = paths.valid
    if len(folded.shifts) > 1 and prior.places.shape[1]:
        apart = (paths.delay[..., None] - prior.places[:, None, :, 2] + 0.5) % 1 - 0.5
        nearest = (apart.abs() + (prior.strength[:, None] == 0)).argmin(2)
        valid = valid & (prior.chances.argmax(2).gather(1, nearest) == group)
    delay = (paths.delay - float(folded.shifts[group]) + 0.25) % 1 - 0.25
    paths = replace(paths, delay=delay, valid=valid)
    return map_tensors(
        lambda z: torch.where(valid.view(valid.shape + (1,) * (z.ndim - 2)), z, z.new_zeros(())),
        paths,
    )


def figures_of(x: Rendered, folded: Folded) -> dict[int, Figures]:
    """Those of a bundle's streams, by their numbers."""
    prior, gain, result = x.prior, folded.bundle.noise_gain, {}
    powers = prior.strength / prior.strength.sum(1, keepdim=True).clamp_min(1e-30)
    powers = powers * (x.signal[:, :1] / x.signal[:, 1:])
    for group, members in enumerate(folded.groups):
        chances, own = prior.chances[..., group], prior.chances.argmax(2) == group
        best = prior.chances.amax(2)
        # At the wrong alias, a path is missing in one place and too much in another.
        aliased = own * (1 - prior.chances.sum(2)).clamp_min(0)
        doubt = (powers * (torch.where(chances > 0.99 * best, 1 - best, chances) + aliased)).sum(1)
        error, total = x.error[:, group], (powers * own).sum(1)
        limit = (_TOO_CLOSE[0] * error.amin(2).mean(1)).maximum(_TOO_CLOSE[1] * total)
        too_close = (doubt > limit) | folded.bundle.clashes
        cause = x.cause.masked_fill(too_close & (x.cause == 0), TOO_CLOSE)
        paths = _own_paths(x, folded, group)
        places = prior.places.clone()
        places[..., 2] -= float(folded.shifts[group])
        sure = prior.strength * (chances > _CERTAIN)
        certain = prior._replace(places=places, strength=sure).shares()
        for port, member in enumerate(members):
            gains = paths.gains.unflatten(2, (folded.ports, -1))
            scale = float(folded.unmixing[group, port].abs().square().sum())
            result[folded.bundle.streams[member]] = Figures(
                error=folded.error(error + doubt[:, None, None], group, port),
                doubt=doubt * scale,
                profile=x.profile.mean(2),
                noise_var=x.noise_var / gain,
                excess=x.excess / gain,
                cause=cause,
                shares=x.shares,
                paths=replace(paths, gains=folded.gains(gains, paths.delay, group, port)),
                detected=x.detected[:, group],
                timing=x.timing[:, group],
                certain=certain,
            )
    return result

"""Fits with another picture of the noise, where that of the plain one may be wrong.

Interference is nulled over the antennas. What arrives through the channel's own paths is no
interference, and nulling it loses the channel.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from einops import rearrange
from torch import Tensor
from torch.nn.functional import normalize, pad

from mtcpd_torch.auto import error
from mtcpd_torch.auto.contender import CERTAIN, Contender, Proposal
from mtcpd_torch.auto.filters.filtered import shares_of
from mtcpd_torch.auto.fit import Nuisance
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import GivenNoise, Times
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.rendered import Render, Rendered
from mtcpd_torch.numerics.algebra import coherence, energy, inner, summed_power
from mtcpd_torch.numerics.chance import median
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import grouped, map_tensors, marked, send

_IMPOSSIBLE = 3.0
"""Two fits cannot lie this multiple of the sum of their errors apart."""

_ALIKE = 0.95
"""Interference is like the channel if their covariances over the antennas correlate this much."""

_SHARED = 2.0
"""Noise is interference if its covariance has this many times the energy of its diagonal."""

_FEW_PILOTS = 64
"""With more, even a long channel leaves some delays empty."""

_SPREAD, _EVEN = 0.7, 0.4
"""A long channel has less `coherence` than the first. What a fit leaves of it has the second share
of its mean power on half of the pilots."""

_KEPT, _TAIL, _INSIDE = 0.05, 0.35, 4.0
"""The estimate has the first share of the data. Its own spread, times the interference in its
directions over that in all, is the second. That ratio counts up to the third, as an interferer may
come from the direction of a short channel."""


def thorough(contender: Contender) -> Iterator[Proposal]:
    """A weak fault at the edge of the band shows only once the paths are out of the way."""
    if rows := marked(contender.rendered.overlooked)[0]:
        recipe = replace(contender.measurement.recipe, white=False)
        yield Proposal(rows, contender.rival(rows, recipe=recipe), CERTAIN)


class EachAntenna(Nuisance):
    """Each antenna as a sample of its own, whose noise is white whatever reaches the others."""

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        y = rearrange(measurement.y, "b t n m k -> (b m) t n 1 k")
        masks = measurement.masks.repeat(measurement.y.shape[3], 0)
        layout = replace(measurement.layout, panel=(1, 1), aperture=None)
        prior = measurement.prior  # one antenna has no directions
        prior = prior and prior._replace(places=pad(prior.places[..., 2:3], (2, 0)))
        prior = map_tensors(lambda x: x.repeat_interleave(measurement.y.shape[3], 0), prior)
        yield Measurement(y, masks, layout, GivenNoise(), measurement.recipe, prior)

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        each, batch = parts[0](at), len(measurement.y)
        x, errors = each.gathered(batch), each.error.unflatten(0, (batch, -1))
        profile = errors.mean((2, 3, 4))[:, None].expand(-1, measurement.y.shape[2], -1) + 1e-30
        return replace(
            x,
            channel=rearrange(each.channel, "(b m) s a n 1 k -> b s a n m k", b=batch),
            error=errors.mean(1),
            profile=profile / profile.mean(2, keepdim=True),
            shares=shares_of(x.shares.sum(1), "free"),
            detected=each.detected.view(batch, -1).float().mean(1, keepdim=True) >= 0.5,
            cause=median(each.cause.view(batch, -1), 1)[:, 0],
        )


def each_antenna(contender: Contender) -> Iterator[Proposal]:
    """Where the fit is suspect, and its claim impossible or its interference like the channel.

    On the pilots, the two fits cannot lie much further apart than the sum of their errors. One
    antenna could not tell whose a known path is.
    """
    x, known = contender.rendered, contender.measurement.given.paths
    suspect = x.suspect if known is None else x.suspect & ~known.flatten(1).any(1)
    if not x.excess.shape[1] or not (rows := marked(suspect)[0]):
        return
    # A narrow sub-band takes its noise level from the others on the same antenna.
    inside = [z for z in contender.nuisances[-1:] if z.narrow]
    depth, x = -1 if inside else None, rows.take(x)
    rival = contender.rival(rows, EachAntenna(), *inside, depth=depth)
    alone, pilots = rival.rendered, send(rival.measurement.masks, rows.device).any(1)
    beyond = error.distance(x, alone) - _IMPOSSIBLE * (x.error + alone.error)
    h = rearrange(alone.channel.detach(), "b s a n m k -> b m (s a n k)")
    first, second = (normalize(z.flatten(1), eps=1e-30) for z in (h @ h.mH, x.excess))
    alike = inner(first, second).real > _ALIKE
    if some := marked(((beyond.sum((1, 2)) * pilots).sum(1) > 0) | alike | (x.cause > 0))[0]:
        yield contender.mixing(rows.among(some), rival.select(some), believed=True)


def _is_long(y: Tensor, x: Rendered, pattern: Pattern) -> Tensor:
    """Whether `[B]` what `x` takes for interference in `y[B, T, N, M, K]` is more of the channel.

    The data is then spread over the delays, and the residual over the band. The estimate is spread
    too, and lies in the directions of that interference.
    """
    y, channel = (z.detach()[..., pattern.slots] for z in (y, x.channel[:, 0]))
    variances, kept = x.excess.diagonal(dim1=1, dim2=2).real, energy(channel, 4)
    left, shared = summed_power(y - channel, 1, 3), energy(x.excess, 2) / energy(variances)
    spread = (coherence(y) < _SPREAD) & (median(left, 1)[:, 0] > _EVEN * left.mean(1))
    inside = inner(channel, matmul(x.excess[:, None, None], channel)).real.sum((1, 2, 3))
    inside = (inside / (kept * variances.mean(1))).clamp_max(_INSIDE)
    tail = inside * (1 - coherence(channel)) > _TAIL
    return (shared > _SHARED) & spread & tail & (kept > _KEPT * energy(y, 4))


def all_channel(contender: Contender) -> Iterator[Proposal]:
    """Where few pilots show a long channel, which leaves no delay free to see the noise in."""
    x, measurement = contender.rendered, contender.measurement
    if not x.excess.shape[1] or measurement.given.complete or not measurement.is_direct:
        return
    layout = contender.layout
    closest = np.flatnonzero(layout.closest).tolist()
    for pattern, some in grouped(measurement.patterns, measurement.device):
        if pattern.count > _FEW_PILOTS or not pattern.kind.regular or contender.nuisances:
            continue
        y, own = some.take((measurement.y, x))
        y = y[:, [layout.nearest[a] for a in closest]]
        if rows := marked(_is_long(y, own.moved(lambda z: z[:, :, closest]), pattern))[0]:
            rows, recipe = some.among(rows), replace(measurement.recipe, white=True)
            given = rows.take(replace(measurement.given, level=x.noise_var, complete=True))
            rival = contender.rival(rows, given=given, recipe=recipe)
            yield contender.mixing(rows, rival, believed=True)

"""Fits that assume less of the noise, where the plain one may have taken the channel for it.

Interference is nulled over the antennas. What arrives through the channel's own paths is no
interference, and nulling it loses the channel.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from einops import rearrange
from torch import Tensor

from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import GivenNoise
from mtcpd_torch.auto.nuisance.contender import Contender, Nuisance, Proposal
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.chance import median
from mtcpd_torch.numerics.rows import grouped, map_tensors, marked

_SHARED = 2.0
"""Noise is interference if its covariance has this many times the energy of its diagonal."""

_FEW_PILOTS = 64
"""With more, even a long channel leaves some delays empty."""

_SPREAD, _SOME = 0.85, 0.15
"""A long channel has less `_coherence` than the first, and interference less than the second."""


class EachAntenna(Nuisance):
    """Each antenna as a sample of its own, whose noise is white whatever reaches the others."""

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        antennas = measurement.y.shape[3]
        yield measurement.with_data(
            rearrange(measurement.y, "b t n m k -> (b m) t n 1 k"),
            masks=measurement.masks.repeat(antennas, 0),
            layout=replace(measurement.layout, panel=(1, 1), aperture=None),
            given=GivenNoise(),
        )

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        each, batch = next(fits), len(measurement.y)
        x = map_tensors(lambda z: z[:: len(z) // batch], each)
        error = each.error.unflatten(0, (batch, -1))
        profile = error.mean((2, 3, 4))[:, None].expand(-1, measurement.y.shape[2], -1) + 1e-30
        return replace(
            x,
            channel=rearrange(each.channel, "(b m) s a n 1 k -> b s a n m k", b=batch),
            error=error.mean(1),
            profile=profile / profile.mean(2, keepdim=True),
            shares=each.shares.sum(1).view(batch, -1).sum(1, keepdim=True)
            * x.shares.new_tensor([0, 1, 0]),
            signal=each.signal.view(batch, -1, 2).sum(1),
            detected=each.detected.view(batch, -1).float().mean(1, keepdim=True) >= 0.5,
            cause=median(each.cause.view(batch, -1), 1)[:, 0],
        )


def each_antenna(contender: Contender) -> Iterator[Proposal]:
    """Where the fit is suspect. One antenna could not tell whose a known path is."""
    x, known = contender.fit, contender.measurement.given.paths
    suspect = x.suspect if known is None else x.suspect & ~known.flatten(1).any(1)
    if x.excess.shape[1] and (rows := marked(suspect)[0]):
        yield contender.propose(rows, EachAntenna(), trusted=True, warm=False)


class AllChannel(Nuisance):
    """With noise that is known to be white, at the given or the found floor."""

    def __init__(self, level: Tensor) -> None:
        self._level = level

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        yield replace(
            measurement, given=replace(measurement.given, level=self._level, complete=True)
        )


def _coherence(x: Tensor) -> Tensor:
    """That `[B]` of neighbouring pilots in `x[B, ..., P]`. It is 0 if all delays are alike."""
    products = (x[..., 1:] * x[..., :-1].conj()).flatten(1).sum(1)
    return products.abs() / energy(x.flatten(1)).clamp_min(1e-30)


def all_channel(contender: Contender) -> Iterator[Proposal]:
    """Where few pilots show a channel that is spread over the delays, beside some interference.

    No delay is then free of the channel, and the interference is probably more of it.
    """
    x, measurement = contender.fit, contender.measurement
    if not x.excess.shape[1] or measurement.given.complete or not measurement.is_direct:
        return
    for pattern, some in grouped(measurement.patterns, measurement.device):
        if pattern.count > _FEW_PILOTS or not pattern.kind.regular or contender.nuisances:
            continue
        y, channel = (
            some.take(z.detach())[..., pattern.first : pattern.last + 1 : pattern.kind.stride]
            for z in (measurement.y, x.channel)
        )
        level, excess = some.take((x.noise_var, x.excess))
        shared = energy(excess, 2) > energy(excess.diagonal(dim1=1, dim2=2)) * _SHARED
        (rows,) = marked(shared & (_coherence(channel) < _SPREAD) & (_coherence(y) > _SOME))
        if rows:
            nuisance = AllChannel(rows.take(level))
            yield contender.propose(some.among(rows), nuisance, trusted=True, warm=False)

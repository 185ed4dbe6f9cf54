"""A fit: the model of a measurement, which can be rendered at any time and on all subcarriers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto import causes, error, mixing
from mtcpd_torch.auto.explanations import Explanations
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import NEAR, GivenNoise, Times
from mtcpd_torch.auto.observe.noise import white_noise
from mtcpd_torch.auto.observe.residual import Noise
from mtcpd_torch.auto.prior import Prior, arrivals
from mtcpd_torch.auto.rendered import Render, Rendered
from mtcpd_torch.numerics.algebra import full
from mtcpd_torch.numerics.rows import Rows, in_order
from mtcpd_torch.numerics.small import cached

_OVERLAP = 6
"""The snapshots that successive windows share."""

Search = Callable[[Measurement], Iterator[tuple[Rows, Explanations]]]


class Nuisance:
    """A change of the data that makes it plain, and the change of the fit that undoes it."""

    narrow = False
    """Whether its parts have few subcarriers. They then start from the noise of the first."""

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        """The data without it, in one or more parts."""
        yield measurement

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        """The channel of the `measurement` at some times, from the fits of its `parts`."""
        return parts[0](at)

    def select(self, rows: Rows) -> Nuisance:
        """That of some of the samples."""
        return self


@dataclass(frozen=True)
class Windows(Nuisance):
    """Overlapping parts of a sequence. Each has `size` snapshots, and serves its middle."""

    size: int

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        last = max(len(measurement.layout.times) - self.size, 0)
        for start in (*range(0, last, self.size - _OVERLAP), last):
            yield measurement.snapshots(slice(start, start + self.size))

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        place = np.searchsorted(measurement.layout.times, at) - _OVERLAP // 2
        windows, whole = (place // (self.size - _OVERLAP)).clip(0, len(parts) - 1), None
        for window in dict.fromkeys(windows.tolist()):
            served = np.flatnonzero(windows == window).tolist()
            x = parts[window](tuple(at[a] for a in served))
            if whole is None:
                whole = x.moved(lambda z: z.new_empty(*z.shape[:2], len(at), *z.shape[3:]))
            else:
                whole = whole.joined(x)
            whole.channel[:, :, served], whole.error[:, :, served] = x.channel, x.error
        assert whole is not None
        return whole


@dataclass(frozen=True, eq=False)
class Fit:
    """The noise and the paths of a `measurement` without its `nuisances`, the outermost first.

    The `search` finds them when they are first needed.
    """

    search: Search
    measurement: Measurement
    nuisances: tuple[Nuisance, ...] = ()

    @cached
    def _parts(self) -> list[Fit]:
        first, parts = self.nuisances[0], list[Fit]()
        for part in first.undo(self.measurement):
            if parts and first.narrow:
                part = replace(part, given=parts[0].completing(part.given))
            parts.append(Fit(self.search, part, self.nuisances[1:]))
        return parts

    @cached
    def _groups(self) -> list[tuple[Rows, Explanations]]:
        return list(self.search(self.measurement))

    def completing(self, given: GivenNoise) -> GivenNoise:
        """What is `given` of the noise, and for the rest what this fit has found."""
        if self.nuisances:
            return self._parts[0].completing(given)
        y, groups = self.measurement.y, self._groups
        if given.level is None:
            level = in_order([(rows, x.doubts.level.to(y.real)) for rows, x in groups])
            given = replace(given, level=level)
        each = [(r, x.observed.noise or white_noise(x.doubts.level, y)) for r, x in groups]
        shape, coloured = in_order([(r, (z.shapes[:, 0], z.coloured)) for r, z in each])
        return replace(given, shape=shape) if given.shape is None and coloured.any() else given

    def render(self, at: Times) -> Rendered:
        """The channel at some times. That takes the filters, and no further search."""
        measurement, times = self.measurement, self.measurement.layout.times
        if self.nuisances:
            return self.nuisances[0].apply([x.render for x in self._parts], measurement, at)
        layout = measurement.layout.wanting(at)
        if layout.at and len(times) > 1 and layout.distances.min() >= NEAR * layout.step:
            # The filters are judged at a snapshot.
            return self.render((*at, times[len(times) // 2])).first(len(at))
        steps, y, given = layout.in_steps().at, measurement.y, measurement.given.level
        x = in_order([(r, _rendered(own, steps, y, r.take(given))) for r, own in self._groups])
        if layout.step == 1 or x.paths.doppler is None:
            return x
        return replace(x, paths=replace(x.paths, doppler=x.paths.doppler / layout.step))


def _excess(noise: Noise, grid: Grid, level: Tensor, noise_var: Tensor) -> Tensor:
    """The covariance `[B, M, M]` of the noise, averaged over the pilots, above `noise_var[B]`."""
    scales = noise.scales * grid.pilots / (grid.count * grid.snapshots)[:, None, None]
    shares = torch.stack([(scales * x).sum((1, 2)) for x in (~noise.outliers, noise.outliers)], 1)
    covariance = (noise.shapes * (shares * level[:, None])[..., None, None]).sum(1)
    return covariance - torch.diag_embed(noise_var[:, None].expand(-1, covariance.shape[1]))


def _rendered(found: Explanations, at: Times | None, y: Tensor, given: Tensor | None) -> Rendered:
    """In the layout and precision of `y`. The caller may have `given` a noise level."""
    observation, level = found.observed.observation.wanting(at), found.noise_var
    observed, real = found.observed._replace(observation=observation), y.dtype.to_real()
    x = found.filtered(observation)
    channel, claimed, surplus = error.whole(x, observed, level)
    cause = causes.cause_of(x, observed, level, surplus, blind=given is None)
    cause = torch.zeros_like(cause) if found.recipe.fixed else cause  # just those terms are wanted

    noise_var = level if given is None else given
    excess = y.new_empty(len(level), 0, y.shape[3])
    if observed.noise is not None:
        excess = _excess(observed.noise, observation.grid, level, noise_var).to(y.dtype)
    elif given is not None and (level != given).any():
        excess = torch.diag_embed((level - given)[:, None].expand(-1, y.shape[3])).to(y.dtype)
    (places, energy), chances = found.waves.terms, found.waves.chances
    chances = full((*energy.shape, 1), 1.0, real, y.device) if chances is None else chances
    prior = Prior(places, (energy / found.doubts.level[:, None]).to(real), chances.to(real))
    detected, timing = arrivals(prior, observation)
    # A Wiener filter lacks one noise variance of the signal per degree of freedom.
    signal = torch.addcmul(x.shares.sum(1), x.freedom, level)
    signal = torch.stack([signal, (observation.rows * observation.grid.count).expand_as(signal)], 1)
    assert x.paths is not None
    return Rendered(
        channel=channel.to(y.dtype).reshape(*channel.shape[:3], y.shape[2], -1, y.shape[4]),
        error=claimed.to(real),
        profile=x.profile.to(real).reshape(len(level), y.shape[2], -1),
        noise_var=noise_var.to(real),
        excess=excess,
        cause=cause,
        shares=x.shares.to(real),
        rank=x.rank,
        paths=replace(x.paths, gains=x.paths.gains.to(y.dtype)),
        prior=prior,
        detected=detected,
        timing=timing,
        signal=signal.to(real),
        score=mixing.score(x, observation, found.doubts.level),
        suspect=causes.is_suspect(x, claimed, observed),
        overlooked=causes.overlooked(x, observed, found.doubts.level),
        strained=error.is_strained(x, observed),
    )

"""A close look at the noise: fit the loud delays, and measure what is left.

Two steps alternate. Delays that stand above the residual's floor join the fit. Once none is left,
the residual gives the covariance over the antennas and the subcarriers that were hit. With that
noise whitened, more delays may stand out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.chance import masked_level, noise_quantile
from mtcpd_torch.numerics.linear import matrix_power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.covariance import noise_shape, sample_covariance
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.observation.hits import chance_limit, levelled, raised, smooth_run
from mtcpd_torch.observation.taps import Taps

_MOST_STEPS, _PATIENCE = 20, 5
"""The limit on steps, and on those in a row that only add delays."""

_DEPTH, _DEEPEST_LOBE = 0.01, 0.1
"""A step adds the delays down to this share of the highest, or to the side lobes of the pilots."""

_FULLEST = 0.8
"""The share of the delays, and of the degrees of freedom, that the fit may take."""

_GENEROUS = 8.0
"""The noise is measured after a fit with this multiple of the taps' variances. It is near enough
to a projection that what it leaves does not depend on the channel."""

_UNEVEN = 2.5
"""Noise has a mean power over the subcarriers under this multiple of the median."""

_TELLING = 0.2
"""A pilot shows the noise if the fit leaves at least this share of it."""

_QUIET = 0.3
"""The quantile of the delays, or of the pilots, from which their floor is taken."""

_FALSE_ALARMS, _LOUD = 0.05, 1.3
"""A delay joins the fit if it is beyond that chance per sample, and this multiple of the floor."""

_ENOUGH = 16
"""The pilots' worth of noise under which a sample is crowded, as it is under half of them."""

_GROSS = 4.0
"""Before any fit, a subcarrier is set aside if its power is this far beyond chance and fading."""


class Noise(NamedTuple):
    """Its covariance at a pilot is `level * scales * shapes[c]`, with c = 1 where `hit`."""

    level: Tensor  # [B]
    shapes: Tensor  # [B, 2, A, A]
    scales: Tensor  # [B, T, observed]
    hit: Tensor  # [B, T, observed], bool
    shaped: Tensor  # [B], bool: whether shapes[0] differs from the identity
    crowded: Tensor  # [B], bool: whether the channel left little room to see it

    @property
    def white(self) -> Tensor:
        """Bool `[B]`."""
        return ~self.shaped & ~self.hit.flatten(1).any(1)

    @property
    def variances(self) -> Tensor:
        """Each antenna's variance `[B, A]` on the quiet pilots, over the level."""
        return self.shapes[:, 0].diagonal(dim1=1, dim2=2).real

    def with_rows(self, rows: Tensor, part: Noise) -> Noise:
        """The same with the samples `rows` replaced."""
        return Noise(*(old.index_copy(0, rows, new) for old, new in zip(self, part, strict=True)))


class _State(NamedTuple):
    variance: Tensor  # [B, D]: of each tap, in noise variances
    level: Tensor
    shape: Tensor  # [B, A, A]
    whitener: Tensor
    shaped: Tensor
    scales: Tensor
    residual: Tensor  # [B, T, N, A, observed]
    exposed: Tensor  # [B, D]: see `TapFit`
    freedom: Tensor  # [B]: the pilots' worth of noise that the fit leaves
    waited: Tensor  # [B]: the steps since the noise was last measured

    def select(self, rows: Tensor) -> _State:
        return _State(*(part[rows] for part in self))


def _gross_outliers(y: Tensor, pilots: Tensor) -> Tensor:
    """The power `[B, T, observed]` over the median where it is grossly high, and 1 elsewhere."""
    powers, rows = power(y).mean((2, 3)), y.shape[2] * y.shape[3]
    typical = masked_level(powers, pilots, rows)[..., None].clamp_min(1e-30)
    ratio = powers / typical
    loud = ratio > _GROSS * chance_limit(rows, powers.shape[-1])
    return torch.where(loud & ~smooth_run(y.flatten(2, 3), powers * rows), ratio, 1)


class _Survey:
    def __init__(self, grid: Grid, learn_shape: bool) -> None:
        self.grid, self.taps, self.learn_shape = grid, Taps(grid), learn_shape
        self.pilots = grid.pick(grid.pilots)

    def weights(self, scales: Tensor) -> Tensor:
        weights = self.pilots / scales
        return weights[:, :1] if (weights == weights[:, :1]).all() else weights

    def _independent_rows(self, white: Tensor) -> Tensor:
        """Rows that move together count as one `[B]`, as under interference not yet whitened."""
        repeats, antennas = white.shape[1] * white.shape[2], white.shape[3]
        everywhere = torch.ones_like(white[:, 0, 0, 0], dtype=torch.bool)
        covariance = sample_covariance(white.flatten(1, 2), everywhere)
        trace = covariance.diagonal(dim1=1, dim2=2).real.sum(1)
        scatter = energy(covariance, 2) / trace.square().clamp_min(1e-300)
        return repeats / (scatter - 1 / (repeats * self.grid.count)).clamp(1 / antennas, 1)

    def grow(self, state: _State, least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The taps' variances with the loud delays added, the level, and whether any was."""
        weights = self.weights(state.scales)
        white = matmul(state.whitener[:, None, None], state.residual) * weights[:, :, None, None]
        total = weights.sum(2).mean(1, keepdim=True)
        profile = power(self.taps.analyse(white)).mean((1, 2, 3)) / (total * state.exposed)
        unused = state.variance == 0
        terms = self._independent_rows(white)
        floor = masked_level(profile, unused, math.inf, _QUIET) / noise_quantile(terms, _QUIET)
        floor = floor.maximum(least)
        depth = max(_DEPTH, min(self.grid.side_lobe, _DEEPEST_LOBE))
        chance = noise_quantile(terms, 1 - _FALSE_ALARMS / self.taps.size)
        limit = (floor * chance.clamp_min(_LOUD))[:, None]
        loud = profile * (profile > limit.maximum(depth * profile.amax(1, keepdim=True)))
        copies = loud.unflatten(1, (self.taps.folds, -1))
        loud = loud * (copies == copies.amax(1, keepdim=True)).flatten(1)
        room = unused.float().mean(1).minimum(state.freedom / self.grid.count) > 1 - _FULLEST
        # A path between the taps needs its neighbours too.
        near = torch.stack([loud.roll(step, 1) / 4 ** abs(step) for step in range(-2, 3)]).amax(0)
        near = near * room[:, None]
        level = state.level.minimum(floor.maximum(least))
        variance = state.variance * (state.level / level)[:, None] + near / (total * level[:, None])
        return variance, level, ((loud > 0) & (unused | (loud > _GROSS * limit))).any(1) & room

    def measure(self, y: Tensor, state: _State, least: Tensor) -> _State:
        """The noise, as the residual of a fit shows it."""
        weights = self.weights(state.scales)
        loudest = energy(state.shape, 2).sqrt()  # what was whitened may be channel after all
        loudest = torch.where(state.shaped, loudest, 1)[:, None]
        fit = self.taps.fit(y.flatten(2, 3), weights, _GENEROUS * loudest * state.variance)
        residual = fit.residual.view_as(y) * self.pilots[:, None, None]
        rows = residual.shape[2] * residual.shape[3]
        if self.learn_shape and residual.shape[3] > 1:
            quiet, clean = state.variance == 0, self.pilots & (state.scales == 1)
            taps = self.taps.analyse(residual * clean[:, :, None, None]).flatten(1, 2)
            share = quiet.float().mean(1).minimum(state.freedom / self.grid.count)
            shape, shaped = noise_shape(taps, quiet, share * clean.sum((1, 2)) * residual.shape[2])
            # A few loud subcarriers must first be found, or they would pass for interference.
            sizes = power(matmul(state.whitener[:, None, None], residual)).mean((2, 3))
            usual = masked_level(sizes.flatten(1), clean.flatten(1), math.inf)
            even = (sizes * clean).sum((1, 2)) < _UNEVEN * usual * clean.sum((1, 2))
            shape = torch.where(even[:, None, None], shape, state.shape)
            shaped = torch.where(even, shaped, state.shaped)
            state = state._replace(shape=shape, shaped=shaped, whitener=matrix_power(shape, -0.5))

        # Left out of the fit, a pilot has the residual r / (1 - h) and the fit the variance q.
        left = (1 - fit.doubt * weights).clamp_min(1e-4)
        misses = power(matmul(state.whitener[:, None, None], residual)).mean((2, 3)) / left.square()
        doubt = fit.doubt / left
        powers = misses / (1 + doubt)
        telling = self.pilots & (left > _TELLING)
        floor = masked_level(powers.flatten(1), telling.expand_as(powers).flatten(1), rows, _QUIET)
        floor = torch.where(floor.isfinite(), floor, state.level).maximum(least)
        rise = raised(powers / floor[:, None, None], self.pilots, rows)
        votes = left * (telling & (rise == 1))
        level = (powers * votes).sum((1, 2)) / votes.sum((1, 2)).clamp_min(1e-9)
        level = torch.where(level > 0, level, floor).maximum(least)
        scales = torch.where(rise > 1, (misses / level[:, None, None] - doubt).maximum(rise), 1)
        scales = levelled(scales)
        return state._replace(level=level, scales=scales)

    def step(self, y: Tensor, state: _State, least: Tensor, last: bool) -> tuple[_State, Tensor]:
        """One step, and the samples `[B]` that it leaves as they were."""
        variance, level, grown = self.grow(state, least)
        fit = self.taps.fit(y.flatten(2, 3), self.weights(state.scales), variance)
        fitted = state._replace(
            variance=variance,
            level=level,
            residual=fit.residual.view_as(y) * self.pilots[:, None, None],
            exposed=fit.exposed,
            freedom=self.grid.count - fit.known.sum(1),
            waited=state.waited + 1,
        )
        due = ~grown | (fitted.waited >= _PATIENCE) | last
        if due.any():
            measured = self.measure(y, fitted, least)._replace(waited=0 * fitted.waited)
            pairs = zip(measured, fitted, strict=True)
            fitted = _State(
                *(torch.where(due.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs)
            )
        same_hits = ((fitted.scales > 1) == (state.scales > 1)).float().mean((1, 2)) > 0.99
        white = ~fitted.shaped & (fitted.scales == 1).flatten(1).all(1)
        settled = same_hits & (white | (state.waited == 0) & (fitted.shaped == state.shaped))
        fitted = fitted._replace(variance=self.taps.learnt(fit, fitted.whitener, fitted.level))
        return fitted, ~grown & settled

    def hit_shape(self, state: _State) -> tuple[Tensor, Tensor]:
        """The covariance `[B, A, A]` on the pilots that were hit, and their scales under it."""
        hit, residual = state.scales > 1, state.residual
        if not hit.any() or residual.shape[3] == 1:
            return state.shape, state.scales
        white = matmul(state.whitener[:, None, None], residual)
        white = white * state.scales.rsqrt()[:, :, None, None]
        columns = white.permute(0, 2, 3, 1, 4).flatten(3)
        count = hit.sum((1, 2)).float() * residual.shape[2]
        extra, shaped = noise_shape(columns, hit.flatten(1), count)
        powers = power(matmul(matrix_power(extra, -0.5)[:, None, None], white)).mean((2, 3))
        scales = powers * state.scales / state.level[:, None, None]
        scales = torch.where(hit & shaped[:, None, None], scales.clamp_min(1), state.scales)
        root = matrix_power(state.shape, 0.5)
        return matmul(matmul(root, extra), root), scales


def survey(y: Tensor, grid: Grid, least: Tensor, learn_shape: bool) -> Noise:
    """The noise of `y[B, T, N, A, observed]`, at a level of at least `least[B]`.

    Unless `learn_shape`, the noise of the quiet subcarriers is known to be white over the antennas.
    """
    y, least, work = y.to(torch.complex128), least.double(), _Survey(grid, learn_shape)
    batch, antennas = len(y), y.shape[3]
    identity = torch.eye(antennas, dtype=y.dtype, device=y.device).repeat(batch, 1, 1)
    result = _State(
        variance=least.new_zeros(batch, work.taps.size),
        level=power(y).flatten(1).amax(1).maximum(least),
        shape=identity,
        whitener=identity.clone(),
        shaped=torch.zeros_like(least, dtype=torch.bool),
        scales=_gross_outliers(y, work.pilots),
        residual=y.clone(),
        exposed=least.new_ones(batch, work.taps.size),
        freedom=torch.full_like(least, grid.count),
        waited=torch.ones_like(least),
    )
    rows = torch.arange(batch, device=y.device)
    for turn in range(_MOST_STEPS):
        state, done = work.step(y[rows], result.select(rows), least[rows], turn == _MOST_STEPS - 1)
        for store, part in zip(result, state, strict=True):
            store[rows] = part
        rows = rows[~done]
        if len(rows) == 0:
            break
    second, scales = work.hit_shape(result)
    shapes = torch.stack([result.shape, second], 1)
    crowded = result.freedom < max(grid.count / 2, _ENOUGH)
    return Noise(result.level, shapes, scales, result.scales > 1, result.shaped, crowded)

"""The noise of any sample, from what a fit of its strong delays leaves.

Two steps alternate. Taps that stand above the residual's floor join the fit. Once none is left,
the residual gives the covariance over the antennas and the outliers. With that noise whitened,
more taps may stand out.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.observation import pilot_powers
from mtcpd_torch.auto.observe.covariance import Shape, noise_shape
from mtcpd_torch.auto.observe.outliers import gross_outliers, levelled, raised
from mtcpd_torch.auto.observe.taps import TapFit, Weighted, analyse, fit_taps, segments, tap_count
from mtcpd_torch.kernels import scatter
from mtcpd_torch.numerics.algebra import energy, summed_power
from mtcpd_torch.numerics.chance import masked_level, noise_quantile
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import marked, until_done

FAINTEST = 1e-9
"""The noise counts as at least this share of the data's power."""

_MOST_TURNS = 5
"""The limit on measurements of the noise, and on the steps that add taps before each."""

_DEPTH = (0.01, 0.1)
"""A step adds the taps down to the side lobes of the pilots, but within these shares of the
highest."""

_FULLEST = 0.8
"""The share of the taps, and of the degrees of freedom, that the fit may take."""

_GENEROUS = 8.0
"""The noise is measured after a fit with this multiple of the taps' variances. It is near enough
to a projection that what it leaves does not depend on the channel."""

_UNEVEN = 2.5
"""Noise has a mean power over the subcarriers under this multiple of the median."""

_TELLING = 0.2
"""A pilot shows the noise if the fit leaves at least this share of it."""

_QUIET = 0.3
"""The quantile of the delays, or of the pilots, from which their floor is taken."""

_FALSE_ALARMS = 0.05
"""Taps per sample that join the fit by chance."""

_STRONG = 1.3
"""A tap also needs this multiple of the floor to join."""

_WORTH_A_STEP = 3.0
"""A new tap calls for another step if it has this multiple of the floor."""

_UNDERRATED = 4.0
"""So does a tap in use that leaves this multiple of the limit for joining."""

_SOME_PILOTS = 128
"""About so many show how alike the antennas are."""

_ENOUGH = 16
"""The pilots' worth of noise under which a sample is crowded, as it is under half of them."""

_LASTING = 0.9
"""Outliers count as lasting if the pilots then keep this share of their weight."""

_SINGLE_PRECISION = 3e3
"""Noise that is further under the data's power is measured in complex128."""


class Noise(NamedTuple):
    """Its covariance at a pilot is `level * scales * shapes[c]`, with c = 1 for the outliers."""

    level: Tensor  # [B]
    shapes: Tensor  # [B, 2, A, A]
    scales: Tensor  # [B, T, P]: above 1 for the outliers, and 1 for the others
    coloured: Tensor  # [B], bool: whether shapes[0] differs from the identity
    crowded: Tensor  # [B], bool: whether the channel left little room to see it

    @property
    def outliers(self) -> Tensor:
        """Bool `[B, T, P]`."""
        return self.scales > 1

    @property
    def white(self) -> Tensor:
        """Bool `[B]`."""
        return ~self.coloured & ~self.outliers.flatten(1).any(1)


class _Taps(NamedTuple):
    prior: Tensor  # [B, D]: the variance of each, in noise variances
    level: Tensor
    spare: Tensor  # [B]: the pilots' worth of noise that the fit leaves
    steps: Tensor  # [B]: those that added taps since the noise was last measured


class _State(NamedTuple):
    taps: _Taps
    shape: Shape
    scales: Tensor
    residual: Tensor  # [B, T, N, A, P]
    steady: Tensor  # [B], bool: whether the last two measurements were alike
    rounding: Tensor  # [B]: a power that is too low to be noise


def _whitened(x: Tensor, shape: Shape) -> Tensor:
    return matmul(shape.whitener[:, None, None], x) if x.shape[3] > 1 else x


def _weights(scales: Tensor, grid: Grid) -> Tensor:
    weights = grid.pilots / scales
    same = weights.shape[1] == 1 or bool((weights == weights[:, :1]).all())
    return weights[:, :1] if same else weights


def _independent_rows(rest: Tensor, grid: Grid, backend: str) -> Tensor:
    """The number `[B]` of independent rows in `rest[B, T, N, A, P]`. Interference lowers it."""
    repeats = rest.shape[1] * rest.shape[2]
    antennas = rest.shape[3]
    step = max(grid.kind.slots // _SOME_PILOTS, 1)
    if antennas == 1:
        return rest.real.new_full((len(rest),), repeats)
    matrix = scatter(rest[..., ::step].contiguous(), backend)
    count = grid.pilots[..., ::step].sum((1, 2)) / grid.kind.groups
    trace = matrix.diagonal(dim1=1, dim2=2).real.sum(1).clamp_min(1e-36)
    purity = energy(matrix / trace[:, None, None], 2) - 1 / (repeats * count)
    return repeats / purity.clamp(1 / antennas, 1)


def _add_taps(
    given: tuple[Weighted, Tensor], taps: _Taps, _: int, antennas: int, backend: str
) -> tuple[_Taps, Tensor]:
    """Fit the whitened data, and add the taps that stand out. Also whether `[B]` none did."""
    (data, least), grid = given, given[0].grid
    fit = fit_taps(data, taps.prior, backend)
    # MacKay's update of the variances.
    prior = fit.power / (taps.level[:, None] * fit.freedom.clamp_min(1e-9)) * (fit.freedom > 0.02)
    unused = prior == 0
    spare = grid.count - segments(grid) * fit.freedom.sum(1)

    rest = data.weigh(fit.residual)
    total = data.weights.sum(2).mean(1, keepdim=True)
    profile = summed_power(data.spectrum if fit.residual is data.y else analyse(rest, grid), 1, 3)
    profile = profile / (rest.shape[1] * rest.shape[2] * total * fit.exposed)
    terms = _independent_rows(rest.unflatten(2, (-1, antennas)), grid, backend)
    floor = masked_level(profile, unused, math.inf, _QUIET) / noise_quantile(terms, _QUIET)
    floor = floor.maximum(least)
    chance = noise_quantile(terms, 1 - _FALSE_ALARMS / prior.shape[1])
    limit = (floor * chance.clamp_min(_STRONG))[:, None]
    depth = grid.each(lambda pattern: [np.clip(pattern.side_lobe, *_DEPTH)])
    strong = profile * (profile > limit.maximum(depth * profile.amax(1, keepdim=True)))
    if grid.kind.aliases > 1:
        copies = strong.unflatten(1, (grid.kind.aliases, -1))
        strong = strong * (copies == copies.amax(1, keepdim=True)).flatten(1)

    room = unused.to(spare).mean(1).minimum(spare / grid.count) > 1 - _FULLEST
    # A path between the taps needs its neighbours too.
    near = torch.stack([strong.roll(step, 1) / 4 ** abs(step) for step in range(-2, 3)]).amax(0)
    level = taps.level.minimum(floor)
    added = near * room[:, None] * (segments(grid) / total)
    prior = (prior * taps.level[:, None] + added) / level[:, None]
    worth_a_step = torch.where(unused, _WORTH_A_STEP * floor[:, None], _UNDERRATED * limit)
    grown = (strong > worth_a_step).any(1) & room
    return _Taps(prior, level, spare, taps.steps + grown), ~grown


def _covariance(residual: Tensor, state: _State, grid: Grid, turn: int, backend: str) -> Shape:
    """From the delays of `residual[B, T, N, A, P]` that no tap is on."""
    empty = state.taps.prior == 0
    ordinary = grid.pilots & (state.scales == 1)
    kept = residual if ordinary.all() else residual * ordinary[:, :, None, None].to(residual.dtype)
    taps = analyse(kept, grid).flatten(1, 3)
    share = empty.to(state.scales).mean(1).minimum(state.taps.spare / grid.count)
    count = ordinary.sum((1, 2))
    least = state.rounding * grid.count / segments(grid)
    shape = noise_shape(taps, empty, share * count * residual.shape[2], least, backend)
    # A few outliers must first be found, or they would pass for interference.
    sizes = pilot_powers(_whitened(residual, state.shape) if turn else residual)
    usual = masked_level(sizes.flatten(1), ordinary.flatten(1), math.inf)
    even = (sizes * ordinary).sum((1, 2)) < _UNEVEN * usual * count
    pairs = zip(shape, state.shape, strict=True)
    return Shape(*(torch.where(even.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


def _level_and_scales(
    white: Tensor, fit: TapFit, weights: Tensor, level: Tensor, least: Tensor, grid: Grid
) -> tuple[Tensor, Tensor]:
    """From the whitened residual `white[B, T, N, A, P]` of `fit`.

    Left out of the fit, a pilot of leverage h has the residual r / (1 - h).
    """
    rows = white.shape[2] * white.shape[3]
    left = (1 - fit.variance * weights).clamp_min(1e-4)
    misses = pilot_powers(white) / (rows * left.square())
    doubt = fit.variance / left
    powers = misses / (1 + doubt)
    telling = (grid.pilots & (left > _TELLING)).expand_as(powers)
    floor = masked_level(powers.flatten(1), telling.flatten(1), rows, _QUIET)
    floor = torch.where(floor.isfinite(), floor, level).maximum(least)
    rise = raised(powers / floor[:, None, None], grid, rows)
    votes = left * (telling & (rise == 1))
    level = (powers * votes).sum((1, 2)) / votes.sum((1, 2)).clamp_min(1e-9)
    level = torch.where(level > 0, level, floor).maximum(least)
    scales = torch.where(rise > 1, (misses / level[:, None, None] - doubt).maximum(rise), 1)
    return level, levelled(scales)


def _turn(
    given: tuple[Tensor, Tensor, Grid], state: _State, turn: int, learn_shape: bool, backend: str
) -> tuple[_State, Tensor]:
    """Add taps, and measure the noise anew if need be. Also whether `[B]` it has settled."""
    y, least, grid = given
    white = _whitened(y, state.shape) if turn else y
    data = Weighted.of(white.flatten(2, 3), _weights(state.scales, grid), grid)
    add = partial(_add_taps, antennas=y.shape[3], backend=backend)
    taps = state.taps._replace(steps=0 * state.taps.steps)
    taps = until_done(add, (data, least), taps, len(y), _MOST_TURNS)
    settled = state.steady & (taps.steps == 0)
    (rows,) = marked(~settled)
    if not rows:
        return state, settled
    if turn and y.shape[3] > 1:
        data = Weighted.of(rows.take(y).flatten(2, 3), *rows.take((data.weights, grid)))
    else:
        data = rows.take(data)
    own = rows.take((least, state._replace(taps=taps)))
    return rows.put((state, settled), _measure(data, *own, turn, learn_shape, backend))


def _measure(
    data: Weighted, least: Tensor, state: _State, turn: int, learn_shape: bool, backend: str
) -> tuple[_State, Tensor]:
    """The noise that the taps leave of `data`, and whether `[B]` it needs no further turn."""
    taps, weights, grid = state.taps, data.weights, data.grid
    # What was whitened may be channel after all.
    strongest = torch.where(state.shape.coloured, energy(state.shape.matrix, 2).sqrt(), 1)
    fit = fit_taps(data, _GENEROUS * strongest[:, None] * taps.prior, backend, variance=True)
    residual, shape = fit.residual.view_as(state.residual), state.shape
    if learn_shape and residual.shape[3] > 1:
        shape = _covariance(residual, state, grid, turn, backend)
    white = _whitened(residual, shape)
    level, scales = _level_and_scales(white, fit, weights, taps.level, least, grid)
    taps = taps._replace(prior=taps.prior * (taps.level / level)[:, None], level=level)

    changed = ((scales > 1) != (state.scales > 1)).sum((1, 2)) / (grid.count * grid.snapshots)
    calm = (taps.steps < _MOST_TURNS) & (changed < 0.01)
    plain = ~shape.coloured & (scales == 1).flatten(1).all(1)
    steady = calm & (shape.coloured == state.shape.coloured) & (turn > 0)
    done = calm & plain | steady & (taps.steps == 0)
    return _State(taps, shape, scales, residual, steady, state.rounding), done


def _outlier_shape(state: _State, backend: str) -> tuple[Tensor, Tensor]:
    """The covariance `[B, A, A]` on the outliers, and their scales under it."""
    outliers, residual, shape = state.scales > 1, state.residual, state.shape
    if residual.shape[3] == 1 or not outliers.any():
        return shape.matrix, state.scales
    white = _whitened(residual, shape) * state.scales.rsqrt()[:, :, None, None]
    columns = white.permute(0, 2, 3, 1, 4).flatten(3)
    count = outliers.sum((1, 2)).to(state.scales) * residual.shape[2]
    extra = noise_shape(columns, outliers.flatten(1), count, 0 * count, backend)
    powers = pilot_powers(_whitened(white, extra)) / (white.shape[2] * white.shape[3])
    scales = (powers * state.scales / state.taps.level[:, None, None]).clamp_min(1 + 1e-6)
    scales = torch.where(outliers & extra.coloured[:, None, None], scales, state.scales)
    root = matmul(shape.matrix, shape.whitener.mH)  # the inverse of the whitener
    return matmul(matmul(root, extra.matrix), root.mH), scales


def _lasting(scales: Tensor, grid: Grid) -> Tensor:
    """`scales[B, T, P]`, or their mean over the snapshots if outliers stay on their subcarriers.

    The snapshots then share one Gram matrix.
    """
    if grid.snapshots == 1 or grid.kind.groups > 1:
        return scales
    mean = scales.mean(1, keepdim=True)
    kept = mean.reciprocal().sum((1, 2)) / scales.reciprocal().mean(1).sum(1)
    return torch.where(kept[:, None, None] > _LASTING, mean, scales)


def residual_noise(y: Tensor, grid: Grid, least: Tensor, learn_shape: bool, backend: str) -> Noise:
    """The noise of `y[B, T, N, A, P]`, in float64, at a level of at least `least[B]`.

    Unless `learn_shape`, the noise of the ordinary pilots is known to be white over the antennas.
    """
    powers = pilot_powers(y) / (y.shape[2] * y.shape[3])
    reach = powers.sum((1, 2)) / (grid.count * grid.snapshots * _SINGLE_PRECISION)
    bound = least.to(powers).maximum(reach * (y.dtype == torch.complex64))
    level = powers.amax((1, 2)).maximum(bound)
    taps = _Taps(level.new_zeros(len(y), tap_count(grid)), level, level, 0 * level)
    rounding = FAINTEST * _SINGLE_PRECISION * reach
    state = _State(taps, Shape.white(y), gross_outliers(y, grid), y, level < 0, rounding)
    turn = partial(_turn, learn_shape=learn_shape, backend=backend)
    state = until_done(turn, (y, bound, grid), state, len(y), _MOST_TURNS)

    second, scales = _outlier_shape(state, backend)
    noise = Noise(
        level=state.taps.level.double(),
        shapes=torch.stack([state.shape.matrix, second], 1).to(torch.complex128),
        scales=_lasting(scales, grid).double(),
        coloured=state.shape.coloured,
        crowded=state.taps.spare < (grid.count / 2).clamp_min(_ENOUGH),
    )
    if y.dtype == torch.complex128:
        return noise
    (deep,) = marked(state.taps.level < 2 * reach)
    if not deep:
        return noise
    y, grid, least = deep.take((y, grid.changed(torch.complex128), least))
    return deep.put(noise, residual_noise(y.to(grid.dtype), grid, least, learn_shape, backend))

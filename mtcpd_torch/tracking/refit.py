"""A fit with no search: the gains of known paths that move in a known way.

Its cost is one Wiener filter. The `Motion` that it needs is learnt from the same data if the
`Prior` has none. The noise must be white, and its level given.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from einops import rearrange
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.filters.clusters import prior_variances
from mtcpd_torch.auto.filters.filtered import shares_of
from mtcpd_torch.auto.filters.wiener import Wiener
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import WINDOW, GivenNoise, Layout
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.responses import atoms_at, response_of
from mtcpd_torch.auto.observe.delay_window import EARLY
from mtcpd_torch.auto.observe.observe import SINGLE_PRECISION
from mtcpd_torch.auto.prior import Motion, Prior, arrivals
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.auto.search.pursuit import pursue
from mtcpd_torch.numerics.algebra import energy, full, phasors, power
from mtcpd_torch.numerics.chance import FALSE_ALARMS, noise_quantile
from mtcpd_torch.numerics.rows import grouped, in_order, send

_WIDTHS, _ROUGH = np.append(0, np.geomspace(3e-4, 0.4, 23)), (0, 1e-3, 0.01, 0.1, 0.5)
"""A `Motion.shape` is a Gaussian Doppler spectrum of one of these widths, in cycles per step, with
one of these shares of the power new in each snapshot."""

_LOOSER = 100.0
"""The solve may stop this much sooner than that of a search, as the next step goes on from it."""

_MISJUDGED = 1.03
"""The factor by which the given noise level may be off."""


def _shapes(lags: NDArray[np.float64]) -> NDArray[np.float64]:
    """The correlation `[shapes, ...]` of each over the `lags[...]`."""
    smooth = np.exp(-2 * np.multiply.outer(math.pi * _WIDTHS, lags) ** 2)
    return np.concatenate([(1 - rough) * smooth + rough * (lags == 0) for rough in _ROUGH])


@lru_cache(maxsize=16)
def _modes(
    times: tuple[float, ...], wanted: tuple[float, ...], device: torch.device
) -> tuple[Tensor, Tensor]:
    """As `doppler.modes`, for each shape."""
    correlation = _shapes(np.subtract.outer([*times, *wanted], times))
    values, vectors = np.linalg.eigh(correlation[:, : len(times)])
    values = values.clip(1e-12 * len(times))
    with torch.inference_mode(False):
        return send(correlation @ vectors / values[:, None] ** 0.5, device), send(values, device)


def spans_band(masks: Tensor) -> Tensor:
    """Whether `[B]` the newest of the `masks[B, T, K]` is wider than a hop."""
    newest, widest = (
        x.shape[1] - x.byte().argmax(1) - x.flip(1).byte().argmax(1)
        for x in (masks[:, -1], masks.any(1))
    )
    return 3 * newest > 2 * widest


def _nearest_shapes(correlation: Tensor, present: Tensor, grid: Grid) -> Tensor:
    """Those `[B, R]` that lose about as much of the `correlation` with the newest snapshot.

    Each path's loss is averaged with the usual one, as it may not have shown its fading yet.
    """
    lost, present = 1.0001 - correlation[:, :, grid.snapshots - 1].abs(), present[..., None]
    usual = (lost.log() * present).sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp_min(1)
    lags = np.subtract(grid.layout.times[-1], grid.layout.times)
    table = send(np.log(1.0001 - _shapes(lags)), grid.device)
    return (((lost + usual.exp()) / 2).log()[:, :, None] - table).square().sum(3).argmin(2)


def _shape_of_revisits(observation: Observation) -> Tensor:
    """The smooth one `[B]` that is nearest to the correlation of snapshots on the same pilots.

    From one hop to another, a path at a slightly wrong delay would pass for a rough one.
    """
    y, grid = observation.y.flatten(2, 3), observation.grid
    pilots = grid.pilots.to(observation.level)
    signal = (power(y).sum(2) - observation.level[:, None, None] * y.shape[2] * pilots) @ pilots.mT
    signal = ((signal + signal.mT) / 2).clamp_min(0).triu(1)
    products = (y.flatten(2) @ y.flatten(2).mH).abs().triu(1)
    lags = np.subtract.outer(grid.layout.times, grid.layout.times)
    table = send(_shapes(lags)[1 : len(_WIDTHS)], grid.device)
    return 1 + (products[:, None] - signal[:, None] * table).square().sum((2, 3)).argmin(1)


def _learnt(observation: Observation, prior: Prior, recipe: Recipe) -> Prior:
    """The `prior`'s paths that the data bears out, with their motion."""
    grid, level = observation.grid, observation.level
    found = pursue(observation, recipe, 0, prior.terms(level))
    atoms = atoms_at(found.terms.places, found.terms.energy > 0, observation, recipe.spread)
    wiener = Wiener(atoms, observation, level, found.products)
    variance = prior_variances(found, wiener, atoms, level, recipe)[0]
    spectra = wiener.spectra(variance.double())[0]
    # One window shows little of how a cluster will fade, so its derivatives share their variance.
    variance = variance.unflatten(1, (atoms.kinds, -1)).mT.double()
    variance = variance + variance[..., 1:].sum(2, keepdim=True) / max(atoms.kinds - 1, 1)
    # Hops show too little of one path's motion, so there all paths get the same.
    wide, energies = spans_band(grid.mask)[:, None], found.terms.energy
    own = _nearest_shapes(spectra.correlation, energies > 0, grid)
    shape = torch.where(wide, own, _shape_of_revisits(observation)[:, None])
    turn = (energies * phasors(2 * math.pi * spectra.centre, grid.dtype)).sum(1, keepdim=True)
    centre = torch.where(wide, spectra.centre, turn.angle() / (2 * math.pi))
    recent = observation.y.new_zeros(*variance.shape, WINDOW, observation.y.shape[2])
    motion = Motion(variance, centre, shape, recent)
    strength = (found.terms.energy / level[:, None]).to(prior.strength)
    return Prior(found.terms.places, strength, torch.ones_like(strength)[..., None], motion)


def _shows_more(residual: Tensor, fitted: Tensor, grid: Grid) -> Tensor:
    """Whether `[B]` the `residual[B, N, M, P]` of one snapshot is more than unit noise.

    The tests are for its power, a new path, a new delay, and a factor on the `fitted` channel.
    """
    ports, rows = residual.shape[1], residual.shape[1:3].numel()
    count = (residual != 0).any(2).any(1).sum(1).clamp_min(1)
    cube = grid.on_slots(residual, grid.kind.slots).unflatten(2, grid.layout.panel)
    bins = power(torch.fft.fftn(cube, dim=(2, 3, 4))).mean(1).flatten(1, 2) / (
        grid.antennas * count[:, None, None]
    )
    along = power((fitted.conj() * residual).sum((1, 2, 3))) / energy(fitted, 3).clamp_min(1e-30)
    tests: tuple[tuple[Tensor, Any, int], ...] = (
        (bins.mean((1, 2)), rows * count, 1),
        (bins.amax((1, 2)), ports, bins[0].numel()),
        (bins.mean(1).amax(1), rows, bins.shape[2]),
        (along / 2, 1, 1),
    )
    limits = (x > _MISJUDGED * noise_quantile(terms, 1 - FALSE_ALARMS / n) for x, terms, n in tests)
    return torch.stack(list(limits)).any(0)


def _on_grid(y: Tensor, grid: Grid, level: Tensor, prior: Prior, recipe: Recipe) -> Rendered:
    """`refit` for `y[B, T, N, M, P]`."""
    real, dtype, count = level.dtype, y.dtype, len(y)
    total = energy(y.detach(), 4)
    if (total > SINGLE_PRECISION * level).any():
        grid, level = grid.changed(torch.complex128), level.double()
    data = y.flatten(2, 3).unflatten(2, (-1, grid.antennas)).to(grid.dtype)
    start = full((count,), -EARLY / grid.folds, torch.float64, y.device)
    weights = (
        None if grid.kind.regular else grid.pilots[:, None].to(level).expand(count, -1, -1, -1)
    )
    observation = Observation(data, grid, recipe.backend, level, level, level, start, weights)
    prior = prior if prior.motion else _learnt(observation.detach(), prior, recipe)
    assert prior.motion is not None
    variance, centre, shape, recent = prior.motion

    atoms = atoms_at(prior.places, prior.strength > 0, observation, recipe.spread)
    wiener = Wiener(atoms, observation, level)
    roots, powers = (x[shape] for x in _modes(grid.layout.times, grid.layout.wanted, y.device))
    times = send(np.array(grid.layout.times + grid.layout.wanted, float), y.device)
    turns = phasors(2 * math.pi * centre[..., None] * times, grid.dtype)
    variance = variance.mT.flatten(1).clamp_min(1e-9).to(level)
    roots = (roots.to(level) * turns[..., None]).repeat(1, atoms.kinds, 1, 1) * variance.sqrt()[
        ..., None, None
    ]
    powers = powers.to(level).repeat(1, atoms.kinds, 1) * variance[..., None]
    freedom = (prior.strength > 0).sum(1).clamp_min(1) * data.shape[2]
    deviation, newest = level.sqrt().view(-1, 1, 1, 1), grid.snapshots - 1
    start = recent.transpose(1, 2).flatten(1, 2)[:, :, -grid.snapshots :] * deviation
    gains = wiener.solve(roots, powers, _LOOSER * freedom, start.to(grid.dtype))
    course = torch.cat([gains[:, : newest + 1], gains[:, -1:]], 1).detach() / deviation
    course = torch.nn.functional.pad(course, (0, 0, 0, 0, WINDOW - course.shape[1], 0))
    recent = rearrange(course, "b t (j r) n -> b r j t n", j=atoms.kinds).to(dtype)
    prior = prior._replace(motion=prior.motion._replace(recent=recent))

    channel = atoms.synthesise(gains[:, newest:], everywhere=True)
    pilots = grid.pilots[:, -1, None, None]
    fitted = grid.pick(channel[:, 0].detach()) * pilots
    residual = (data[:, -1].detach() - fitted) * level.rsqrt().view(-1, 1, 1, 1)
    known = (
        wiener.explained(roots[:, :, newest:], powers)
        * atoms.present.repeat(1, atoms.kinds)[..., None]
    )
    growth = (known[..., :1] - known[..., 1:]).sum(1).clamp_min(0)
    error = growth * (level / (grid.antennas * grid.count))[:, None]
    now = gains.detach()[:, newest + 1, : atoms.rank]
    paths = response_of(grid).paths(*prior.terms(level), now, centre, observation.start)
    never = torch.zeros_like(freedom, dtype=torch.bool)
    entries = (pilots.sum((1, 2, 3)) * y.shape[2:4].numel()).expand(count)
    kept, (detected, timing) = energy(fitted, 3).to(real), arrivals(prior, observation)
    return Rendered(
        channel=channel[:, None, 1:]
        .reshape(count, 1, -1, *y.shape[2:4], grid.subcarriers)
        .to(dtype),
        error=error.to(real)[:, None, :, None].expand(-1, -1, -1, grid.subcarriers),
        profile=full((count, *y.shape[2:4]), 1.0, real, y.device),
        noise_var=level.to(real),
        excess=y.new_empty(count, 0, y.shape[3]),
        cause=torch.zeros_like(freedom),
        shares=shares_of(kept, "steering"),
        rank=(prior.strength > 0).sum(1),
        paths=replace(paths, gains=paths.gains.to(dtype)),
        prior=prior,
        detected=detected,
        timing=timing,
        signal=torch.stack([kept, entries.to(real)], 1),
        score=torch.zeros_like(observation.start),
        suspect=_shows_more(residual, fitted, grid),
        overlooked=never,
        strained=never,
    )


def refit(
    y: Tensor,
    pilots: NDArray[np.bool_],
    layouts: Sequence[Layout],
    given: GivenNoise,
    recipe: Recipe,
    prior: Prior,
) -> Rendered:
    """As `estimate`, for samples with one layout whose times are in the steps of the `Motion`.

    Its error is only what a wanted time adds to that at the newest snapshot. It is `suspect` if it
    leaves more than noise of that snapshot. The next refit starts from the gains at the last wanted
    time, which should be one step after it.
    """
    assert given.level is not None
    parts = []
    for _, rows in grouped([mask.any(1).tobytes() for mask in pilots], y.device):
        own = Measurement(y, pilots, layouts[0], given, recipe).select(rows).measured()
        for _, some in grouped(own.kinds(), y.device):
            data, grid = some.take(own).on_grid(own.layout)
            level, paths = rows.among(some).take((given.level.clamp_min(1e-20), prior))
            parts.append((rows.among(some), _on_grid(data, grid, level, paths, recipe)))
    return in_order(parts)

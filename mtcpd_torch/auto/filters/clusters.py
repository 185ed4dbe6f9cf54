"""The filter for plane waves, each widened into a narrow cluster by its derivatives."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered, from_atoms, has_flat_error
from mtcpd_torch.auto.filters.wiener import Wiener
from mtcpd_torch.auto.model.atoms import Atoms
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.responses import atoms_at, response_of
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.rounds import Found
from mtcpd_torch.auto.search.thresholds import base_thresholds
from mtcpd_torch.kernels.clusters import Shrinkage
from mtcpd_torch.kernels.pursuit import threshold_offset
from mtcpd_torch.numerics.rows import Rows, by_size
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_LOOSE = 0.3
"""For the error where little was observed, a derivative has this share of its path's variance."""

_OUTGROWTH = 2.0
"""Where little was observed, the error of a cluster that uses all its derivatives grows with this
further power."""

_MOST_OUTGROWTH = 10.0
"""The limit on that further factor."""


@per_grid
def _margins(grid: Grid, ports: int, rules: Shrinkage) -> tuple[Tensor, Tensor]:
    """The base threshold `[b, 1]` beyond the noise of many gains, and the `odds` that follow."""
    base = base_thresholds(grid, ports)[:, None]
    margin = base - threshold_offset(ports)
    return margin, rules.odds * margin / base


@bookkeeping
def _prior(
    xp: Any, level: Numbers, found: Found, margins: Any, norms: Numbers, kinds: int, rules: Any
) -> tuple[Numbers, Numbers, Numbers]:
    """The variance `[B, J R]` of each atom's gains, in noise variances.

    A term keeps the share `P(real) * (1 - noise / energy)` of its least-squares gain. Also returns
    the number `[B]` of terms, and the energy `[B]` of the paths too weak to find, which follows
    from that of the terms near their threshold.
    """
    energy, thresholds, (margin, odds) = found.terms.energy, found.thresholds, margins
    strength, present, ports = energy / level[:, None], energy > 0, found.observation.ports
    offset = threshold_offset(ports)
    norms = xp.where(present, norms[:, : energy.shape[1]], 1)
    if rules.shrink:
        spurious = (1 + xp.exp(odds * (strength - thresholds))) ** -1
        noise = ((rules.fitted_noise + max(ports, 2)) / strength).clip(None, 1)
        removed = spurious + (1 - spurious) * noise
    else:
        removed = ports / (ports + rules.unshrunk * strength)
    main = (1 - removed) / (removed + xp.finfo(energy.dtype).eps)
    derivative = (ports / rules.spread_share / strength + 1 / rules.spread_most) ** -1
    variance = xp.stack([main] + [derivative] * (kinds - 1), 1).clip(rules.least) / norms[:, None]

    marginal = (thresholds - offset) ** 2 / (xp.maximum(strength, thresholds) - offset)
    marginal = xp.where(present, marginal, 0)
    anywhere = margin[:, 0] / (1 + strength.sum(1) / (rules.plain * margin[:, 0]))
    missed = rules.missed * (marginal / norms).sum(1) + anywhere
    return variance.reshape(len(level), -1), present.sum(1), missed * level


@bookkeeping
def _updated(
    xp: Any, variance: Numbers, evidence: Numbers, freedom: Numbers, kinds: int, rules: Shrinkage
) -> tuple[Numbers, Numbers]:
    """The variances after MacKay's update of the derivatives', which are pooled over the terms.

    Also a wider prior, in which the terms' frequencies are in doubt too.
    """
    shape = (len(variance), kinds, -1)
    variance, evidence, freedom = (x.reshape(shape) for x in (variance, evidence, freedom))
    pooled = (evidence.sum(2) + rules.pooled_prior) / (freedom.sum(2) + 1)
    update = (evidence + rules.pooling * pooled[..., None] ** 2) / (freedom + rules.pooling)
    update[:, 0] = 1
    variance = variance * update
    loose = xp.maximum(variance, _LOOSE * variance[:, :1])
    return variance.reshape(len(loose), -1), loose.reshape(len(loose), -1)


@bookkeeping
def _with_places(
    xp: Any, error: Numbers, freedom: Numbers, rank: Numbers, missed: Numbers, *figures: Any
) -> tuple[Numbers, Numbers]:
    """The `error[B, S, A, K]` and degrees of `freedom[B]` of the gains, made those of the terms.

    Their frequencies take in noise too, and the power `missed[B]` is left out. Away from the pilots
    `[b, K]`, whose weights sum to 1, both grow as the gains' error does. They grow faster where the
    clusters use many of their derivatives. `pilots` is None where the error is flat.
    """
    pilots, ports, modes, kinds = figures
    shape, frequencies = (-1, 1, 1, 1), rank * (modes / 2)
    error = error * (1 + frequencies / freedom.clip(1)).reshape(shape)
    missed = missed.reshape(shape) / error.shape[1]
    if pilots is None:
        return error + missed, freedom + frequencies
    growth = (error + missed) / ((error.mean((1, 2)) * pilots).sum(1).reshape(shape) + missed)
    wide = (freedom / (ports * rank + 1e-9) - 1).clip(0, kinds - 1) / max(kinds - 1, 1)
    beyond = xp.exp(xp.log(growth) * (_OUTGROWTH * wide.reshape(shape))).clip(1, _MOST_OUTGROWTH)
    return (error + missed * growth) * beyond, freedom + frequencies


def prior_variances(
    found: Found, wiener: Wiener, atoms: Atoms, level: Tensor, recipe: Recipe
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Those `[B, J R]` of the atoms' gains, and the wider ones of `_updated`; see also `_prior`."""
    ports, rules = found.observation.ports, recipe.shrinkage
    margins = _margins(found.observation.grid, ports, rules)
    variance, rank, missed = _prior(level, found, margins, wiener.norms, atoms.kinds, rules)
    if not atoms.modes:
        return variance, variance, rank, missed
    # One evidence update, so that exact plane waves pay little for derivatives.
    variance, loose = _updated(variance, *wiener.evidence(variance), atoms.kinds, rules)
    return variance, loose, rank, missed


def _filter(found: Found, level: Tensor, recipe: Recipe, structure: str) -> Filtered:
    observation, terms = found.observation, found.terms
    grid, ports, response = observation.grid, observation.ports, response_of(found.observation.grid)
    atoms = atoms_at(terms.places, terms.energy > 0, observation, derivatives=recipe.spread)
    wiener = Wiener(atoms, observation, level, found.products)
    variance, loose, rank, missed = prior_variances(found, wiener, atoms, level, recipe)
    gaps = observation.weights is not None or grid.patterns[0].span < grid.subcarriers
    posterior = wiener.posterior(variance, not (gaps or has_flat_error(observation)))
    if gaps:
        posterior = wiener.loosened(posterior, loose)  # for the error where little was observed
    gains, paths = posterior.wanted.detach()[:, 0, : atoms.rank], None
    if structure == "steering":
        paths = response.paths(*terms, gains, posterior.doppler, observation.start)
    x = from_atoms(atoms, posterior, observation, level, structure, found.chances)

    pilots = None if has_flat_error(observation) else grid.pilot_shares
    figures = (x.variance, x.freedom, rank.to(level), missed / observation.entries, pilots)
    variance, freedom = _with_places(*figures, ports, grid.frequencies, atoms.kinds)
    return x._replace(variance=variance, freedom=freedom, rank=rank, paths=paths)


def filter_clusters(found: Found, level: Tensor, recipe: Recipe, structure: str) -> Filtered:
    """The estimate from the terms that were `found`, in noise of `level[B]`."""
    observation, kinds = found.observation, 1 + len(found.observation.grid.modes)

    def work(rows: Rows, rank: int) -> Filtered:
        return _filter(*rows.take((found.first(rank), level)), recipe, structure)

    ranks = found.terms.energy.count_nonzero(1)
    return by_size(work, ranks, lambda rank: Wiener.bytes(observation, rank, kinds * rank))

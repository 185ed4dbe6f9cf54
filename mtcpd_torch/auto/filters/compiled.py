"""`clusters.filter_clusters` in one call of the compiled core, where its error is flat."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import Filtered, has_flat_error, shares_of
from mtcpd_torch.auto.model import tables, waves
from mtcpd_torch.auto.model.responses import response_of
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.rounds import Found
from mtcpd_torch.auto.search.thresholds import base_threshold
from mtcpd_torch.kernels.clusters import Clusters
from mtcpd_torch.numerics.batching import is_tracked


def filter_clusters(found: Found, level: Tensor, recipe: Recipe, structure: str) -> Filtered | None:
    """As `clusters.filter_clusters`, or None if the compiled core cannot filter these terms."""
    observation, grid, terms = found.observation, found.observation.grid, found.terms
    response = response_of(grid)
    suits = found.products is not None and has_flat_error(observation) and grid.layout.at is None
    suits = suits and response.filters_compiled and not is_tracked(observation.y)
    if not suits or (core := response.core(observation)) is None:
        return None
    y = tables.plain(observation.y, None)
    kinds = 1 + len(grid.modes) * recipe.spread
    batch, _, ports, _, size = y.shape
    given = Clusters(
        y=y.reshape(batch, -1, size).view(y.real.dtype),
        places=tables.plain((terms.places.numpy() * tables.in_taps(grid)).swapaxes(1, 2)),
        energy=tables.plain(terms.energy, None),
        thresholds=tables.plain(found.thresholds, None),
        products=tables.plain(found.products, None),
        level=tables.plain(level, None),
        base=base_threshold(grid, ports, grid.patterns[0]),
        band=tables.band(grid),
    )
    x = core.filter_clusters(tables.weight_tables(observation), given, recipe.shrinkage, kinds)

    error, freedom, energy, rank = x.figures
    channel = x.channel.view(y.dtype).reshape(y.shape)
    profile = x.variances @ waves.array_powers(grid, kinds).numpy() + 1e-30
    profile = (profile / profile.mean(1, keepdims=True))[:, None]
    errors = error.repeat(size).reshape(batch, 1, 1, size)
    figures = map(torch.from_numpy, (x.misfit[:, None], errors, profile.repeat(ports, 1), freedom))
    fitted, shares = torch.from_numpy(channel), shares_of(torch.from_numpy(energy), structure)
    paths, count = None, torch.from_numpy(rank.astype(np.int64))
    if structure == "steering":
        paths = response.paths(*terms, torch.from_numpy(x.gains), 0.0, observation.start)
    return Filtered._make([fitted[:, None], fitted, *figures, shares, count, paths])

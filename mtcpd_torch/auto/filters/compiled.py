"""`clusters.filter_clusters` in one call of the compiled core, where its error is flat."""

from __future__ import annotations

from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.filters.filtered import STRUCTURES, Filtered, has_flat_error
from mtcpd_torch.auto.model import tables, waves
from mtcpd_torch.auto.model.responses import response_of
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search.pursuit import Found
from mtcpd_torch.auto.search.thresholds import base_threshold
from mtcpd_torch.kernels.clusters import Clusters
from mtcpd_torch.numerics.batching import is_tracked


def core_for(found: Found) -> ModuleType | None:
    """The compiled core, if it can filter these terms."""
    observation, grid = found.observation, found.observation.grid
    suits = found.products is not None and has_flat_error(observation) and grid.layout.at is None
    response = response_of(grid)
    suits = suits and response.filters_compiled and not is_tracked(observation.y)
    return response.core(observation) if suits else None


def filter_clusters(
    found: Found, level: Tensor, recipe: Recipe, structure: str, core: ModuleType
) -> Filtered:
    """As `clusters.filter_clusters`."""
    observation, grid, terms = found.observation, found.observation.grid, found.terms
    y = tables.plain(observation.y, None)
    kinds = 1 + len(grid.modes) * recipe.spread
    batch, _, ports, antennas, size = y.shape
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
    profile *= antennas / profile.sum(1, keepdims=True)
    shares = np.zeros((batch, len(STRUCTURES)), energy.dtype)
    shares[:, STRUCTURES.index(structure)] = energy
    arrays = (
        channel[:, None],
        channel,
        x.misfit[:, None],
        error.repeat(size).reshape(batch, 1, 1, size),
        profile[:, None].repeat(ports, 1),
        freedom,
        shares,
        rank.astype(np.int64),
    )
    paths = None
    if structure == "steering":
        paths = response_of(grid).paths(*terms, torch.from_numpy(x.gains), 0.0, observation.start)
    return Filtered._make([*map(torch.from_numpy, arrays), paths])

"""The plane waves of an observation, from the compiled search or from PyTorch's."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.responses import response_of
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.search import compiled, rounds
from mtcpd_torch.auto.search.ownership import owners
from mtcpd_torch.auto.search.thresholds import Terms
from mtcpd_torch.kernels.pursuit import Rules
from mtcpd_torch.numerics.batching import memory_budget
from mtcpd_torch.numerics.chance import quiet_level
from mtcpd_torch.numerics.rows import grouped, in_order, marked, send

_LEVEL_DOUBT = 1.2
"""A white residual up to this multiple of the noise level corrects it. A higher one is channel."""


def _in_windows(profile: Tensor, observation: Observation) -> Tensor:
    """The cells of `profile[B, cells]` that lie in the streams' windows."""
    grid = observation.grid
    size = profile.shape[1] // grid.folds
    if size == grid.cells and grid.layout.width is None:
        return profile
    count = max(math.floor(grid.layout.width * grid.cells), 1) if grid.layout.width else size
    steps = torch.arange(count, device=profile.device)
    steps = torch.cat([steps + copy * size for copy in grid.copies])
    first = (observation.start[:, None] * grid.cells - 1e-6).ceil().long()
    return profile.gather(1, (first + steps) % grid.cells)


def _in_pytorch(
    observation: Observation, start: Terms | None, room: Tensor, rules: Rules
) -> rounds.Found:
    """`rounds.solve`. An aperture's beams outgrow the data, so it takes a few samples at a time."""
    grid, count = observation.grid, len(observation.y)
    if not response_of(grid).has_side_lobes:
        return rounds.solve(observation, start, room, rules)
    rows = len(grid.codebook.places) + len(grid.codebook.widest.basis) * grid.antennas
    each = 2 * rows * observation.ports * grid.cells * observation.y.element_size()
    labels = np.arange(count) // max(memory_budget(grid.device) // each, 1)
    given = (observation, start, room.expand(count))
    groups = grouped(labels.tolist(), grid.device)
    parts = [(some, rounds.solve(*some.take(given), rules)[1:]) for _, some in groups]
    return rounds.Found(observation, *in_order(parts))


def pursue(
    whole: Observation, recipe: Recipe, most_rounds: int | None = None, start: Terms | None = None
) -> rounds.Found:
    """Find the terms of an observation, from nothing or from the terms `start`."""
    observation, grid, rules = whole.detach(), whole.grid, recipe.rules
    rules = rules if most_rounds is None else rules._replace(rounds=most_rounds)
    # The terms may take half of the entries.
    each = whole.measured_rows / (2 * rounds.parameters_per_term(whole))
    most = recipe.max_rank
    room = grid.figures(lambda p: most if rules.fixed else min(max(int(each * p.count), 1), most))
    core = response_of(grid).core(whole)
    if core is None:
        x = _in_pytorch(observation, start, send(room, grid.device), rules)
    else:
        x = compiled.solve(observation, start, room, rules, core)

    profile = _in_windows(x.profile, whole)
    # The level is raised to the white floor of the residual, if that is a little higher.
    (rows,) = marked(x.misfit > x.level * whole.noise_energy(1))
    level = x.level
    if rows:
        floor = quiet_level(rows.take(profile), whole.measured_rows)[0] / whole.ports
        own = rows.take(level)
        level = rows.put(level, own.maximum(floor * (floor < _LEVEL_DOUBT * own)))
    found = x._replace(observation=whole, level=level, profile=profile)
    if grid.streams == 1:
        return found
    places, chances = owners(*x.terms, observation)
    return found._replace(terms=Terms(places, x.terms.energy), products=None, chances=chances)

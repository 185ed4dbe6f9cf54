"""The greedy loop for steering vectors: search, fit, subtract, and refit the earlier terms.

This is Newtonized orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, arXiv:1509.01942)
in three dimensions, with several terms per search because the FFT costs more than a fit.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import NEGLIGIBLE, Kernel, Waves
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.batching import drop_rows
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.pursuit.detection import Detector
from mtcpd_torch.pursuit.recipe import Recipe
from mtcpd_torch.pursuit.search import candidates

_MOST_ROUNDS = 32

_LINGERING = 0.6
"""A refitted term is dropped once it falls under this share of the base threshold."""

_DEPTH, _FIXED_RANK_DEPTH = 0.03, 0.5
"""The range of peaks that one round takes. A fixed rank has to be spent on the strongest."""

_WORTHWHILE = 0.05
"""The search ends after a round that gains less than this share of the error still expected."""

_FAINTEST = 1e-8
"""The search treats the noise variance as at least this share of a sample's energy."""


class Found(NamedTuple):
    """The terms of a batch, strongest first, with empty places at the end."""

    waves: Waves
    noise_var: Tensor  # [B]: the blind estimate, lowered to the residual's level
    level: Tensor  # [B]: the noise variance that the thresholds refer to

    def select(self, rows: Tensor) -> Found:
        """Some of the samples, without the places that are empty in all of them."""
        waves = _strongest_first(Waves(*(part[rows] for part in self.waves)))
        return Found(waves, self.noise_var[rows], self.level[rows])


def parameters(waves: Waves, grid: Grid) -> Tensor:
    """The complex degrees of freedom `[B]` that the terms take up."""
    each = torch.where(waves.free, grid.rows + 0.5, grid.ports + 1.5)
    return (each * (energy(waves.spatial) > 0)).sum(1)


def _strongest_first(waves: Waves) -> Waves:
    strength, order = energy(waves.spatial).sort(dim=1, descending=True, stable=True)
    order = order[:, : int((strength > 0).sum(1).max())]
    rows = torch.arange(len(order), device=order.device)[:, None]
    return Waves(*(part[rows, order] for part in waves))


def pursue(
    y: Tensor,
    grid: Grid,
    kernel: Kernel,
    recipe: Recipe,
    blind: Tensor,
    least: Tensor,
    max_rank: int,
    fixed: bool,
) -> Found:
    """Find the terms of `y[B, N * X * Y, observed]`; if `fixed`, all `max_rank` of them.

    The noise level starts at `blind[B]` and follows the residual down, but not under `least[B]`.
    """
    least = least.maximum(_FAINTEST * energy(y, 2)).clamp_min(NEGLIGIBLE)
    found = Found(Waves.blank(y, max_rank), blind.clone(), blind.maximum(least))
    waves, residual = Waves.blank(y, 0), y.clone()
    rows = torch.arange(len(y), device=y.device)
    depth, rounds = (_FIXED_RANK_DEPTH, max_rank) if fixed else (_DEPTH, _MOST_ROUNDS)

    for turn in range(rounds):
        level = found.level[rows]
        detector = Detector(waves, level, grid, recipe.prior)
        new, heights, threshold = candidates(residual, detector, turn, depth, recipe.free, fixed)
        old, tried = detector.strength > 0, heights > 0
        tried &= tried.cumsum(1) + old.sum(1, keepdim=True) <= max_rank
        # A peak that is likely to stay gets a second sweep; old terms get one every third round.
        again = old & (recipe.refit and (fixed or turn % 3 == 1))
        likely = (heights > threshold) | new.free | fixed
        sweeps = torch.cat([tried * (1 + likely), again], 1)
        lowest = torch.where(waves.free, detector.free_base, _LINGERING * detector.base)
        floor = torch.cat([threshold, lowest], 1).double() * level[:, None] * (not fixed)
        waves = Waves(*(torch.cat(parts, 1) for parts in zip(new, waves, strict=True)))
        kernel.refit(residual, waves, grid, sweeps, floor)

        energies, used = energy(waves.spatial), parameters(waves, grid)
        rank = (energies > 0).sum(1)
        gained = (
            (energies[:, : tried.shape[1]] / level[:, None] - detector.base).clamp_min(0).sum(1)
        )
        noise_var = blind[rows].minimum(energy(residual, 2) / (grid.entries - used).clamp_min(1))
        found.noise_var[rows], found.level[rows] = noise_var, noise_var.maximum(least[rows])
        waves = _strongest_first(waves)

        done = (rank == max_rank) | (turn == rounds - 1)
        if not fixed:
            done |= (gained <= _WORTHWHILE * detector.base * rank) & (turn > 0)
            done |= 2 * used > grid.entries
        if done.any():
            if recipe.refit and (fixed or not recipe.spread):  # derivatives would make up for it
                sweeps = 2 * ((energy(waves.spatial) > 0) & done[:, None])
                kernel.refit(residual, waves, grid, sweeps, torch.zeros_like(sweeps).double())
            for store, part in zip(found.waves, waves, strict=True):
                store[rows[done], : part.shape[1]] = part[done]
            residual, order = drop_rows(residual, done)
            rows, waves = rows[order], Waves(*(part[order] for part in waves))
        if len(rows) == 0:
            break
    return found

"""Rules for a search behind a combiner, where a few chains make many directions look alike.

There, a side lobe can fit nearly as well as the path, and L wrong paths at one delay fit anything.
So a round adds only one term at each delay, and only if it explains much of what is left there. A
cluster grows by splitting a term, since a peak beside a term is hidden by that term.
"""

from __future__ import annotations

import torch
from torch import Tensor

from mtcpd_torch.auto.model.atoms import Atoms
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.search.thresholds import Candidates, Detector, Terms
from mtcpd_torch.numerics.algebra import energy

_STANDS_OUT, _SPLIT = 0.55, 0.75
"""As shares of the base threshold: what a peak must reach against the rest of its delay, and what
a split must gain against the noise."""

_OFFSET = 0.5
"""How far from its term a split starts, in radians at one standard deviation."""

_RIDGE = 0.02
"""A derivative has at least this share of its energy outside the other terms."""

_DEPTH = 0.05
"""Candidates under this share of the highest wait for a later round."""


def best_of_each_cell(peaks: Tensor, means: Tensor, relief: Tensor, detector: Detector) -> Tensor:
    """The `peaks[B, beams, n]`, zero but for the likeliest in each cell, if that one stands out.

    With the energy E of the cell on its n rows, a peak h has the log-likelihood ratio
    `-n log(1 - h / E)`. `means[B, n]` is E per chain, and both are in noise variances.
    """
    observation = detector.observation
    shares = (peaks / (means[:, None] * (observation.chains or 1))).nan_to_num(0).clamp_max(0.99)
    score = relief - observation.measured_rows * torch.log1p(-shares)
    least = _STANDS_OUT * detector.margins.base[..., None]
    return peaks * ((score == score.amax(1, keepdim=True)) & (score > least))


def splits(atoms: Atoms, steps: Tensor, errors: Tensor, curvature: Tensor, turns: int) -> Terms:
    """Beside each term, a second one along the direction whose derivative would gain the most.

    After the `steps[B, modes, R]`, the derivatives have the inner products `errors[B, G, modes R,
    n]` with the residual, and the Gram matrix `curvature` outside the terms. The first `turns`
    modes are directions.
    """
    sizes = curvature.diagonal(dim1=2, dim2=3).real
    sizes = sizes + _RIDGE * sizes.amax(2, keepdim=True) + 1e-20
    gained, mode = (energy(errors) / sizes).sum(1).view_as(steps)[:, :turns].max(1)
    offsets = torch.zeros_like(steps).scatter_(1, mode[:, None], _OFFSET)
    return Terms(atoms.moved((steps + offsets).mT), gained * atoms.present)


def highest_at_each_delay(
    candidates: Candidates, count: int, reach: float, grid: Grid
) -> Candidates:
    """The best `count` of those that have no higher one within `reach` cells."""
    places, heights, thresholds = candidates
    apart = ((places[:, :, None, 2] - places[:, None, :, 2] + 0.5) % 1 - 0.5).abs() * grid.cells
    covered = ((apart < reach) & (heights[:, None] > heights[..., None])).any(2)
    covered |= heights < _DEPTH * heights.amax(1, keepdim=True)
    kept, order = (heights * ~covered).topk(count, 1)
    return Candidates(Terms(places, heights).take(order).places, kept, thresholds.gather(1, order))


def with_splits(new: Candidates, split: Terms, detector: Detector) -> Candidates:
    """The `new` peaks and the `split` terms that are worth a fit, one at each delay."""
    grid, heights = detector.observation.grid, split.energy / detector.level[:, None]
    thresholds = (_SPLIT * detector.margins.base).expand_as(heights)
    more = Candidates(split.places, heights * (heights > thresholds), thresholds)
    return highest_at_each_delay(
        more.joined(new), new.heights.shape[1], grid.kind.oversampling, grid
    )

"""The choice of new terms on an aperture, whose side lobes may be high, or behind a combiner.

There, a side lobe can fit nearly as well as the path, and enough wrong paths at one delay fit
anything. So a round adds only one term at each delay. A cluster grows by splitting a term, since a
peak beside a term is hidden by that term.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.model.atoms import Atoms
from mtcpd_torch.auto.search.thresholds import Candidates, Detector, Terms
from mtcpd_torch.numerics.algebra import energy

_STANDS_OUT, _SPLIT = 0.55, 0.75
"""As shares of the base threshold: what a peak must reach against the rest of its delay behind a
combiner, and what a split must gain against the noise."""

_OFFSET = 0.5
"""How far from its term a split starts, in radians at one standard deviation."""

_RIDGE = 0.02
"""A derivative has at least this share of its energy outside the other terms."""

_FOCUS_GAIN, _FOCUS_COST = 1.3, 3.0
"""A focused beam must exceed any towards the far field by this factor, which is what that may lose
off its grid, and by so many noise variances."""

_DEPTH = 0.05
"""Candidates under this share of the highest wait for a later round."""


def best_of_each_cell(peaks: Tensor, means: Tensor, relief: Tensor, detector: Detector) -> Tensor:
    """The `peaks[B, beams, n]`, zero but for the likeliest in each cell, if that is likely enough.

    With the energy E of the cell on its r rows, a peak h has the log-likelihood ratio
    `-r log(1 - h / E)`. `means[B, n]` is E per antenna or chain, and both are in noise variances.
    """
    observation = detector.observation
    total = means[:, None] * (observation.measured_rows // observation.ports)
    shares = (peaks / total).nan_to_num(0).clamp_max(0.99)
    score = detector.rules.on_grid * relief - observation.measured_rows * torch.log1p(-shares)
    guessing = observation.chains is not None and not detector.rules.fixed
    least = _STANDS_OUT * detector.margins.base[..., None] if guessing else -math.inf
    return peaks * ((score == score.amax(1, keepdim=True)) & (score > least))


def splits(atoms: Atoms, steps: Tensor, errors: Tensor, curvature: Tensor, turns: int) -> Terms:
    """Beside each term, a second one along the direction whose derivative would gain the most.

    After the `steps[B, modes, R]`, the derivatives have the inner products
    `errors[B, G, modes R, n]` with the residual, and the Gram matrix `curvature` outside the terms.
    The first `turns` modes are directions.
    """
    sizes = curvature.diagonal(dim1=2, dim2=3).real
    sizes = sizes + _RIDGE * sizes.amax(2, keepdim=True) + 1e-20
    gained, mode = (energy(errors) / sizes).sum(1).view_as(steps)[:, :turns].max(1)
    offsets = torch.zeros_like(steps).scatter_(1, mode[:, None], _OFFSET)
    return Terms(atoms.moved((steps + offsets).mT), gained * atoms.present)


def focused(bins: Tensor, tops: Tensor, delays: Tensor, detector: Detector) -> Candidates:
    """The best beam in the near field for each cell of `bins[B, T, N, Q M, n]`.

    Those cells have the `delays[B, n]`, and `tops[B, n]` are their highest peaks in the far field.
    """
    observation, level = detector.observation, detector.level[:, None]
    beams = observation.grid.codebook.focused
    assert beams is not None
    heights, beam = observation.heights(beams.form(bins), beams.responses).max(1)
    heights, places = heights / level, beams.places[beam]
    places[..., 2] = delays
    thresholds, tops = detector.margins.base.expand_as(heights) + _FOCUS_COST, tops / level
    least = thresholds.maximum(tops + _FOCUS_COST).maximum(_FOCUS_GAIN * tops)
    return Candidates(places, heights * (heights > least), thresholds)


def one_per_delay(new: Candidates, split: Terms, detector: Detector) -> Candidates:
    """Those of the `new` peaks and the `split` terms with no higher one at their delay."""
    grid, heights = detector.observation.grid, split.energy / detector.level[:, None]
    thresholds = (_SPLIT * detector.margins.base).expand_as(heights)
    worthy = heights if detector.rules.fixed else heights * (heights > thresholds)
    places, heights, thresholds = Candidates(split.places, worthy, thresholds).joined(new)
    apart = ((places[:, :, None, 2] - places[:, None, :, 2] + 0.5) % 1 - 0.5).abs() * grid.cells
    near = (apart < grid.kind.oversampling) | (not grid.kind.resolves)
    covered = (near & (heights[:, None] > heights[..., None])).any(2)
    covered |= heights < _DEPTH * heights.amax(1, keepdim=True)
    return Candidates(places, heights * ~covered, thresholds).highest(detector.rules.per_round)

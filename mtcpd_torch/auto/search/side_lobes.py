"""The choice of new terms on an aperture, whose side lobes may be high, or behind a combiner.

There, a side lobe can fit nearly as well as the path, and enough wrong paths at one delay fit
anything. So a round adds only a few terms at each delay, from distinct directions and of similar
heights. A cluster also grows by splitting a term, since a peak beside a term is hidden by it.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.model.atoms import Atoms
from mtcpd_torch.auto.model.squint import aperture_of
from mtcpd_torch.auto.recipe import LOBES
from mtcpd_torch.auto.search.thresholds import Candidates, Detector, Terms
from mtcpd_torch.numerics.algebra import constant, energy


def _close(a: Tensor, b: Tensor, detector: Detector) -> Tensor:
    """Bool `[B, m, n]`: whether the places `a[B, m, 6]` and `b[B, n, 6]` share a main lobe."""
    radians = constant(aperture_of(detector.observation.grid).radians, a.dtype, a.device)
    exact = "donot_use_mm_for_euclid_dist"
    return torch.cdist(a * radians, b * radians, compute_mode=exact) < LOBES.apart


def best_of_each_cell(peaks: Tensor, means: Tensor, relief: Tensor, detector: Detector) -> Tensor:
    """The `peaks[B, beams, n]`, zero but for the few likeliest in each cell.

    With the energy E of the cell on its r rows, a peak h has the log-likelihood ratio
    `-r log(1 - h / E)`. `means[B, n]` is E per antenna or chain, and both are in noise variances.
    """
    observation, rules = detector.observation, detector.rules
    if not rules.fixed:  # a peak that is too low for any threshold does not compete
        lowest = detector.least_peak(detector.threshold(detector.margins.base))
        peaks = peaks * (peaks >= lowest[..., None])
    total = means[:, None] * (observation.measured_rows // observation.ports)
    shares = (peaks / total).nan_to_num(0).clamp_max(0.99)
    score = detector.rules.on_grid * relief - observation.measured_rows * torch.log1p(-shares)
    score = score.masked_fill_(peaks == 0, -math.inf)
    guessing = observation.chains is not None and not rules.fixed
    least = LOBES.stands_out * detector.margins.base[..., None] if guessing else -math.inf
    places, chosen = observation.grid.codebook.places, torch.zeros_like(peaks)
    for left in reversed(range(1 if guessing or rules.fixed else LOBES.per_cell)):
        best, beam = score.max(1, keepdim=True)
        chosen.scatter_add_(1, beam, peaks.gather(1, beam) * (best > least))
        if left:
            score.masked_fill_(_close(places[None], places[beam[:, 0]], detector), -math.inf)
    return chosen


def splits(
    atoms: Atoms, alive: Tensor, steps: Tensor, errors: Tensor, curvature: Tensor, turns: int
) -> Terms:
    """Beside each term that is `alive[B, R]`, a second one along its most promising direction.

    After the `steps[B, modes, R]`, the derivatives have the inner products
    `errors[B, G, modes R, n]` with the residual, and the Gram matrix `curvature` outside the terms.
    The first `turns` modes are directions.
    """
    sizes = curvature.diagonal(dim1=2, dim2=3).real
    largest = (sizes * alive.repeat(1, steps.shape[1])[:, None]).amax(2, keepdim=True)
    sizes = sizes + LOBES.ridge * largest + 1e-20
    gained, mode = (energy(errors) / sizes).sum(1).view_as(steps)[:, :turns].max(1)
    offsets = torch.zeros_like(steps).scatter_(1, mode[:, None], LOBES.offset)
    return Terms(atoms.moved((steps + offsets).mT), gained * alive)


def focused(bins: Tensor, tops: Tensor, delays: Tensor, detector: Detector) -> Candidates:
    """The best beam in the near field for each cell of `bins[B, T, N, (2 S + 1) M, n]`.

    Those cells have the `delays[B, n]`, and `tops[B, n]` are their highest peaks in the far field.
    """
    observation, level = detector.observation, detector.level[:, None]
    beams = observation.grid.codebook.focused
    assert beams is not None
    heights, beam = observation.heights(beams.form(bins), beams).max(1)
    heights, places = heights / level, beams.places[beam]
    places[..., 2] = delays
    thresholds = detector.margins.base.expand_as(heights) + LOBES.focus_cost
    tops = tops / level
    least = torch.maximum(tops + LOBES.focus_cost, LOBES.focus_gain * tops)
    if not detector.rules.fixed:
        least = least.maximum(detector.least_peak(thresholds))
    return Candidates(places, heights * (heights > least), thresholds)


def distinct(new: Candidates, split: Terms, detector: Detector) -> Candidates:
    """Those of the `new` peaks and the `split` terms that no higher one at their delay explains.

    With a fixed number of terms, none is dropped later, so only the highest at a delay is tried.
    """
    grid = detector.observation.grid
    heights = split.energy / detector.level[:, None]
    thresholds = (LOBES.split * detector.margins.base).expand_as(heights)
    worthy = heights if detector.rules.fixed else heights * (heights > thresholds)
    places, heights, thresholds = Candidates(split.places, worthy, thresholds).joined(new)
    apart = ((places[:, :, None, 2] - places[:, None, :, 2] + 0.5) % 1 - 0.5).abs() * grid.cells
    near = (apart < grid.kind.oversampling) | (not grid.kind.resolves)
    own, other = heights[..., None], heights[:, None] * near
    alike = _close(places, places, detector) | (own < LOBES.lower * other) | detector.rules.fixed
    covered = (alike & (other > own)).any(2)
    thresholds = thresholds.maximum(LOBES.doubt * (other.amax(2) - heights))
    covered |= heights < LOBES.depth * heights.amax(1, keepdim=True)
    return Candidates(places, heights * ~covered, thresholds).highest(detector.rules.per_round)

"""Which copy of the delays is the real one, where periodic pilots cannot tell them apart."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.numerics.algebra import circular_maximum, per_sample, power
from mtcpd_torch.numerics.chance import noise_quantile

EARLY = 1 / 16
"""The share of the window that lies before zero, unless the data shows otherwise."""

_STARTS = 64
"""So many starts of the window are tried."""

# In window widths; set with the timing scenes of benchmarks/impairments.py.
_CLEARANCE = 0.025
"""How far from the cut a path must be not to count against it."""

_CUTTING = 0.5
"""The cost of a cut through a path, against that of a mean delay of one window."""

_NARROW = 0.125
"""A cut in a narrower empty stretch costs as much again: it parts a first arrival from the rest."""

_CLOSE_CALL = 0.1
"""A cut whose cost is within this of the best one may be the right one."""

_LEAD = 3 / 16
"""The most that the cut is then moved into an empty stretch ahead of it."""

_FAINT = 1e-3
"""A stretch counts as empty under this share of the highest arrival."""

_PLAIN = 3.0
"""A path is wholly present from this logarithm of its height over the threshold on."""

_ON_TIME = 0.4
"""The cost of any window but the usual one. It is less for one under `_NARROW` earlier."""


def _arrivals(observation: Observation) -> Tensor:
    """The energy `[B, D]` at each delay that is clearly signal, in noise variances."""
    grid, ports = observation.grid, observation.ports
    window = grid.taper.to(grid.dtype)
    heights = observation.spectrum(observation.weighed * per_sample(window, 5))
    limit = grid.each(lambda p: ports * noise_quantile(ports, 1 - 0.02 / (grid.antennas * p.count)))

    # The side lobes of the highest arrival are no arrivals.
    weights = window[:, None] * (1 if observation.weights is None else observation.weights.sum(1))
    spread = power(torch.fft.fft(grid.spread_out(weights), grid.bins)).mean(1)
    spread = spread[:, : grid.bins // (2 * grid.kind.period) + 1]
    beside = grid.each(lambda pattern: [3 * grid.bins / pattern.span])
    beside = torch.arange(spread.shape[1], device=grid.device) >= beside
    lobe = (2 * spread / spread[:, :1] * beside).amax(1).clamp(1e-4, 0.5)
    floor = (heights.amax((1, 2)) * lobe).maximum(limit * observation.level)
    return heights.div_(floor[:, None, None]).sub_(1).clamp_min_(0).sum(1)


def _doubt(energies: Tensor, peaks: Tensor, after: Tensor, cost: Tensor, lobe: int) -> Tensor:
    """The chance `[B, D]` that each of the `energies[B, D]` belongs to another copy of its delay.

    A delay lies `after[D, C]` each cut, which has the `cost[B, C]`. It is in doubt if a cut that
    costs about as little as the best one puts it on the other side of the strongest arrival. That
    must hold for one of the `peaks[B, D]` within `lobe` delays too, as the flank of an arrival
    cannot move alone.
    """
    relative = after - after[energies.argmax(1)][:, None]
    least, best = cost.min(1, keepdim=True)
    relative -= relative.gather(2, best[:, None].expand(-1, len(after), 1))
    margins = (cost - least)[:, None].where(relative.abs_() > 0.5, math.inf).amin(2)
    doubt = (0.5 - margins / (2 * _CLOSE_CALL)).clamp_min(0) * (energies > 0)
    return doubt.minimum(circular_maximum(doubt * peaks, lobe))


def window_start(observation: Observation) -> tuple[Tensor, Tensor]:
    """Where the delay window starts `[B]`, in units of 1 / subcarrier spacing, and its `_doubt`.

    The circle of delays is cut where it is empty and where strong paths follow soon. Of the copies,
    the one is taken whose first arrival peaks from a quarter of a window before zero to three
    quarters after.
    """
    grid, arrivals = observation.grid, _arrivals(observation).double()
    folded = arrivals.unflatten(1, (grid.folds, -1)).amax(1)
    delays = grid.delays(grid.bins)[0]
    starts = torch.arange(_STARTS, dtype=delays.dtype, device=delays.device) / _STARTS - EARLY
    after = (delays[: folded.shape[1], None] * grid.folds - starts) % 1
    closeness = torch.exp(-after.minimum(1 - after) / _CLEARANCE)

    shares = folded.sqrt() / folded.sqrt().sum(1, keepdim=True).clamp_min(1e-9)
    presence = folded.log1p() / folded.log1p().amax(1, keepdim=True).clamp(1, _PLAIN)
    cost = shares @ after + _CUTTING * (presence[..., None] * closeness).amax(1).sqrt()
    ahead = torch.where(presence[..., None] > 0.5, after, 1).amin(1, keepdim=True)
    narrow = (1 - after + ahead).square_().div_(-(_NARROW**2)).exp_()
    cost += _CUTTING * narrow.mul_(presence[..., None]).amax(1)
    unusual = ((-EARLY - starts) % 1 / _NARROW).square()
    # On shared pilots, a cut far from the usual one gives each stream another's paths.
    cost += _ON_TIME * (unusual.clamp_max(1) + (grid.streams > 1) * (unusual > 4))
    best, peaks = cost.argmin(1), folded >= circular_maximum(folded, 1)
    doubt = _doubt(folded, peaks, after, cost, 2 * grid.kind.oversampling).to(observation.level)

    strong = after.T[best].masked_fill(folded <= 0.1 * folded.amax(1, keepdim=True), 1)
    first, peak = strong.amin(1), strong.masked_fill(~peaks, 1).amin(1)
    # The filters of a receiver ring ahead of the first path, so an empty end goes to the front.
    last = after.T[best].masked_fill(folded <= _FAINT * folded.amax(1, keepdim=True), 0).amax(1)
    lead = ((1 - last - first) / 2).clamp(0, _LEAD).minimum((_LEAD + EARLY - first).clamp_min(0))
    # On a narrow band, the first peak needs a DFT bin before it, or it leaks around to the end.
    width = grid.each(lambda pattern: grid.folds / pattern.span)
    lead = lead.maximum(width * (width <= _LEAD + EARLY) - peak)
    start = starts[best]
    return (start - lead - torch.floor(start + peak + 0.25) * (best > 0)) / grid.folds, doubt

"""The rounds of the search in PyTorch: add peaks, fit all terms together, and look at what is left.

This is Newtonized orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, arXiv:1509.01942)
in three dimensions, with many terms per round and one joint Gauss-Newton step for all of them.
It is the definition that the compiled search is tested against, and the path on CUDA.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.search.fit import fit
from mtcpd_torch.auto.search.peaks import Candidates, Cells, candidates, window_cells
from mtcpd_torch.auto.search.thresholds import Detector, Terms
from mtcpd_torch.kernels.pursuit import Rules
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.rows import until_done

_AFTER_ALL = 1e-36
"""Under the energy of any term."""


class Solution(NamedTuple):
    """As `kernels.pursuit.Solution`, with the delays in units of 1 / subcarrier spacing."""

    terms: Terms
    thresholds: Tensor  # [B, R]: each term's, judging by the others
    level: Tensor
    misfit: Tensor
    profile: Tensor
    match: Tensor  # [B, T, N, M]
    fitted: Tensor  # [B, T, N, M]
    products: Tensor | None = None


class _State(NamedTuple):
    terms: Terms
    level: Tensor
    misfit: Tensor
    residual: Tensor  # like the observation's y
    weighed: Tensor | None  # the same after `Observation.weigh`, if that changes it
    cells: Cells


def parameters_per_term(observation: Observation) -> float:
    """In complex numbers: a gain per port, and half of one per frequency."""
    return observation.ports + len(observation.grid.modes) / 2


def _trial(detector: Detector, new: Candidates, room: Tensor) -> tuple[Terms, Tensor, Tensor]:
    """The old terms, strongest first, and then the new ones, up to `room[B]` of them.

    Also what each must earn `[B, R]`, and whether it is new.
    """
    old, energies = detector.terms, new.heights * detector.level[:, None]
    priority = torch.cat([old.energy, energies.clamp_max(_AFTER_ALL)], 1)
    count = max(int(priority.count_nonzero(1).minimum(room).max()), 1)
    order = priority.argsort(dim=1, descending=True, stable=True)[:, :count]
    both = Terms(torch.cat([old.places, new.places], 1), torch.cat([old.energy, energies], 1))
    both = both.take(order)
    both.energy.mul_(torch.arange(count, device=room.device) < room[:, None])
    lingering = detector.offset + detector.rules.lingering * detector.margin
    floor = torch.cat([lingering.expand_as(old.energy), new.thresholds], 1)
    return both, floor.gather(1, order), order >= old.energy.shape[1]


def _round(
    given: tuple[Observation, Tensor, Tensor], state: _State, turn: int, rules: Rules
) -> tuple[_State, Tensor]:
    """One round, and whether `[B]` it is the last. Round -1 only fits the given terms."""
    (observation, window, room), level, cells = given, state.level, state.cells
    detector = Detector(state.terms, level, observation, rules)
    new = Candidates(*state.terms.first(0), level.new_empty(len(level), 0))
    if turn >= 0:
        weighed = state.residual if state.weighed is None else state.weighed
        new, cells = candidates(weighed, detector, window, cells, turn)
    trial, floor, fresh = _trial(detector, new, room)
    terms, earned, progress, residual = fit(
        observation, trial, 0 * floor if rules.fixed else floor, level, rules
    )

    rank, weighed = terms.energy.count_nonzero(1), observation.weigh(residual)
    misfit = observation.energy(residual, weighed)
    unused = (observation.entries - parameters_per_term(observation) * rank).clamp_min_(1)
    level = (misfit / unused).clamp_(max=observation.level).clamp_(min=observation.least)
    if rules.fixed:
        done = (rank <= state.terms.energy.count_nonzero(1)) & (progress <= 1)
    else:
        gained = (earned * fresh).sub_(detector.base).clamp_min_(0).sum(1)
        enough = rules.worthwhile * detector.margin[:, 0] * rank
        done = (gained.maximum((progress - 1) / 4) <= enough) | (rank >= room)
    state = _State(terms, level, misfit, residual, None if weighed is residual else weighed, cells)
    return state, done if turn > 0 else torch.zeros_like(done)


def solve(observation: Observation, start: Terms | None, room: Tensor, rules: Rules) -> Solution:
    """Search from the terms `start` on, for up to `room[b]` terms."""
    y, level, window = observation.y, observation.level, window_cells(observation)
    if start is None:
        start = Terms(observation.start.new_empty(len(y), 0, 3), level.new_empty(len(y), 0))
    weighed = None if observation.weights is None else observation.weighed
    state = _State(start, level, level, y, weighed, Cells(*level.new_zeros(3, *window.shape)))
    first = -min(start.energy.shape[1], 1)

    def step(
        given: tuple[Observation, Tensor, Tensor], state: _State, turn: int
    ) -> tuple[_State, Tensor]:
        return _round(given, state, first + turn, rules)

    x = until_done(step, (observation, window, room.expand(len(y))), state, rules.rounds - first)
    fitted = y - x.residual
    match = torch.linalg.vecdot(fitted, x.residual if x.weighed is None else x.weighed)
    if observation.weights is None:
        own = energy(fitted)
    else:
        own = (power(fitted) * observation.weights.sum(1)[:, :, None, None]).sum(4)
    terms = x.terms.take(x.terms.energy.argsort(dim=1, descending=True, stable=True))
    thresholds = Detector(terms, x.level, observation, rules).own_thresholds()
    return Solution(terms, thresholds, x.level, x.misfit, x.cells.profile, match, own)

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
from mtcpd_torch.auto.search.fit import PilotModel, fit
from mtcpd_torch.auto.search.peaks import Cells, candidates, window_cells
from mtcpd_torch.auto.search.thresholds import Candidates, Detector, Terms
from mtcpd_torch.kernels.pursuit import Rules
from mtcpd_torch.numerics.algebra import inner, power
from mtcpd_torch.numerics.precision import matmul, minus_product
from mtcpd_torch.numerics.rows import until_done

_AFTER_ALL = 1e-36
"""Under the energy of any term."""


class Found(NamedTuple):
    """The plane waves that explain an observation."""

    observation: Observation
    terms: Terms
    thresholds: Tensor  # [B, R]: each term's in noise variances, judging by the others
    level: Tensor  # [B]: the observation's level, lowered to that of the residual
    misfit: Tensor  # [B]: the weighted energy of that residual
    profile: Tensor  # [B, n]: its power per antenna by cell; `pursue` keeps those in the windows
    match: Tensor  # [B, T, N, M]: its weighted inner product with the fit, row by row
    fitted: Tensor  # [B, T, N, M]: the energy of the fit in each row, under the pilots' weights
    products: Tensor | None = None  # [B, R, J, T N]: the atoms' inner products with the data
    chances: Tensor | None = None  # [B, R, S]: see `owners`; None for one stream

    def first(self, rank: int) -> Found:
        """The same with only `rank` places for terms."""
        if rank == self.thresholds.shape[1]:
            return self
        products = None if self.products is None else self.products[:, :rank]
        terms, thresholds = self.terms.first(rank), self.thresholds[:, :rank]
        chances = None if self.chances is None else self.chances[:, :rank]
        return self._replace(terms=terms, thresholds=thresholds, products=products, chances=chances)


class _Round(NamedTuple):
    terms: Terms
    level: Tensor
    misfit: Tensor
    model: PilotModel
    cells: Cells
    splits: Terms


def parameters_per_term(observation: Observation) -> float:
    """In complex numbers: a gain per port, and half of one per frequency."""
    return observation.ports + observation.grid.frequencies / 2


def _trial(detector: Detector, new: Candidates, room: Tensor) -> tuple[Terms, Tensor, Tensor]:
    """The old terms, strongest first, and then the new ones, up to `room[B]` of them.

    Also what each must earn `[B, R]`, and its index among the old and the new.
    """
    old, energies = detector.terms, new.heights * detector.level[:, None]
    priority = torch.cat([old.energy, energies.clamp_max(_AFTER_ALL)], 1)
    count = max(int(priority.count_nonzero(1).minimum(room).max()), 1)
    order = priority.argsort(dim=1, descending=True, stable=True)[:, :count]
    both = Terms(torch.cat([old.places, new.places], 1), torch.cat([old.energy, energies], 1))
    both = both.take(order)
    if len(detector.observation.grid.patterns) > 1:  # only then does the room differ by sample
        both.energy.mul_(torch.arange(count, device=room.device) < room[:, None])
    floor = torch.cat([detector.margins.lingering.expand_as(old.energy), new.thresholds], 1)
    return both, floor.gather(1, order), order


def _weighed_residual(observation: Observation, model: PilotModel) -> Tensor:
    if model.tones.shape[1] == 0:
        return observation.weighed
    residual = minus_product(observation.y.flatten(1, 3), model.spatial.mT, model.tones)
    return observation.weigh(residual.view_as(observation.y))


def _round(
    given: tuple[Observation, Tensor, Tensor, Tensor], state: _Round, turn: int, rules: Rules
) -> tuple[_Round, Tensor | None]:
    """One round, and whether `[B]` it is the last. Round -1 only fits the given terms."""
    (observation, total, window, room), level, cells = given, state.level, state.cells
    detector = Detector(state.terms, level, observation, rules)
    new = Candidates(*state.terms.first(0), level.new_empty(len(level), 0))
    if turn >= 0:
        residual = _weighed_residual(observation, state.model)
        new, cells = candidates(residual, detector, window, cells, state.splits, turn)
    trial, floor, index = _trial(detector, new, room)
    x = fit(observation, trial, 0 * floor if rules.fixed else floor, level, rules)

    rank = x.terms.energy.count_nonzero(1)
    misfit = (total + x.change).clamp_min_(0)
    unused = torch.sub(observation.entries, rank, alpha=parameters_per_term(observation))
    level = (misfit / unused.clamp_min_(1)).clamp_(observation.least, observation.level)
    if turn <= 0:
        done = None
    elif rules.fixed:
        done = (rank <= state.terms.energy.count_nonzero(1)) & (x.progress <= state.level)
    else:
        fresh = (index >= state.terms.energy.shape[1]) & x.alive
        gained = (x.earned * fresh).sub_(detector.margins.base).clamp_min_(0).sum(1)
        enough = detector.margins.worthwhile[:, 0] * rank
        done = (gained.maximum((x.progress / state.level - 1) / 4) <= enough) | (rank >= room)
    return _Round(x.terms, level, misfit, x.model, cells, x.splits), done


def _row_statistics(observation: Observation, model: PilotModel) -> tuple[Tensor, Tensor]:
    """`Found.match` and `Found.fitted`."""
    y, weights = observation.y, observation.weights
    if weights is None:  # both follow from the tones' inner products, without the fit itself
        spatial, probes = model.spatial.mT, model.tones.mH
        own = inner(spatial, matmul(spatial, matmul(model.tones, probes))).real
        products = inner(spatial, matmul(y.flatten(1, 3), probes))
        return (products - own).view(y.shape[:4]), own.view(y.shape[:4])
    fitted = matmul(model.spatial.mT, model.tones).view_as(y)
    match = inner(fitted, observation.weigh(y - fitted))
    return match, (power(fitted) * weights.sum(1)[:, :, None, None]).sum(4)


def solve(observation: Observation, start: Terms | None, room: Tensor, rules: Rules) -> Found:
    """Search from the terms `start` on, for up to `room[b]` terms."""
    y, level, window = observation.y, observation.level, window_cells(observation)
    if start is None:
        places = observation.start.new_empty(len(y), 0, observation.grid.array.coordinates)
        start = Terms(places, level.new_empty(len(y), 0))
    nothing = PilotModel(*y.new_empty(2, len(y), 0, 0))
    unseen = Cells(*level.new_zeros(3, *window.shape))
    state = _Round(start, level, level, nothing, unseen, start.first(0))
    first = -1 if start.energy.shape[1] else 0
    given = (observation, observation.total, window, room.expand(len(y)))
    rounds = rules.rounds - first
    x = until_done(lambda g, s, i: _round(g, s, first + i, rules), given, state, len(y), rounds)
    terms = x.terms.take(x.terms.energy.argsort(dim=1, descending=True, stable=True))
    thresholds = Detector(terms, x.level, observation, rules, own=True).own_thresholds()
    by_row = _row_statistics(observation, x.model)
    return Found(observation, terms, thresholds, x.level, x.misfit, x.cells.profile, *by_row)

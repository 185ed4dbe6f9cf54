"""The greedy loop for plane waves: add peaks, fit all terms together, and look at what is left.

This is Newtonized orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, arXiv:1509.01942)
in three dimensions, with many terms per round and one joint Gauss-Newton step for all of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from mtcpd_torch.numerics.batching import indices
from mtcpd_torch.numerics.chance import quiet_level
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit.candidates import Candidates, candidates
from mtcpd_torch.pursuit.detection import Detector, Terms
from mtcpd_torch.pursuit.fit import fit
from mtcpd_torch.pursuit.recipe import Recipe
from mtcpd_torch.result import in_order

_AFTER_ALL = 1e-36
"""Under the energy of any term."""


@dataclass(frozen=True, eq=False)
class Found:
    """The plane waves that explain an observation."""

    observation: Observation
    terms: Terms
    level: Tensor  # [B]: the observation's level, lowered to that of the residual
    residual: Tensor  # like the observation's y
    profile: Tensor  # [B, D]: the power per entry, over the delays, that the last round met


@dataclass(frozen=True, eq=False)
class _State:
    """Some samples after a round."""

    places: Tensor
    energy: Tensor
    level: Tensor
    left: Tensor  # [B]: the residual's energy
    residual: Tensor
    profile: Tensor

    def select(self, rows: Tensor) -> _State:
        return _State(*(x.index_select(0, rows) for x in vars(self).values()))


def _trial(detector: Detector, new: Candidates, room: int) -> tuple[Terms, Tensor, Tensor]:
    """The old terms, strongest first, and then the new ones, with no empty place to spare.

    Also what each must earn `[B, R]`, and whether it is new.
    """
    old, energies = detector.terms, new.heights * detector.level[:, None]
    priority = torch.cat([old.energy, energies.clamp_max(_AFTER_ALL)], 1)
    count = min(max(int(priority.count_nonzero(1).max()), 1), room)
    order = priority.argsort(dim=1, descending=True, stable=True)[:, :count]
    both = Terms(torch.cat([old.places, new.places], 1), torch.cat([old.energy, energies], 1))
    lingering = detector.offset + tuned.LINGERING * (detector.base - detector.offset)
    floor = torch.nn.functional.pad(new.thresholds, (old.energy.shape[1], 0), value=lingering)
    return both.take(order), floor.gather(1, order), order >= old.energy.shape[1]


def _found(whole: Observation, parts: list[tuple[Tensor, _State]], rank: int) -> Found:
    """Join the samples that ended in each round, given with their indices."""
    x = in_order(parts)
    order = x.energy.argsort(dim=1, descending=True, stable=True)[:, :rank]
    profile, entries = x.profile / whole.ports, whole.entries
    # The level is raised to the white floor of the residual, if that is a little higher.
    floor = quiet_level(profile, whole.rows)[0]
    raised = (x.left > x.level * (entries + entries**0.5)) & (floor < tuned.LEVEL_DOUBT * x.level)
    level = x.level.maximum(floor * raised)
    return Found(whole, Terms(x.places, x.energy).take(order), level, x.residual, profile)


def pursue(whole: Observation, recipe: Recipe, rounds: int = tuned.MOST_ROUNDS) -> Found:
    """Find the terms of an observation."""
    observation, fixed, room = whole.detach(), recipe.fixed, recipe.max_rank
    residual, level, batch = observation.y, observation.level, len(whole.y)
    terms = Terms(observation.start.new_empty(batch, 0, 3), level.new_empty(batch, 0))
    rows, widest = torch.arange(batch, device=level.device), 1
    parts: list[tuple[Tensor, _State]] = []
    depth, rounds = (tuned.FIXED_RANK_DEPTH, room + rounds) if fixed else (tuned.DEPTH, rounds)
    per_term = observation.ports + sum(spread > 0 for spread in observation.grid.spreads) / 2
    room = room if fixed else min(room, max(int(observation.entries // (2 * per_term)), 1))

    for turn in range(rounds):
        detector = Detector(terms, level, observation, recipe.prior)
        new = candidates(observation.weigh(residual), detector, turn, depth, fixed)
        trial, floor, fresh = _trial(detector, new, room)
        terms, earned, progress, residual = fit(
            observation, trial, 0 * floor if fixed else floor, level, recipe.refit
        )
        rank, left = terms.energy.count_nonzero(1), observation.inner(residual, residual)
        unused = (observation.entries - per_term * rank).clamp_min_(1)
        level = (left / unused).clamp_(max=observation.level).clamp_(min=observation.least)
        if turn == 0 and rounds > 1:
            continue

        if fixed:
            done = (rank <= detector.terms.energy.count_nonzero(1)) & (progress <= 1)
        else:
            gained = (earned * fresh).sub_(detector.base).clamp_min_(0).sum(1)
            enough = tuned.WORTHWHILE * (detector.base - detector.offset) * rank
            done = (gained.maximum((progress - 1) / 4) <= enough) | (rank >= room)
        ranks, ended = torch.stack([rank, done]).cpu().numpy()
        state = _State(*terms, level, left, residual, new.profile)
        if ended.all() or turn == rounds - 1:
            return _found(whole, [*parts, (rows, state)], max(widest, int(ranks.max())))
        if ended.any():
            finished, going = indices(ended, rows.device), indices(ended == 0, rows.device)
            parts.append((rows[finished], state.select(finished)))
            widest = max(widest, int((ranks * ended).max()))
            state = state.select(going)
            terms, level, residual = Terms(state.places, state.energy), state.level, state.residual
            observation, rows = observation.select(going), rows[going]
    raise AssertionError("the last round ends every sample")

"""The greedy loop for plane waves: add peaks, fit all terms together, and look at what is left.

This is Newtonized orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, arXiv:1509.01942)
in three dimensions, with many terms per round and one joint Gauss-Newton step for all of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.chance import quiet_level
from mtcpd_torch.numerics.linear import factorise, solve_lower
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.observation.spectrum import spectrum
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit.atoms import Atoms, by_group, by_snapshot
from mtcpd_torch.pursuit.candidates import candidates, moved
from mtcpd_torch.pursuit.detection import Detector, Terms
from mtcpd_torch.pursuit.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Found:
    """The plane waves that explain an observation."""

    observation: Observation
    terms: Terms
    level: Tensor  # [B]: the observation's level, lowered to that of the residual
    residual: Tensor  # like the observation's y

    def select(self, rows: Tensor) -> Found:
        """Some of the samples."""
        observation = self.observation.select(rows)
        return Found(observation, self.terms.select(rows), self.level[rows], self.residual[rows])


class _Fit(NamedTuple):
    terms: Terms  # after their step
    earned: Tensor  # [B, R]: what each term adds to those before it, in noise variances
    progress: Tensor  # [B]: what the step adds
    fitted: Tensor  # like the observation's y


def _step(
    gram: Tensor, rhs: Tensor, lower: Tensor, gains: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton step of all frequencies, with the gains kept at their least squares.

    With 0 for the waves and d for their derivatives, moving term r by x adds `j x g_r` times its
    derivative. So the step solves `Re[(G_dd - G_d0 G_00^-1 G_0d) * conj(g) g^T] x = Im[conj(g) e]`,
    where `e = rhs_d - G_d0 g`. Returns the step `[B, modes * R]` and the energy `[B]` it gains.
    """
    rank, modes = gains.shape[2], gram.shape[2] // gains.shape[2] - 1
    mixed = solve_lower(lower, gram[..., :rank, rank:])
    curvature = gram[..., rank:, rank:] - matmul(mixed.mH, mixed)
    blocks = curvature.unflatten(3, (modes, rank)).unflatten(2, (modes, rank))
    blocks = (blocks * matmul(gains.conj(), gains.mT)[:, :, None, :, None]).real.sum(1)
    errors = rhs[:, :, rank:] - matmul(gram[..., rank:, :rank], gains)
    slope = (gains.repeat(1, 1, modes, 1).conj() * errors).imag.sum((1, 3))[..., None]
    hessian = factorise(blocks.flatten(3).flatten(1, 2), damping.repeat(1, modes))
    step = torch.cholesky_solve(slope, hessian)
    return step[..., 0].clamp(-tuned.MAX_STEP, tuned.MAX_STEP), (step * slope).sum((1, 2))


def _fit(observation: Observation, trial: Terms, floor: Tensor, level: Tensor, move: bool) -> _Fit:
    """Drop the terms that earn no more than `floor[B, R]`, and fit the others together."""
    atoms, rank = (
        Atoms(trial.places, trial.energy > 0, observation, derivatives=move),
        trial.places.shape[1],
    )
    gram, level = atoms.gram(), level[:, None]
    rhs = by_group(atoms.correlate(observation.weighed), gram.shape[1])
    waves = gram[..., :rank, :rank]
    norms = waves.diagonal(dim1=2, dim2=3).real
    ridge = norms * (tuned.RIDGE * observation.ports * level / trial.energy.maximum(level))[:, None]

    ridge = ridge + (norms == 0)

    # With G = L L^H, entry r of L^-1 rhs is what term r adds to those before it.
    earned = energy(solve_lower(factorise(waves, ridge), rhs[:, :, :rank])).sum(1) / level
    alive = earned > floor
    kept = alive.repeat(1, atoms.kinds)[:, None, :, None].to(level)
    gram, rhs = gram.mul_(kept * kept.mT), rhs * kept
    lower = factorise(waves, ridge + ~alive[:, None])
    gains = torch.cholesky_solve(rhs[:, :, :rank], lower)
    energies = (energy(gains) * norms).sum(1)

    places, progress = trial.places, torch.zeros_like(level[:, 0])
    if atoms.modes:
        damping = level + tuned.DAMPING * (energies * level).sqrt()
        step, progress = _step(gram, rhs, lower, gains, damping)
        places = moved(places, step.unflatten(1, (-1, rank)), atoms.modes, observation.grid.spreads)
        # The derivatives stand in for the move, so the atoms need not be built again.
        slopes = gains.repeat(1, 1, len(atoms.modes), 1) * (1j * step[:, None, :, None])
        gains = gains - torch.cholesky_solve(matmul(gram[..., :rank, rank:], slopes), lower)
        gains = torch.cat([gains, slopes], 2)
    fitted = atoms.synthesise(by_snapshot(gains, observation.grid.snapshots))
    return _Fit(Terms(places, energies), earned * alive, progress / level[:, 0], fitted)


def _floor(found: Found) -> Tensor:
    """The level `[B]`, raised to the white floor of the residual if that is a little higher."""
    observation, level = found.observation.detach(), found.level.clone()
    left = observation.inner(found.residual, found.residual) / (observation.entries * level)
    rows = (left > 1 + observation.entries**-0.5).nonzero()[:, 0]
    if len(rows):
        some = observation.select(rows)
        profile = spectrum(some.weigh(found.residual[rows]), some).mean(1) / some.ports
        floor = quiet_level(profile, some.rows)[0]
        level[rows] = torch.where(floor < tuned.LEVEL_DOUBT * level[rows], floor, 0).maximum(
            level[rows]
        )
    return level


def pursue(whole: Observation, recipe: Recipe, rounds: int = tuned.MOST_ROUNDS) -> Found:
    """Find the terms of an observation."""
    max_rank, fixed = recipe.max_rank, recipe.fixed
    observation = whole.detach()
    residual, level, batch = observation.y, observation.level, len(whole.y)
    places = observation.start.new_zeros(batch, max_rank, 3)
    result = Terms(places, level.new_zeros(batch, max_rank))
    found = Found(whole, result, level.clone(), torch.empty_like(residual))
    terms, rows = (
        Terms(places[:, :1], result.energy[:, :1]),
        torch.arange(batch, device=level.device),
    )
    depth, rounds = (tuned.FIXED_RANK_DEPTH, max_rank + rounds) if fixed else (tuned.DEPTH, rounds)
    per_term = observation.ports + sum(spread > 0 for spread in observation.grid.spreads) / 2

    for turn in range(rounds):
        detector = Detector(terms, level, observation, recipe.prior)
        new = candidates(observation.weigh(residual), detector, turn, depth, fixed)
        old, tried = terms.energy > 0, new.heights > 0
        room = max_rank if fixed else min(max_rank, max(observation.entries // (2 * per_term), 1))
        tried &= tried.cumsum(1) + old.sum(1, keepdim=True) <= room
        lingering = detector.offset + tuned.LINGERING * (detector.base - detector.offset)
        floor = torch.cat([torch.full_like(terms.energy, lingering), new.thresholds], 1)
        energies = torch.cat([terms.energy, new.heights * tried * level[:, None]], 1)
        # The old terms come first, and the empty places are left out.
        order = (energies == 0).byte().argsort(dim=1, stable=True)
        order = order[:, : max(int((energies > 0).sum(1).max()), 1)]
        places = torch.cat([terms.places, new.places], 1).gather(
            1, order[..., None].expand(-1, -1, 3)
        )
        trial, fresh = Terms(places, energies.gather(1, order)), order >= old.shape[1]
        fit = _fit(observation, trial, floor.gather(1, order) * (not fixed), level, recipe.refit)

        terms, residual = fit.terms.in_order(), observation.y - fit.fitted
        rank = (terms.energy > 0).sum(1)
        unused = (observation.entries - per_term * rank).clamp_min(1)
        level = observation.level.minimum(observation.inner(residual, residual) / unused)
        level = level.maximum(observation.least)

        gained = (fit.earned * fresh - detector.base).clamp_min(0).sum(1)
        enough = tuned.WORTHWHILE * (detector.base - detector.offset) * rank
        if fixed:
            done = (rank <= old.sum(1)) & (fit.progress <= 1)
        else:
            done = (gained <= enough) & (fit.progress <= 4 * enough + 1) | (rank >= room)
        done = done & (turn > 0) | (turn == rounds - 1)
        if done.any():
            finished, going = rows[done], (~done).nonzero()[:, 0]
            width = min(terms.energy.shape[1], max_rank)
            result.places[finished, :width] = terms.places[done, :width]
            result.energy[finished, :width] = terms.energy[done, :width]
            found.level[finished], found.residual[finished] = level[done], residual[done]
            if len(going) == 0:
                break
            observation, terms = observation.select(going), terms.select(going)
            rows, level, residual = rows[going], level[going], residual[going]
    return Found(whole, result.in_order(), _floor(found), found.residual)

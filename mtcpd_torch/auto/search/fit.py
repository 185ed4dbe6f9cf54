"""The joint fit of some plane waves: their gains, and one Gauss-Newton step of their places."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.model.atoms import Atoms, by_group, by_snapshot
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.responses import response_of
from mtcpd_torch.auto.recipe import LOBES
from mtcpd_torch.auto.search import side_lobes
from mtcpd_torch.auto.search.thresholds import Terms
from mtcpd_torch.kernels.pursuit import PINNED, Rules
from mtcpd_torch.numerics.algebra import constant, energy, from_planes, planes
from mtcpd_torch.numerics.linear import factorise, solve_adjoint, solve_lower
from mtcpd_torch.numerics.precision import matmul


class PilotModel(NamedTuple):
    """The fit on the pilots, as a sum of tones."""

    spatial: Tensor  # [B, n, T N M]: the weight of each in each row
    tones: Tensor  # [B, n, P]


class JointFit(NamedTuple):
    terms: Terms  # after their step
    earned: Tensor  # [B, R]: what each term adds to those before it, in noise variances
    alive: Tensor  # [B, R], bool: whether that is enough
    progress: Tensor  # [B]: the energy that the step adds
    change: Tensor  # [B]: the weighted energy of the residual, minus that of the data
    model: PilotModel
    splits: Terms  # see `side_lobes.splits`; none on a panel


def _held_plane(
    atoms: Atoms, matrix: Tensor, slope: Tensor, damping: Tensor, level: Tensor
) -> tuple[Tensor, Tensor]:
    """The `slope` and `damping[B, modes, R]` that make each wave plane unless it needs a distance.

    With the diagonal h of the `matrix`, a wave's best curvature c gains `h c^2` over a plane wave.
    """
    curvature = atoms.curvature()
    if curvature is None:
        return slope, damping
    mode, present = curvature
    stiffness = matrix.diagonal(dim1=1, dim2=2).reshape(slope.shape)
    stiffness = stiffness[:, mode] + damping[:, mode]
    best = (present + slope[:, mode] / stiffness).clamp_min(0)
    plane = stiffness * best.square() < LOBES.curved * level
    slope, damping, pinned = slope.clone(), damping.clone(), PINNED * stiffness
    slope[:, mode] = torch.where(plane, -present * pinned, slope[:, mode])
    damping[:, mode] = torch.where(plane, pinned, damping[:, mode])
    return slope, damping


def _step(
    atoms: Atoms,
    curvature: Tensor,
    errors: Tensor,
    gains: Tensor,
    energies: Tensor,
    level: Tensor,
    longest: float,
) -> tuple[Tensor, Tensor]:
    """The step `[B, modes, R]` of all places, and the energy `[B]` that it gains.

    Moving term r by x adds `x g_r` times its derivative. So with the gains g kept at their least
    squares, the step solves `Re[curvature * conj(g) g^T] x = Re[conj(g) errors]`.
    """
    rank = gains.shape[2]
    blocks = curvature.unflatten(3, (-1, rank)).unflatten(2, (-1, rank))
    blocks = (blocks * matmul(gains.conj(), gains.mT)[:, :, None, :, None]).real.sum(1)
    slope = (gains[:, :, None].conj() * errors.unflatten(2, (-1, rank))).real.sum((1, 4))
    matrix = blocks.flatten(3).flatten(1, 2)
    damping = (level + (energies * level).sqrt_())[:, None].expand_as(slope)  # as by Levenberg
    right, damping = _held_plane(atoms, matrix, slope, damping, level)
    lower = factorise(matrix, damping.flatten(1))
    step = solve_adjoint(lower, solve_lower(lower, right.view(len(slope), -1, 1))).view_as(slope)
    return step.clamp(-longest, longest), (step * slope).sum((1, 2))


def fit(
    observation: Observation, trial: Terms, floor: Tensor, level: Tensor, rules: Rules
) -> JointFit:
    """Drop the terms that earn no more than `floor[B, R]`, and fit the others together."""
    present, level = trial.energy > 0, level[:, None]
    atoms = response_of(observation.grid).atoms(trial.places, present, observation, rules.refit)
    gram, rank = atoms.gram(), atoms.rank
    rhs = by_group(atoms.correlate(observation.weighed), gram.shape[1])
    rhs = rhs if gram.is_complex() else planes(rhs)
    waves = gram[..., :rank, :rank]
    norms = waves.diagonal(dim1=2, dim2=3).real
    shares = (level / trial.energy.maximum(level))[:, None]
    ridge = torch.addcmul(norms == 0, norms, shares, value=rules.ridge * observation.ports)

    # With G = L L^H, entry r of L^-1 rhs is what term r adds to those before it.
    added = solve_lower(factorise(waves, ridge), rhs[:, :, :rank])
    earned = energy(added.transpose(1, 2), 2).div_(level)
    alive = earned > floor
    lower = factorise(waves, torch.where(alive[:, None], ridge, PINNED))
    # With 0 for the waves and d for their derivatives, G_00^-1 [G_0d, rhs_0] = [mixing, gains],
    columns = torch.cat([gram[..., rank:], rhs], 3)
    split = [gram.shape[3] - rank, rhs.shape[3]]
    white = solve_lower(lower, columns[:, :, :rank])
    mixing, gains = solve_adjoint(lower, white).mul_(alive[:, None, :, None]).split(split, 3)
    energies = energy(gains).mul_(norms).sum(1)

    places = trial.places
    progress = constant(0.0, level.dtype, level.device)
    splits = trial.first(0)
    if atoms.modes:
        # and [G_dd, rhs_d] - G_d0 [mixing, gains] = [curvature, errors].
        rest = columns[:, :, rank:] - matmul(white[..., : split[0]].mH, white)
        curvature, errors = rest.split(split, 3)
        step, progress = _step(atoms, curvature, errors, gains, energies, level, rules.max_step)
        places = atoms.moved(step.mT)
        # The derivatives stand in for the move, so the atoms need not be built again.
        slopes = (gains[:, :, None] * step[:, None, :, :, None]).flatten(2, 3)
        if turns := observation.grid.array.turns:
            errors = errors - matmul(curvature, slopes)
            splits = side_lobes.splits(atoms, alive, step, errors, curvature, turns)
        gains = torch.cat([gains - matmul(mixing, slopes), slopes], 2)
    # The misfit is |y|^2 + Re g^H (G g - 2 rhs).
    change = (gains.conj() * matmul(gram, gains).sub_(rhs, alpha=2)).real.sum((1, 2, 3))
    gains = gains if gram.is_complex() else from_planes(gains)
    spatial = atoms.spatial(by_snapshot(gains, observation.grid.snapshots))
    model = PilotModel(spatial.mT, atoms.carriers())
    return JointFit(Terms(places, energies), earned, alive, progress, change, model, splits)

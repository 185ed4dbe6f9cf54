"""The filter for plane waves, each widened into a narrow cluster by its derivatives."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit.atoms import Atoms
from mtcpd_torch.pursuit.detection import Detector, Terms
from mtcpd_torch.pursuit.filtered import Filtered, from_atoms
from mtcpd_torch.pursuit.recipe import Recipe
from mtcpd_torch.pursuit.wiener import Posterior, Wiener
from mtcpd_torch.result import Paths


def _prior(detector: Detector, threshold: Tensor, kinds: int, shrink: bool) -> Tensor:
    """The variance `[B, J, R]` of each unit atom's gains, in noise variances.

    A term keeps the share `P(real) * (1 - noise / energy)` of its least-squares gain.
    """
    strength, ports = detector.strength, detector.observation.ports
    removed = ports / (ports + tuned.UNSHRUNK * strength)
    if shrink:
        doubt = torch.sigmoid(tuned.DOUBT / detector.slope * (threshold - strength))
        noise = ((tuned.FITTED_NOISE + max(ports, 2)) / strength).clamp_max(1)
        removed = doubt + (1 - doubt) * noise
    main = (1 - removed) / removed.clamp_min(torch.finfo(strength.dtype).eps)
    derivative = 1 / (ports / (tuned.SPREAD_SHARE * strength) + 1 / tuned.SPREAD_MOST)
    return torch.stack([main] + [derivative] * (kinds - 1), 1).clamp_min(1e-4)


def _paths(terms: Terms, atoms: Atoms, posterior: Posterior, observation: Observation) -> Paths:
    """The terms at the first wanted time, with phase 0 at the first antenna and subcarrier."""
    grid, valid, start = observation.grid, terms.energy > 0, observation.start[:, None]
    first = atoms.arrays[:, 0, :, :1] * atoms.tones[:, : atoms.rank, :1]
    earliest = start - (1 - 1 / grid.folds) / 4  # a term may have slid just out of the window
    return Paths(
        spatial_frequency=((terms.places[..., :2] + 0.5) % 1 - 0.5) * valid[..., None],
        delay=((terms.places[..., 2] - earliest) % 1 + earliest) * valid,
        gains=posterior.wanted.detach()[:, 0, : atoms.rank] * first,
        valid=valid,
        doppler=posterior.doppler.double() * valid,
    )


def _missed(detector: Detector, threshold: Tensor, norms: Tensor, recipe: Recipe) -> Tensor:
    """The energy `[B]` of the paths too weak to find, from that of the terms near the threshold."""
    strength = detector.strength
    marginal = threshold - detector.offset
    marginal = (
        marginal * (marginal / (strength - detector.offset).maximum(marginal)) * (strength > 0)
    )
    share = tuned.MISSED if recipe.spread else tuned.MISSED_WITHOUT_SPREAD
    return (share * marginal / norms).sum(1) + detector.base - detector.offset


def _lost_aperture(observation: Observation) -> Tensor | float:
    """The geometric mean `[B, 1, 1, 1]` of the noise over the array's directions.

    Paths hide in the noisy directions, and those near them are placed wrongly. The posterior
    of the terms that were found knows nothing of either.
    """
    if observation.pooled is None:
        return 1.0
    logarithm = torch.linalg.slogdet(observation.pooled).logabsdet / observation.grid.antennas
    return (-logarithm).exp().clamp(1, tuned.MOST_LOST).view(-1, 1, 1, 1)


def _whole_error(
    x: Filtered, frequencies: Tensor, missed: Tensor, wide: Tensor, observation: Observation
) -> Tensor:
    """`x.error` with the noise that `frequencies[B]` parameters take in, and the power `missed[B]`.

    Away from the pilots both grow as the gains' error does. They grow faster where the clusters
    are `wide[B]`, the share of their derivatives in use.
    """
    grid, shape = observation.grid, (-1, 1, 1, 1)
    error = x.error * (1 + frequencies / x.known.clamp_min(1)).view(shape)
    missed = missed.view(shape) / len(grid.shifts)
    growth = (error + missed) / (grid.pick(error).mean((1, 2, 3), keepdim=True) + missed)
    beyond = growth.pow(tuned.OUTGROWTH * wide.view(shape)).clamp(1, tuned.MOST_OUTGROWTH)
    return (error + missed * growth) * beyond * _lost_aperture(observation)


def filter_clusters(
    observation: Observation, terms: Terms, level: Tensor, recipe: Recipe, structure: str
) -> Filtered:
    """The estimate from `terms`, in noise of `level[B]`."""
    grid, detector = observation.grid, Detector(terms, level, observation, recipe.prior)
    atoms = Atoms(terms.places, terms.energy > 0, observation, derivatives=recipe.spread)
    wiener, threshold = Wiener(atoms, observation, level), detector.own_thresholds()
    variance = _prior(detector, threshold, atoms.kinds, recipe.shrink)
    present = detector.strength > 0
    norms = torch.where(present, wiener.norms[:, : atoms.rank], 1)
    variance = variance / norms[:, None]
    if atoms.modes:  # one evidence update, so that exact plane waves pay little for derivatives
        evidence, known = (x.view_as(variance) for x in wiener.evidence(variance.flatten(1)))
        pooled = (evidence.sum(2, True) + tuned.POOLED_PRIOR) / (known.sum(2, True) + 1)
        update = (evidence + tuned.POOLING * pooled.square()) / (known + tuned.POOLING)
        variance[:, 1:] *= update[:, 1:]
    posterior = wiener.posterior(variance.flatten(1))
    if observation.weights is not None or not (grid.regular and grid.span >= grid.subcarriers):
        # Where little was observed, the error is that of terms whose frequencies are in doubt too.
        loose = variance.clone()
        loose[:, 1:] = loose[:, 1:].maximum(tuned.LOOSE * variance[:, :1])
        posterior = wiener.loosened(posterior, loose.flatten(1))
    result = from_atoms(atoms, posterior, observation, level, structure)

    frequencies = present.sum(1) * sum(spread > 0 for spread in grid.spreads) / 2
    missed = _missed(detector, threshold, norms, recipe) * level / observation.entries
    per_term = result.known / (observation.ports * present.sum(1).clamp_min(1))
    wide = (per_term - 1).clamp_min(0) / max(len(atoms.modes), 1)
    error = _whole_error(result, frequencies, missed, wide, observation)
    result = replace(result, error=error, known=result.known + frequencies, rank=present.sum(1))
    if structure == "steering":
        result = replace(result, paths=_paths(terms, atoms, posterior, observation))
    return result

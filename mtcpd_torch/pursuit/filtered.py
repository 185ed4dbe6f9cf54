"""An estimate under one explanation, and the blend of two."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit.atoms import Atoms
from mtcpd_torch.pursuit.wiener import Posterior
from mtcpd_torch.result import Paths, map_tensors, padded_cat

STRUCTURES = ("steering", "free", "diffuse")


@dataclass(frozen=True, eq=False)
class Filtered:
    """S counts the streams, A the wanted times and T the observed ones."""

    channel: Tensor  # [B, S, A, N, M, K]
    fitted: Tensor  # [B, T, N, M, observed]: what it makes of the data
    error: Tensor  # [B, S, A, K]: the variance per entry
    profile: Tensor  # [B, N, M]: how that varies over the antennas, with mean 1
    known: Tensor  # [B]: the degrees of freedom that it takes from the data
    shares: Tensor  # [B, 3]: the energy in each of STRUCTURES
    rank: Tensor  # [B]
    paths: Paths

    def select(self, rows: Tensor) -> Filtered:
        """Some of the samples."""
        return map_tensors(lambda x: x[rows], self)


def no_paths(observation: Observation) -> Paths:
    batch, _, ports, _, _ = observation.y.shape
    nothing = observation.start.new_zeros(batch, 0)
    gains = observation.y.new_zeros(batch, 0, ports)
    return Paths(nothing[..., None].expand(-1, -1, 2), nothing, gains, nothing > 0, nothing)


def from_atoms(
    atoms: Atoms, posterior: Posterior, observation: Observation, level: Tensor, structure: str
) -> Filtered:
    """The channel that atoms make, with the posterior variance as its error."""
    grid, (batch, _, ports, antennas, _) = observation.grid, observation.y.shape
    streams, nearest = len(grid.shifts), grid.nearest[0]
    masks: list[Tensor | None] = [None]
    if streams > 1:
        owner = grid.stream_of(atoms.places[..., 2], observation.start).repeat(1, atoms.kinds)
        masks = [owner == stream for stream in range(streams)]

    channels, errors = [], []
    for mask in masks:
        gains, root, growth = posterior.wanted, posterior.root, posterior.growth
        if mask is not None:
            gains = gains * mask[:, None, :, None]
            root = root * mask[:, None, None]
            growth = None if growth is None else growth * mask[:, None]
        channels.append(atoms.synthesise(gains, everywhere=True))
        if observation.weights is None and grid.complete and mask is None and growth is None:
            error = (posterior.known / (observation.ports * grid.count)).view(-1, 1, 1)
        else:
            error = torch.stack([atoms.variance(matmul(r.mH, r)) for r in root.unbind(1)], 1)
        error = error[:, nearest if error.shape[1] > 1 else 0 * nearest]
        error = error if growth is None else error + atoms.own_variance(growth)
        errors.append(error.expand(-1, -1, grid.subcarriers))

    channel = channels[0][:, None]
    if streams > 1:
        channel = torch.stack(channels, 1) * grid.codes(channel.dtype).conj()[:, None, None, None]
    same = grid.at is None and streams == 1
    fitted = grid.pick(channel[:, 0]) if same else atoms.synthesise(posterior.gains)
    doubts = energy(posterior.root.mT).mean(1)
    profile = (doubts[..., None] * power(atoms.arrays.flatten(1, 2))).sum(1) + 1e-30
    shares = level.new_zeros(batch, len(STRUCTURES))
    shares[:, STRUCTURES.index(structure)] = energy(fitted.detach(), 4)
    return Filtered(
        channel=channel,
        fitted=fitted,
        error=torch.stack(errors, 1) * (level / antennas).view(-1, 1, 1, 1),
        profile=(profile / profile.mean(1, keepdim=True))[:, None].expand(-1, ports, -1),
        known=posterior.known,
        shares=shares,
        rank=torch.zeros_like(level, dtype=torch.int64),
        paths=no_paths(observation),
    )


def blend(
    first: Filtered, second: Filtered, observation: Observation, level: Tensor, bias: float = 1.0
) -> Filtered:
    """The mixture `(1 - a) first + a second` of least estimated error.

    By Stein's estimate, that error is `|y - fitted|^2 + 2 known`. Half of the second term is
    replaced by the claimed error, which also counts what a search overfits and what is filled in.
    The share a is then multiplied by `bias`.
    """

    def penalty(x: Filtered) -> Tensor:
        return x.known + x.error.mean(3).sum(1).amin(1) * observation.entries / level

    change = second.fitted - first.fitted
    distance = observation.inner(change, change) / level
    pull = observation.inner(observation.y - first.fitted, change) / level
    share = (
        bias * (pull - (penalty(second) - penalty(first)) / 2) / distance.clamp_min(1e-6)
    ).clamp(0, 1)

    def mix(a: Tensor, b: Tensor) -> Tensor:
        return a + share.view(-1, *[1] * (a.ndim - 1)) * (b - a)

    names = ("channel", "fitted", "error", "profile", "known", "shares")
    parts = (mix(getattr(first, name), getattr(second, name)) for name in names)
    channel, fitted, error, profile, known, shares = parts
    mixed = Filtered(channel, fitted, error, profile, known, shares, first.rank, first.paths)
    if not second.rank.any():  # it has no terms to put in the place of the first's
        return mixed
    rows = torch.arange(len(share), device=share.device) + len(share) * (
        (share > 0.5) & (second.rank > 0)
    )
    paths = map_tensors(lambda a, b: padded_cat(a, b)[rows], first.paths, second.paths)
    return replace(mixed, rank=torch.cat([first.rank, second.rank])[rows], paths=paths)

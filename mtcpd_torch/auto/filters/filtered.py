"""An estimate under one explanation."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.filters.wiener import Posterior
from mtcpd_torch.auto.model.atoms import Atoms
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.numerics.algebra import constant
from mtcpd_torch.numerics.batching import is_tracked
from mtcpd_torch.numerics.rows import Rows
from mtcpd_torch.result import Paths

STRUCTURES = ("steering", "free", "diffuse")


class Filtered(NamedTuple):
    """S counts the streams, A the wanted times and T the observed ones."""

    channel: Tensor  # [B, S, A, N, M, K]
    fitted: Tensor  # [B, T, N, M, P]: what it makes of the data
    misfit: Tensor  # [B, T, P]: the weighted energy of what it leaves of each pilot
    variance: Tensor  # [B, S, A, K]: of the error per entry, if the explanation is right
    profile: Tensor  # [B, N, M]: how that varies over the antennas, with mean 1
    freedom: Tensor  # [B]: the degrees of freedom that it takes from the data
    shares: Tensor  # [B, 3]: the energy in each of STRUCTURES
    rank: Tensor  # [B]
    paths: Paths | None = None

    def against(self, observation: Observation) -> Filtered:
        """The same, with the misfit that its `fitted` has there."""
        return self._replace(misfit=observation.misfit(self.fitted))


def overwritten(whole: Filtered, rows: Rows, part: Filtered) -> Filtered:
    """`rows.put(whole, part)`, which may write into the channel of `whole`, as that is large."""
    if rows.whole or is_tracked(whole.channel):
        return rows.put(whole, part)
    rest = rows.put(*(x._replace(channel=x.channel[:, :0]) for x in (whole, part)))
    return rest._replace(channel=rows.write(whole.channel, part.channel))


def has_flat_error(observation: Observation) -> bool:
    """Whether the error is about the same on all subcarriers, and follows from the freedom."""
    grid = observation.grid
    return observation.symmetric and grid.complete and grid.streams == grid.snapshots == 1


def _error(
    atoms: Atoms, posterior: Posterior, observation: Observation, mask: Tensor | None
) -> Tensor:
    """The posterior variance `[B, A, K]` over all antennas, of the atoms `mask[B, n]` or of all."""
    grid, root, growth = observation.grid, posterior.root, posterior.growth
    shape = (-1, len(grid.layout.wanted), grid.subcarriers)
    if has_flat_error(observation):
        return (posterior.freedom / (observation.ports * grid.size)).view(-1, 1, 1).expand(shape)
    if mask is not None:
        root = root * mask[:, None, None]
        growth = None if growth is None else growth * mask[:, None]
    error = torch.stack([atoms.variance(r) for r in root.unbind(1)], 1)
    error = error[:, grid.nearest[0]] if error.shape[1] > 1 else error
    return error.expand(shape) if growth is None else error + atoms.own_variance(growth)


def shares_of(energy: Tensor, structure: str) -> Tensor:
    """`Filtered.shares` for an `energy[B]` that is all of one structure."""
    own = tuple(float(name == structure) for name in STRUCTURES)
    return energy[:, None] * constant(own, energy.dtype, energy.device)


def from_atoms(
    atoms: Atoms,
    posterior: Posterior,
    observation: Observation,
    level: Tensor,
    structure: str,
    chances: Tensor | None = None,
) -> Filtered:
    """The channel that atoms make, with the posterior variance as its error.

    Each belongs to the stream with the highest of its `chances[B, R, S]`, or else to its window's.
    """
    grid, (ports, antennas) = observation.grid, observation.y.shape[2:4]
    if grid.streams == 1:
        channel = atoms.synthesise(posterior.wanted, everywhere=True)[:, None]
        error = _error(atoms, posterior, observation, None)[:, None]
    else:
        nearest = grid.stream_of(atoms.places[..., 2], observation.start)
        owner = (nearest if chances is None else chances.argmax(2)).repeat(1, atoms.kinds)
        masks = [owner == stream for stream in range(grid.streams)]
        channels = [atoms.synthesise(posterior.wanted * m[:, None, :, None], True) for m in masks]
        channel = torch.stack(channels, 1) * grid.codes.conj()[:, None, None, None]
        error = torch.stack([_error(atoms, posterior, observation, mask) for mask in masks], 1)
    same = grid.layout.at is None and grid.streams == 1
    fitted = grid.pick(channel[:, 0]) if same else atoms.synthesise(posterior.gains)
    by_kind = posterior.own.unflatten(2, (atoms.kinds, -1)) * atoms.present[:, None, None]
    profile = (by_kind.sum((1, 3))[..., None] * atoms.array_powers).sum(1, keepdim=True) + 1e-30
    return Filtered(
        channel=channel,
        fitted=fitted,
        misfit=observation.misfit(fitted),
        variance=error * (level / antennas).view(-1, 1, 1, 1),
        profile=(profile / profile.mean(2, keepdim=True)).expand(-1, ports, -1),
        freedom=posterior.freedom,
        shares=shares_of(observation.kept(fitted), structure),
        rank=torch.zeros_like(level, dtype=torch.int64),
    )

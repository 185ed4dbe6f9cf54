"""What a path looks like on each kind of array. The search and the filters know only this."""

from __future__ import annotations

import math
from dataclasses import replace
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.auto.model import aperture_tables, tables
from mtcpd_torch.auto.model.aperture import GROUP
from mtcpd_torch.auto.model.aperture_atoms import ApertureAtoms
from mtcpd_torch.auto.model.atoms import Atoms
from mtcpd_torch.auto.model.codebook import Codebook
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.panel import Beams
from mtcpd_torch.auto.model.squint import aperture_of, squints
from mtcpd_torch.auto.recipe import LOBES
from mtcpd_torch.numerics.algebra import kron, phasors
from mtcpd_torch.numerics.small import Numbers, bookkeeping
from mtcpd_torch.result import Paths


@bookkeeping
def _path_figures(
    xp: Any, places: Numbers, energy: Numbers, gains: Numbers, doppler: Numbers, *figures: Numbers
) -> tuple[Numbers, ...]:
    start, corner, count, antennas, folds = figures
    valid, earliest = energy > 0, start[:, None] - (1 - 1 / folds) / 4  # a term may slide outside
    frequencies = (places[..., :2] - places[..., :2].round()) * valid[..., None]
    delay = ((places[..., 2] - earliest) % 1 + earliest) * valid
    turns = xp.exp(1j * (places * corner[:, None]).sum(2))
    first = turns * valid / (antennas * count[:, None]) ** 0.5
    return frequencies, delay, gains * first[..., None], valid, doppler * valid


class Response:
    """That of a uniform panel. Free vectors are the ports of a panel with one antenna."""

    atoms = Atoms
    has_side_lobes = False  # whether they may be high enough to pass for paths
    filters_compiled = True  # whether the compiled core has the whole filter for clusters

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def core(self, observation: Observation) -> ModuleType | None:
        """The compiled core, if it is wanted and can do the work."""
        return kernels.compiled_core(observation.backend)

    def beam_tables(self, observation: Observation, fixed: bool) -> tuple[Any, Any]:
        """The `beams` as that core reads them: DFT grids, or a codebook."""
        return tables.beam_factors(self._grid.panel), None

    def beams(self, shift: tuple[int, ...] = (0, 0)) -> Beams | Codebook:
        """Those of the coarse search, moved by `shift` half bins if they are a DFT grid."""
        return self._grid.panel.beams(shift)

    def for_beams(self, x: Tensor) -> Tensor:
        """The rows `[B, T, N, :, P]` that the beams are formed of, for data like `x`."""
        return x

    def mean_heights(self, bins: Tensor, heights: Tensor, observation: Observation) -> Tensor:
        """Their mean `[B, L]` over the beams of a DFT, given the `bins` of `for_beams`."""
        return heights.mean(1)

    def rivals(self, heights: Tensor) -> Tensor:
        """What each of the `heights[B, beams, n]` must reach to be a peak among the beams."""
        return heights.index_select(1, self._grid.panel.neighbours).unflatten(1, (5, -1)).amax(1)

    def paths(
        self, places: Tensor, energy: Tensor, gains: Tensor, doppler: Any, start: Tensor
    ) -> Paths:
        """Terms with their `gains[B, R, N]`, at phase 0 on the first antenna and subcarrier."""
        grid = self._grid
        figures = (start, grid.corner, grid.count, grid.antennas, grid.folds)
        x = Paths(*_path_figures(places, energy, gains, doppler, *figures))
        return replace(x, gains=x.gains.to(grid.dtype))


class ApertureResponse(Response):
    """That of antennas at any positions."""

    atoms = ApertureAtoms
    has_side_lobes = True
    filters_compiled = False

    def core(self, observation: Observation) -> ModuleType | None:
        """With squint, it needs noise that no antennas share."""
        shared = observation.precision is not None and observation.diagonal is None
        return None if shared and squints(self._grid) else super().core(observation)

    def beam_tables(self, observation: Observation, fixed: bool) -> tuple[Any, Any]:
        return None, aperture_tables.codebooks(observation, fixed)

    def beams(self, shift: tuple[int, ...] = (0, 0)) -> Codebook:
        return self._grid.codebook

    def for_beams(self, x: Tensor) -> Tensor:
        """With squint, the antennas repeat for each `Codebook.basis`."""
        if len(basis := self.beams().widest.basis) == 1:
            return x
        basis = self._grid.pick(basis[None])[:, None, None, :, None]
        return (x[:, :, :, None] * basis).flatten(3, 4)

    def mean_heights(self, bins: Tensor, heights: Tensor, observation: Observation) -> Tensor:
        """A codebook does not weigh all vectors alike, and a combiner may skip some antennas."""
        grid = self._grid
        antennas = torch.eye(grid.antennas, dtype=grid.dtype, device=grid.device)
        own = bins.narrow(3, self.beams().widest.reach * grid.antennas, grid.antennas)
        weights = observation.norms(antennas).mean(1)[..., None]
        return (observation.heights(own, antennas) * weights).mean(1) / weights.mean(1)

    def rivals(self, heights: Tensor) -> Tensor:
        """`side_lobes` compares the beams that are left."""
        return LOBES.lower * heights.amax(1, keepdim=True)

    def paths(
        self, places: Tensor, energy: Tensor, gains: Tensor, doppler: Any, start: Tensor
    ) -> Paths:
        """Phases count from the caller's origin, which the wave reaches `further` later."""
        grid, aperture = self._grid, aperture_of(self._grid)
        delays = places[..., :3] * places.new_tensor([0, 0, 1])
        x = super().paths(delays, energy, gains, doppler, start)
        direction, distance, further = aperture.from_origin(places)
        lowest = 1 - aperture.squint * (grid.subcarriers // 2)
        gains = x.gains * phasors(-math.pi * lowest * further, grid.dtype)[..., None]
        groups = torch.arange(aperture.groups, device=grid.device)
        direction = direction * x.valid[..., None]
        return replace(
            x,
            spatial_frequency=direction[..., 1:] / 2,
            delay=x.delay + aperture.squint * further / 2 * x.valid,
            gains=kron(gains, (places[..., GROUP, None] == groups) * aperture.groups**0.5),
            direction=direction,
            distance=distance.masked_fill(~x.valid, 0),
        )


def response_of(grid: Grid) -> Response:
    return (Response if grid.aperture is None else ApertureResponse)(grid)


def atoms_at(places: Tensor, present: Tensor, observation: Observation, derivatives: bool) -> Atoms:
    """`Atoms` on the observation's array and back end."""
    response = response_of(observation.grid)
    return response.atoms(places, present, observation, derivatives, response.core(observation))

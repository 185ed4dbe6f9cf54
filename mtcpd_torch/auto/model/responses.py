"""The choice of `Atoms` for an array and a back end."""

from __future__ import annotations

from types import ModuleType

from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.auto.model.aperture_atoms import ApertureAtoms, band_of
from mtcpd_torch.auto.model.atoms import Atoms, CompiledAtoms
from mtcpd_torch.auto.model.observation import Observation

_MOST_NODES = 16
"""With more nodes for the squint, PyTorch's search is as quick and needs less memory."""


def panel_core(observation: Observation) -> ModuleType | None:
    """The compiled core, if it is wanted and the array is a uniform panel."""
    grid = observation.grid
    if grid.aperture is not None:
        return None
    return kernels.compiled_core(observation.backend, grid.device, grid.dtype)


def search_core(observation: Observation) -> ModuleType | None:
    """The compiled core, if it is wanted and the array has no more than a mild squint."""
    grid = observation.grid
    if grid.aperture is not None and len(band_of(grid).ratios) > _MOST_NODES:
        return None
    return kernels.compiled_core(observation.backend, grid.device, grid.dtype)


def torch_atoms(
    places: Tensor, present: Tensor | None, observation: Observation, derivatives: bool
) -> Atoms:
    kind = Atoms if observation.grid.aperture is None else ApertureAtoms
    return kind(places, present, observation, derivatives)


def atoms_at(places: Tensor, present: Tensor, observation: Observation, derivatives: bool) -> Atoms:
    """`Atoms` on the observation's back end."""
    core, given = panel_core(observation), (places, present, observation, derivatives)
    return torch_atoms(*given) if core is None else CompiledAtoms(core, *given)

"""The choice of `Atoms` for an array and a back end."""

from __future__ import annotations

from types import ModuleType

from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.auto.model.aperture_atoms import ApertureAtoms, squints
from mtcpd_torch.auto.model.aperture_tables import CompiledApertureAtoms
from mtcpd_torch.auto.model.atoms import Atoms, CompiledAtoms
from mtcpd_torch.auto.model.observation import Observation


def core_of(observation: Observation) -> ModuleType | None:
    """The compiled core, if it is wanted. With squint, it needs noise that no antennas share."""
    grid = observation.grid
    if squints(grid) and observation.precision is not None and observation.diagonal is None:
        return None
    return kernels.compiled_core(observation.backend)


def torch_atoms(
    places: Tensor, present: Tensor | None, observation: Observation, derivatives: bool
) -> Atoms:
    kind = Atoms if observation.grid.aperture is None else ApertureAtoms
    return kind(places, present, observation, derivatives)


def atoms_at(places: Tensor, present: Tensor, observation: Observation, derivatives: bool) -> Atoms:
    """`Atoms` on the observation's back end."""
    core = core_of(observation)
    given = (places, present, observation, derivatives)
    if core is None:
        return torch_atoms(*given)
    kind = CompiledAtoms if observation.grid.aperture is None else CompiledApertureAtoms
    return kind(core, *given)

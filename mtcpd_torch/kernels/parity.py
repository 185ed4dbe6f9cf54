"""A small comparison of a back end with the reference, to run before trusting it on a device."""

from __future__ import annotations

import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import Kernel, Waves
from mtcpd_torch.numerics.algebra import kron, steering
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.paper.tensorization import resolve_modes

_SHAPE = (2, 4, 32)
_TOLERANCE = 1e-3


def _outputs(kernel: Kernel, device: torch.device) -> dict[str, Tensor]:
    """What each step makes of two off-grid plane waves."""
    grid = Grid(1, _SHAPE[:2], _SHAPE[2], torch.arange(_SHAPE[2], device=device))
    truth = torch.tensor([[[0.1, 0.3, -0.21], [-0.3, -0.15, 0.06]]], device=device).double()
    tones = steering(truth[..., 2], grid.positions[2], torch.complex64)
    terms = kron(grid.array_response(truth, torch.complex64), tones)
    x = (terms[:, 0] + 0.5 * terms[:, 1]).view(1, *_SHAPE)

    outputs = {}
    for name in ("prime", "none"):
        weights, array, frequency, _ = kernel.extract(x, resolve_modes(name, _SHAPE), 2, 20, 1e-6)
        outputs[f"the {name!r} decomposition"] = weights[..., None] * kron(array, frequency)
    free = torch.tensor([[False, True]], device=device)
    waves = Waves(truth + 0.005, x.new_zeros(1, 2, grid.antennas), free)
    sweeps, floor = torch.full((1, 2), 2, device=device), torch.zeros_like(truth[..., 0])
    kernel.refit(x.flatten(1, 2), waves, grid, sweeps, floor)
    return outputs | {"the steering fit": waves.spatial, "the steering residual": x}


def disagreement(kernel: Kernel, reference: Kernel, device: torch.device) -> str | None:
    """Where `kernel` departs from `reference` on `device`, or None if it does not."""
    expected = _outputs(reference, device)
    for name, value in _outputs(kernel, device).items():
        error = float(torch.dist(value, expected[name]))
        if not error < _TOLERANCE:
            return f"{name} differs from the PyTorch kernel's by {error:.1e}"
    return None

"""A small comparison of a back end with the reference, to run before trusting it on a device."""

from __future__ import annotations

import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import Kernel
from mtcpd_torch.numerics.algebra import kron, steering
from mtcpd_torch.paper.tensorization import resolve_modes

_SHAPE = (3, 4, 150)
_TOLERANCE = 1e-3


def _outputs(kernel: Kernel, device: torch.device) -> dict[str, Tensor]:
    """What each tensorization makes of two off-grid plane waves."""
    truth = torch.tensor([[0.1, -0.3], [0.3, -0.15], [-0.21, 0.06]], device=device).double()
    x, y, k = (
        steering(frequencies, torch.arange(size, device=device), torch.complex64)
        for frequencies, size in zip(truth, _SHAPE, strict=True)
    )
    terms = kron(kron(x, y), k)
    slices = (terms[0] + 0.5 * terms[1]).view(1, *_SHAPE)
    outputs = {}
    for name in ("prime", "none"):
        weights, array, frequency, _ = kernel.extract(
            slices, resolve_modes(name, _SHAPE), 2, 20, 1e-6
        )
        outputs[f"the {name!r} decomposition"] = weights[..., None] * kron(array, frequency)
    return outputs


def disagreement(kernel: Kernel, reference: Kernel, device: torch.device) -> str | None:
    """Where `kernel` departs from `reference` on `device`, or None if it does not."""
    expected = _outputs(reference, device)
    for name, value in _outputs(kernel, device).items():
        error = float(torch.dist(value, expected[name]))
        if not error < _TOLERANCE:
            return f"{name} differs from the PyTorch kernel's by {error:.1e}"
    return None

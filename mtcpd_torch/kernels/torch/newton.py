"""The steering fit, in PyTorch: alternating Newton steps on each mode's frequency."""

from __future__ import annotations

import math

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.kernels.interface import MAX_STEP, NEGLIGIBLE, Waves
from mtcpd_torch.numerics.algebra import energy, kron, power, steering
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.grid import Grid


def _newton(target: Tensor, frequency: Tensor, positions: Tensor, spread: float) -> Tensor:
    """Move `frequency[B]` one Newton step up the log periodogram of `target[B, N, size]`."""
    if spread == 0:
        return frequency
    turned = target * steering(-frequency, positions, target.dtype).unsqueeze(1)
    offset = (positions / math.sqrt(spread)).to(target.dtype.to_real())
    c0, c1, c2 = ((turned * offset**order).sum(-1).to(torch.complex128) for order in range(3))
    height = power(c0).sum(1).clamp_min(NEGLIGIBLE**2)
    slope = 2 * (c0.conj() * c1).imag.sum(1) / height
    bend = 2 * ((c0.conj() * c2).real - power(c1)).sum(1) / height + slope.square()
    # A lone path bends by 2. Where the peak is flatter than half of that, the step is damped.
    step = (slope / bend.clamp_min(1)).clamp(-MAX_STEP, MAX_STEP)
    return frequency + step / (2 * math.pi * math.sqrt(spread))


def _steer(target: Tensor, u: Tensor, v: Tensor, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """Fit one direction `u[B]`, `v[B]` and a gain per port to `target[B, N * X * Y]`."""
    (x, y, _), dtype = grid.positions, target.dtype
    panel = rearrange(target, "b (n x y) -> b n x y", x=len(x), y=len(y))
    u = _newton((panel * steering(-v, y, dtype)[:, None, None]).sum(3), u, x, grid.spreads[0])
    along_x = steering(u, x, dtype)
    columns = (panel * along_x.conj()[:, None, :, None]).sum(2)
    v = _newton(columns, v, y, grid.spreads[1])
    along_y = steering(v, y, dtype)
    gains = (columns * along_y.conj()[:, None]).sum(2)
    return kron(gains, kron(along_x, along_y)), u, v


def _overlap(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).sum(-1, keepdim=True)


def refit(residual: Tensor, waves: Waves, grid: Grid, sweeps: Tensor, floor: Tensor) -> None:
    """See `Kernel.refit`."""
    positions, dtype = grid.positions[2], residual.dtype
    for r, most in enumerate(sweeps.amax(0).tolist()):
        if most == 0:
            continue
        frequencies, free = waves.frequencies[:, r], waves.free[:, r, None]
        spatial = old_spatial = waves.spatial[:, r]
        tone = old_tone = steering(frequencies[:, 2], positions, dtype)
        for sweep in range(most):
            u, v, w = frequencies.unbind(1)
            target = matmul(tone.conj_physical()[:, None], residual.mT)[:, 0]
            target += _overlap(tone, old_tone) * old_spatial
            steered, u, v = _steer(target, u, v, grid)
            shape = torch.where(free, target, steered)
            shape *= energy(shape).clamp_min(NEGLIGIBLE).rsqrt()[:, None]

            target = matmul(shape.conj_physical()[:, None], residual)[:, 0]
            target += _overlap(shape, old_spatial) * old_tone
            w = _newton(target[:, None], w, positions, grid.spreads[2])

            running = sweeps[:, r, None] > sweep
            moving = torch.cat([(running & ~free).expand(-1, 2), running], 1)
            frequencies.copy_(torch.where(moving, torch.stack([u, v, w], 1), frequencies))
            tone = steering(frequencies[:, 2], positions, dtype)
            spatial = torch.where(running, shape * _overlap(tone, target), spatial)

        spatial = spatial * ((energy(spatial) > floor[:, r]) | (sweeps[:, r] == 0))[:, None]
        residual.addcmul_(old_spatial[..., None], old_tone[:, None])
        residual.addcmul_(spatial[..., None], tone[:, None], value=-1)
        waves.spatial[:, r] = spatial

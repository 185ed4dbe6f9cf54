"""Rank-1 ALS with deflation, in PyTorch.

Sweep counts vary tenfold, so slices do not wait for each other: whenever the host looks, those
that have converged start their next component, and those with none left leave the batch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.kernels.interface import NEGLIGIBLE, Components
from mtcpd_torch.numerics.algebra import energy, kron, steering, summed_power
from mtcpd_torch.numerics.batching import drop_rows, in_pieces
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.paper.tensorization import Modes

SWEEPS_PER_LOOK = 4
"""Sweeps between two host synchronisations. A result is frozen at the sweep that converged."""


def _largest_bin(x: Tensor) -> Tensor:
    spectrum = summed_power(torch.fft.fft2(torch.fft.fft(x), dim=(1, 2))[:, None]).flatten(1, 2)
    tap = spectrum.amax(1).argmax(1, keepdim=True)
    beam = spectrum.gather(2, tap[:, None].expand(-1, spectrum.shape[1], 1)).argmax(1)
    return torch.cat([beam, tap], 1)


def dft_start(x: Tensor) -> tuple[Tensor, Tensor]:
    """The unit vectors `[B, X * Y]` and `[B, K]` of the largest DFT bin of `x[B, X, Y, K]`."""
    beam, tap = in_pieces(_largest_bin, x).unbind(1)
    along_x, along_y, along_k = (
        steering(index.double() / size, torch.arange(size, device=x.device), x.dtype)
        for index, size in zip(
            (beam // x.shape[2], beam % x.shape[2], tap), x.shape[1:], strict=True
        )
    )
    return kron(along_x, along_y), along_k


def slice_energy(x: Tensor) -> Tensor:
    """The float64 energy `[B]` of `x[B, X, Y, K]`, summed in two stages to keep its digits."""
    return energy(x).flatten(1).sum(1, dtype=torch.float64)


def _tails(start: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """For each virtual mode, the conjugate Kronecker product `[B, 1, n]` of it and all later ones.

    For a steering vector these are its first entries, up to a scale that every update removes.
    """
    conjugate = start.conj_physical().unsqueeze(1)
    return [conjugate[..., : math.prod(sizes[i:])].clone() for i in range(len(sizes))]


def _project(target: Tensor, tails: list[Tensor]) -> tuple[list[Tensor], Tensor]:
    """Update each virtual factor of one side in turn, towards `target[B, 1, n]`.

    Returns the new tails and the weight `[B, 1, 1]`.
    """
    factors = []
    for tail in tails[1:]:
        rows = target.view(len(target), -1, tail.shape[-1])
        factors.append(_unit_conjugate(matmul(tail, rows.mT))[0])
        target = matmul(factors[-1], rows)
    last, weight = _unit_conjugate(target)
    tails = [last]
    for factor in reversed(factors):
        tails.append((factor.mT * tails[-1]).view(len(last), 1, -1))
    return tails[::-1], weight


def _unit_conjugate(vector: Tensor) -> tuple[Tensor, Tensor]:
    planes = torch.view_as_real(vector)
    norm = torch.linalg.vector_norm(planes, dim=(2, 3), keepdim=True)
    return torch.view_as_complex(planes / norm).conj_physical_(), norm


@dataclass
class _Fit:
    """The component that each slice of the batch is fitting."""

    array_tails: list[Tensor]
    frequency_tails: list[Tensor]
    energy: Tensor  # [B], float64: of the residual
    error: Tensor  # [B], float64: the relative residual after the last sweep
    running: Tensor  # [B], bool
    result: list[Tensor]  # as in `Components`, without R, and with conjugate factors

    @classmethod
    def start(cls, residual: Tensor, modes: Modes) -> _Fit:
        array, frequency = dft_start(residual)
        total = slice_energy(residual)
        return cls(
            _tails(array, modes[0] + modes[1]),
            _tails(frequency, modes[2]),
            total,
            torch.full_like(total, math.inf),
            total > NEGLIGIBLE,
            [part[:, 0] for part in Components.blank(residual, 1)],
        )

    def tensors(self) -> list[Tensor]:
        values = (getattr(self, field.name) for field in fields(self))
        return [t for value in values for t in (value if isinstance(value, list) else [value])]

    def select(self, rows: Tensor) -> _Fit:
        values = (getattr(self, field.name) for field in fields(self))
        parts: list[Any] = [
            [t[rows] for t in v] if isinstance(v, list) else v[rows] for v in values
        ]
        return _Fit(*parts)

    def sweep(self, matrix: Tensor, max_iter: int, tol: float) -> None:
        """One sweep over `matrix[B, X * Y, K]`: two passes, and no host synchronisation."""
        target = matmul(self.frequency_tails[0], matrix.mT)
        self.array_tails, _ = _project(target, self.array_tails)
        target = matmul(self.array_tails[0], matrix)
        self.frequency_tails, norm = _project(target, self.frequency_tails)

        weight, array, frequency, sweeps = self.result
        norm, running = norm.view(-1), self.running.unsqueeze(1)
        torch.where(self.running, norm, weight, out=weight)
        torch.where(running, self.array_tails[0].squeeze(1), array, out=array)
        torch.where(running, self.frequency_tails[0].squeeze(1), frequency, out=frequency)
        sweeps += self.running
        error = (1 - norm.double().square() / self.energy).clamp_min_(0).sqrt_()
        self.running &= (self.error - error >= tol) & (sweeps < max_iter)
        self.error = error


def deflate(residual: Tensor, weight: Tensor, array: Tensor, frequency: Tensor) -> None:
    """Subtract one term from each slice of `residual[B, X, Y, K]`, in place."""
    scaled = (weight[:, None] * array).view(*residual.shape[:3], 1)
    residual.addcmul_(scaled, frequency[:, None, None], value=-1)


def extract(x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
    """See `Kernel.extract`."""
    found = Components.blank(x, count)
    residual = x.clone(memory_format=torch.contiguous_format)
    origin = torch.arange(len(x), device=x.device)
    rank = torch.zeros_like(origin)
    fit = _Fit.start(residual, modes)
    finished = 0
    while finished < len(origin):
        matrix = rearrange(residual, "b x y k -> b (x y) k")
        for _ in range(SWEEPS_PER_LOOK):
            fit.sweep(matrix, max_iter, tol)

        # Both kinds of news reach the host in one transfer.
        converged, last = torch.stack([~fit.running & (rank < count), rank == count - 1]).cpu()
        rows = converged.nonzero()[:, 0].to(x.device, non_blocking=True)
        if len(rows) == 0:
            continue
        term = [part[rows].conj() for part in fit.result]
        for store, part in zip(found, term, strict=True):
            store[origin[rows], rank[rows]] = part
        rank[rows] += 1
        finished += int((converged & last).sum())

        rows = (converged & ~last).nonzero()[:, 0].to(x.device, non_blocking=True)
        if len(rows):
            rest = residual.index_select(0, rows)
            deflate(rest, *(part[rows].conj() for part in fit.result[:3]))
            residual.index_copy_(0, rows, rest)
            for state, fresh in zip(fit.tensors(), _Fit.start(rest, modes).tensors(), strict=True):
                state.index_copy_(0, rows, fresh)

        if 16 * finished > len(origin) > finished:  # leaving costs a synchronisation
            residual, rows = drop_rows(residual, rank == count)
            origin, rank, fit, finished = origin[rows], rank[rows], fit.select(rows), 0
    return found

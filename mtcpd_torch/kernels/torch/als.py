"""Rank-1 ALS with deflation, in PyTorch.

Sweep counts vary tenfold, so slices do not wait for each other: whenever the host looks, those
that have converged start their next component, and those with none left leave the batch.
The residual is held as beams, so that a start takes an FFT along the subcarriers alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.kernels.interface import NEGLIGIBLE, Components
from mtcpd_torch.numerics.algebra import kron, steering
from mtcpd_torch.numerics.batching import drop_rows, in_pieces, rows_per_piece
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.paper.tensorization import Modes

SWEEPS_PER_LOOK = 4
"""Sweeps between two host synchronisations. A result is frozen at the sweep that converged."""

_DENSE = 128
"""Up to this many antennas, a product with the DFT matrix is quicker than an FFT."""


@lru_cache(maxsize=8)
def _dense_dft(panel: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    identity = torch.eye(math.prod(panel), dtype=dtype, device=device)
    return torch.fft.ifft2(identity.view(-1, *panel), norm="ortho").flatten(1)


def _from_beams(beams: Tensor, panel: Sequence[int]) -> Tensor:
    """The unitary inverse DFT of `beams[..., X * Y]` over the panel."""
    if beams.shape[-1] > _DENSE:
        return torch.fft.ifft2(beams.reshape(-1, *panel), norm="ortho").reshape(beams.shape)
    dft = _dense_dft(tuple(panel), beams.dtype, beams.device)
    return matmul(beams.flatten(0, -2), dft).view(beams.shape)


def _largest_bin(beams: Tensor) -> Tensor:
    """The beam and delay of the largest bin of `beams[B, X * Y, K]`, and the energy: `[B, 3]`."""
    squares = torch.view_as_real(torch.fft.fft(beams)).square_()
    spectrum = squares[..., 0] + squares[..., 1]
    beam = spectrum.amax(2).argmax(1, keepdim=True)
    tap = spectrum.take_along_dim(beam[..., None], 1).argmax(2)
    total = spectrum.sum(2).sum(1, keepdim=True, dtype=torch.float64) / beams.shape[2]
    return torch.cat([beam, tap, total], 1)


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
    def start(cls, largest: Tensor, modes: Modes, dtype: torch.dtype) -> _Fit:
        """From what `_largest_bin` gives."""
        beam, tap, total = largest.unbind(1)
        shape = [math.prod(sizes) for sizes in modes]
        along_x, along_y, frequency = (
            steering(index / size, torch.arange(size, device=tap.device), dtype)
            for index, size in zip((beam // shape[1], beam % shape[1], tap), shape, strict=True)
        )
        array = kron(along_x, along_y)
        weight = torch.zeros_like(array[:, 0].real)
        sweeps = torch.zeros_like(tap.long())
        return cls(
            _tails(array, modes[0] + modes[1]),
            _tails(frequency, modes[2]),
            total,
            torch.full_like(total, math.inf),
            total > NEGLIGIBLE,
            [weight, array.conj_physical(), frequency.conj_physical(), sweeps],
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

    def sweep(self, beams: Tensor, panel: Sequence[int], max_iter: int, tol: float) -> None:
        """One sweep over `beams[B, X * Y, K]`: two passes, and no host synchronisation."""
        target = _from_beams(matmul(self.frequency_tails[0], beams.mT), panel)
        self.array_tails, _ = _project(target, self.array_tails)
        # The tails are conjugate, which turns the direction of their DFT.
        target = matmul(_from_beams(self.array_tails[0], panel), beams)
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


def _deflate(beams: Tensor, rows: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Subtract the outer products of `left[n, X * Y]` and `right[n, K]` from `beams[rows]`.

    Returns the `_largest_bin` of what is left.
    """
    rest = beams.index_select(0, rows).addcmul_(left[:, :, None], right[:, None], value=-1)
    beams.index_copy_(0, rows, rest)
    return _largest_bin(rest)


def extract(x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
    """See `Kernel.extract`."""
    found = Components.blank(x, count)
    with torch.inference_mode():
        _fill(found, x, modes, max_iter, tol)
    return found


def _fill(found: Components, x: Tensor, modes: Modes, max_iter: int, tol: float) -> None:
    count, panel = found.weights.shape[1], x.shape[1:3]
    beams = in_pieces(partial(torch.fft.fft2, dim=(1, 2), norm="ortho"), x)
    beams = beams.flatten(1, 2).contiguous()
    origin = torch.arange(len(x), device=x.device)
    rank = torch.zeros_like(origin)
    fit = _Fit.start(in_pieces(_largest_bin, beams), modes, x.dtype)
    finished = 0
    while finished < len(origin):
        for _ in range(SWEEPS_PER_LOOK):
            fit.sweep(beams, panel, max_iter, tol)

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
            weight, array, frequency = (part[rows] for part in fit.result[:3])
            left = _from_beams(weight[:, None] * array, panel).conj_physical()
            size = rows_per_piece(beams)
            pieces = (part.split(size) for part in (rows, left, frequency.conj_physical()))
            largest = torch.cat(list(map(partial(_deflate, beams), *pieces)))
            restarted = _Fit.start(largest, modes, x.dtype)
            for state, fresh in zip(fit.tensors(), restarted.tensors(), strict=True):
                state.index_copy_(0, rows, fresh)

        if 16 * finished > len(origin) > finished:  # leaving costs a synchronisation
            beams, rows = drop_rows(beams, rank == count)
            origin = origin[rows]
            rank = rank[rows]
            fit = fit.select(rows)
            finished = 0

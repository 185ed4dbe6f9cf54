"""The paper's greedy decomposition, and its result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import torch
from einops import rearrange
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.calling.inputs import (
    check_count,
    check_finite,
    check_stopping,
    complex_tensor,
    refuse_transforms,
    to_tensor,
)
from mtcpd_torch.calling.names import check_limit
from mtcpd_torch.kernels.interface import Components, Kernel
from mtcpd_torch.numerics.algebra import kron, power
from mtcpd_torch.numerics.batching import in_chunks
from mtcpd_torch.numerics.precision import full_precision, matmul, normalise
from mtcpd_torch.paper.tensorization import Modes, Tensorization, resolve_modes, split

_FIRST_BLOCK = 4
"""Components extracted before a stopping rule is first asked. Later blocks grow with the rank."""


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A sum of R rank-1 terms for each slice `[X, Y, K]`, in the order they were found.

    Attributes:
        weights: `[..., R]`, real. Zero once a slice is exhausted.
        factors: the unit-norm physical factors `[..., R, X]`, `[..., R, Y]` and `[..., R, K]`.
        sweeps: `[..., R]`, the ALS sweeps that each term took.
        tensorization: the virtual sizes of each physical mode.
    """

    weights: Tensor
    factors: tuple[Tensor, ...]
    sweeps: Tensor
    tensorization: Modes

    @classmethod
    def _of(cls, found: Components, modes: Modes, panel: tuple[int, ...]) -> Decomposition:
        return cls(
            found.weights, (*split(found.array, panel), found.frequency), found.sweeps, modes
        )

    @cached_property
    def virtual_factors(self) -> tuple[Tensor, ...]:
        """One unit-norm `[..., R, size]` per virtual mode: those of X, then of Y, then of K.

        A physical factor is the Kronecker product of its virtual ones, the first one slowest.
        """
        pairs = zip(self.factors, self.tensorization, strict=True)
        return tuple(part for factor, sizes in pairs for part in split(factor, sizes))

    def phase_coherence(self) -> Tensor:
        """The paper's metric `[..., R]`: 0 for a plane wave, near 1 for noise.

        It is the mean over the physical modes of length 3 or more, and 0 if there is none.
        """
        return self._coherence.clone()

    @cached_property
    def _coherence(self) -> Tensor:
        spreads = [_phase_spread(factor) for factor in self.factors if factor.shape[-1] >= 3]
        return torch.stack(spreads).mean(0) if spreads else torch.zeros_like(self.weights)

    def reconstruct(self, keep: int | Tensor | None = None) -> Tensor:
        """The sum `[..., X, Y, K]` of all terms, of the first `keep`, or of a mask `[..., R]`."""
        x, y, frequency = self.factors
        weights = self.weights if keep is None else self.weights * self._mask(keep)
        with full_precision(weights.device):
            flat = matmul((weights[..., None] * kron(x, y)).mT, frequency)
        return flat.unflatten(-2, (x.shape[-1], y.shape[-1]))

    def _mask(self, keep: int | Tensor) -> Tensor:
        shape, device = self.weights.shape, self.weights.device
        if isinstance(keep, Integral) and not isinstance(keep, bool):
            if not 0 <= int(keep) <= shape[-1]:
                raise ValueError(f"keep must be between 0 and the rank {shape[-1]}, not {keep}")
            return torch.arange(shape[-1], device=device) < keep
        mask = to_tensor(keep, "keep")
        if mask.dtype != torch.bool or mask.shape not in (shape, shape[-1:]):
            raise ValueError(
                f"keep must be a number of terms or a bool mask {list(shape)}, "
                f"not {mask.dtype} {list(mask.shape)}"
            )
        return mask.to(device)


def _phase_spread(factor: Tensor) -> Tensor:
    phase = factor * power(factor).clamp_min(torch.finfo(factor.dtype).tiny).rsqrt()
    increment = (phase[..., 1:] * phase[..., :-1].conj()).mean(-1)
    return (1 - power(increment)).clamp_min(0).sqrt()


def greedy(
    x: Tensor,
    kernel: Kernel,
    modes: Modes,
    max_rank: int,
    max_iter: int,
    tol: float,
    passes: Callable[[Decomposition, Tensor], Tensor] | None = None,
) -> Components:
    """Extract terms from the normalised slices `x[B, X, Y, K]`.

    `passes(terms, rows)` judges the newest terms of the slices `rows`. A slice with a term that
    fails leaves the batch, and the terms it never reaches keep weight zero.
    """
    if passes is None:
        return kernel.extract(x, modes, max_rank, max_iter, tol)
    found = Components.blank(x, max_rank)
    rows, rank = torch.arange(len(x), device=x.device), 0
    while len(rows) and rank < max_rank:
        count = min(max(_FIRST_BLOCK, rank // 2), max_rank - rank)
        block = kernel.extract(x, modes, count, max_iter, tol)
        for store, part in zip(found, block, strict=True):
            store[rows, rank : rank + count] = part
        terms = Decomposition._of(block, modes, x.shape[1:3])
        going = passes(terms, rows).all(1)
        x = (x - terms.reconstruct())[going]
        rows = rows[going]
        rank = rank + count
    return found


@torch.no_grad()
def decompose(
    x: Tensor | NDArray[Any],
    tensorization: Tensorization = "prime",
    max_rank: int = 40,
    max_iter: int = 1000,
    tol: float = 1e-6,
    backend: str = "auto",
) -> Decomposition:
    """Decompose each slice into rank-1 terms by mode-tensorized CP decomposition.

    Each term starts at the largest DFT bin of the residual, is fitted by rank-1 alternating least
    squares (ALS) over the virtual modes, and is then subtracted.

    Args:
        x: complex `[..., X, Y, K]`: the panel's two axes, and subcarriers.
        tensorization: "prime", "none" for plain CPD, or each mode's virtual sizes, such as
            `((2, 4), (8,), (8, 8, 8))`.
        max_rank: the number of terms, R.
        max_iter: the most sweeps per term.
        tol: ALS stops once a sweep lowers the relative residual by less.
        backend: "auto", "torch", "numba" or "triton".

    Returns:
        The terms, as tensors on the device and in the precision of `x`, without gradients.

    Example:
        >>> wave = torch.exp(0.3j * torch.arange(4 * 2 * 16)).reshape(4, 2, 16)
        >>> torch.allclose(decompose(wave, max_rank=1).reconstruct(), wave, atol=1e-4)
        True
    """
    refuse_transforms()
    x = complex_tensor(x, "x", "X, Y, K").detach()
    modes = resolve_modes(tensorization, x.shape[-3:])
    check_count(max_rank, "max_rank")
    check_limit("terms", max_rank, "max_rank", "lower it")
    check_stopping(max_iter, tol)
    kernel = kernels.select(backend, x.device)
    check_finite(x, "x")
    slices = rearrange(x, "... x y k -> (...) x y k")

    def work(rows: slice) -> Components:
        scaled, scale = normalise(slices[rows])
        found = greedy(scaled, kernel, modes, int(max_rank), int(max_iter), float(tol))
        return found._replace(weights=found.weights * scale[:, None])

    none = Components.blank(slices[:0], max_rank)
    found = Components(*(part.new_empty(len(slices), *part.shape[1:]) for part in none))
    with full_precision(x.device):
        for rows, chunk in in_chunks(work, slices):
            if len(chunk.weights) == len(slices):
                found = chunk
                continue
            for store, part in zip(found, chunk, strict=True):
                store[rows] = part
    shaped = Components(*(part.view(*x.shape[:-3], *part.shape[1:]) for part in found))
    return Decomposition._of(shaped, modes, x.shape[-3:-1])

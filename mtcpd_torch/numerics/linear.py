"""Batched solvers for positive definite systems."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import constant, summed_power
from mtcpd_torch.numerics.precision import matmul

_SMALL = 2**14
"""With no more entries than this, factorising twice costs less than asking the device."""

_EIGH_BATCH = 2**13
"""cuSOLVER refuses some 32,000 matrices in one call."""

_NEGLIGIBLE = 1e-5
"""A singular value under this share of the largest counts as zero."""

BATCHED_EIGH = 32

_SUBSPACE_STEPS = 5


def identity(size: int, device: torch.device) -> Tensor:
    """The bool matrix `[size, size]`, as a view of one that is made once."""
    return _identity(2 ** size.bit_length(), device)[:size, :size]


@cache
def _identity(size: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.eye(size, dtype=torch.bool, device=device)


def factorise(gram: Tensor, ridge: Tensor | None = None) -> Tensor:
    """The Cholesky factor of `gram[..., n, n] + diag(ridge[..., n])`.

    The ridge is at least one that rounding cannot undo.
    """
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    eps = torch.finfo(diagonal.dtype).eps
    # The usual least ridge, and one for many nearly equal atoms.
    floors = constant((eps**0.6, eps**0.25), diagonal.dtype, gram.device)
    ridges = floors.view(2, *[1] * diagonal.ndim) * diagonal
    ridges = ridges if ridge is None else ridges.maximum(ridge)

    def attempt(ridge: Tensor) -> tuple[Tensor, Tensor]:
        loaded = torch.addcmul(gram, identity(gram.shape[-1], gram.device), ridge[..., None])
        return torch.linalg.cholesky_ex(loaded.mT, upper=True)

    if gram.numel() <= _SMALL:
        (upper, safe), (failed, _) = attempt(ridges)
    else:
        upper, failed = attempt(ridges[0])
        if not failed.any():
            return upper.mT
        safe = attempt(ridges[1])[0]
    return torch.where(failed.bool()[..., None, None], safe, upper).mT


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    """`lower^-1 right`."""
    return torch.linalg.solve_triangular(lower, right, upper=False)


def solve_adjoint(lower: Tensor, right: Tensor) -> Tensor:
    """`lower^-H right`."""
    return torch.linalg.solve_triangular(lower.mH, right, upper=True)


def inverse_root(gram: Tensor, ridge: Tensor | None = None) -> Tensor:
    """The inverse R of `factorise`, so that `R^H R = (gram + diag(ridge))^-1`."""
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return solve_lower(factorise(gram, ridge), eye)


def inverse(matrix: Tensor) -> Tensor:
    """That of positive definite `[..., n, n]`, worked out in double precision."""
    root = inverse_root(matrix.to(torch.complex128))
    return (root.mH @ root).to(matrix.dtype)


def posterior(gram: Tensor, ridge: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of `C = (gram[B, G, n, n] + diag(ridge))^-1`: `inverse_root`, the diagonal, and `C right`."""
    root = inverse_root(gram, ridge)
    return root, summed_power(root, 2), matmul(root.mH, matmul(root, right))


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues and the vectors of Hermitian `[B, ..., n, n]`, for any B.

    A matrix that is not finite gets NaN, and does not stop the others.
    """
    most = max(_EIGH_BATCH // matrix.shape[1:-2].numel(), 1)
    if len(matrix) > most:
        values, vectors = zip(*map(eigh, matrix.split(most)), strict=True)
        return torch.cat(values), torch.cat(vectors)
    try:
        return torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        sound = matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        spectrum, basis = torch.linalg.eigh(torch.where(sound, matrix, 0))
        return torch.where(sound[..., 0], spectrum, torch.nan), basis


@cache
def _probes(size: int, count: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        generator = torch.Generator("cpu").manual_seed(0)
        drawn = torch.randn(size, count, dtype=torch.complex128, generator=generator, device="cpu")
        return drawn.to(device)


def leading_eigh(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` largest of `eigh`, for a positive semi-definite `matrix[B, n, n]`.

    This is subspace iteration, so an eigenvalue is exact only if it stands out from those left out.
    Before PyTorch 2.12, CUDA takes matrices above `BATCHED_EIGH` one at a time; these steps do not.
    """
    if count >= matrix.shape[1]:
        return eigh(matrix)
    wide = matrix.to(torch.complex128)
    basis = _probes(matrix.shape[1], count, matrix.device)
    for _ in range(_SUBSPACE_STEPS):
        basis = wide @ basis
        basis = solve_lower(factorise(basis.mH @ basis), basis.mH).mH
    values, turns = eigh(basis.mH @ wide @ basis)
    return values.to(matrix.dtype.to_real()), (basis @ turns).to(matrix.dtype)


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    tolerance: Tensor,
    most_steps: int,
) -> Tensor:
    """Solve `apply(x) = right[B, ...]`, until a sample's step gains less than `tolerance[B]`.

    The step sizes carry no gradient, so that the solution is a linear function of `right`.
    """
    shape = (-1, *[1] * (right.ndim - 1))

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.detach().conj() * b.detach()).real.flatten(1).sum(1).view(shape)

    solution, residual = torch.zeros_like(right), right
    direction = precondition(residual)
    size = dot(residual, direction)
    running = size > 0
    for _ in range(most_steps):
        image = apply(direction)
        step = torch.where(running, size / dot(direction, image), 0)
        solution = solution + step * direction
        residual = residual - step * image
        turned = precondition(residual)
        previous, size = size, dot(residual, turned)
        running = running & (size > tolerance.view(shape))
        if not running.any():
            break
        direction = turned + torch.where(running, size / previous, 0) * direction
    return solution


def pseudo_inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """That `[B, G, M, L]` of `matrices[B, G, L, M]`, and their worst condition number `[B]`."""
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    inverses = torch.where(values > _NEGLIGIBLE * values[..., :1], 1 / values, 0)
    return (right.mH * inverses[:, :, None]) @ left.mH, (values[..., :1] * inverses).amax((1, 2))

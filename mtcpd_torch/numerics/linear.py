"""Batched solvers for positive definite systems."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from mtcpd_torch.numerics.precision import matmul


def factorise(gram: Tensor, ridge: Tensor) -> Tensor:
    """The Cholesky factor of `gram[..., n, n] + diag(ridge[..., n])`.

    The ridge is at least one that rounding cannot undo.
    """
    diagonal, eps = gram.diagonal(dim1=-2, dim2=-1).real, torch.finfo(gram.dtype).eps

    def attempt(least: float) -> tuple[Tensor, Tensor]:
        loaded = gram.clone()
        loaded.diagonal(dim1=-2, dim2=-1).add_(ridge.maximum(least * diagonal))
        return torch.linalg.cholesky_ex(loaded)

    lower, failed = attempt(eps**0.6)
    if failed.any():  # many nearly equal atoms
        lower = torch.where(failed[..., None, None] != 0, attempt(eps**0.25)[0], lower)
    return lower


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    """`lower^-1 right`."""
    return torch.linalg.solve_triangular(lower, right, upper=False)


def inverse_root(gram: Tensor, ridge: Tensor) -> Tensor:
    """The inverse R of `factorise`, so that `R^H R = (gram + diag(ridge))^-1`."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return solve_lower(factorise(gram, ridge), identity)


def inverse(gram: Tensor, ridge: Tensor) -> Tensor:
    """`(gram + diag(ridge))^-1`, as for `factorise`."""
    root = inverse_root(gram, ridge)
    return matmul(root.mH, root)


def matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    """A power of Hermitian `[..., n, n]`, with eigenvalues raised to the rounding level."""
    values, vectors = torch.linalg.eigh(matrix)
    values = values.maximum(values[..., -1:] * torch.finfo(values.dtype).eps)
    return matmul(vectors * values.pow(exponent)[..., None, :], vectors.mH)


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
        solution, residual = solution + step * direction, residual - step * image
        turned = precondition(residual)
        previous, size = size, dot(residual, turned)
        running = running & (size > tolerance.view(shape))
        if not running.any():
            break
        direction = turned + torch.where(running, size / previous, 0) * direction
    return solution

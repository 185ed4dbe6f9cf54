"""The joint Wiener solve over atoms and snapshots; see `auto.filters.wiener`."""

from __future__ import annotations

from mtcpd_torch.kernels.numba.compiling import Array, entry, helper
from mtcpd_torch.kernels.numba.matrices import (
    add_entrywise,
    add_matmul,
    at,
    put,
    repeated,
    row_product,
    rows_of,
    zeros,
)

# A vector is the matrix [2, T N, n], and the roots S are [2, T T, n].


@helper
def _mix(out: Array, roots: Array, x: Array, snapshots: int, adjoint: bool) -> None:
    """`out += S x`, or `S^H x`, for each atom and port."""
    ports = x.shape[1] // snapshots
    for t in range(snapshots):
        for other in range(snapshots):
            row = other * snapshots + t if adjoint else t * snapshots + other
            target = rows_of(out, t * ports, ports, 1)
            source = rows_of(x, other * ports, ports, 1)
            add_entrywise(target, repeated(roots, row, ports), source, adjoint)


@helper
def _apply(u: Array, roots: Array, grams: Array, snapshots: int) -> Array:
    """`u + S^H G S u`, for the transposed Gram matrices `grams[parts, G n, n]`."""
    (_, size, n), groups = u.shape, grams.shape[1] // u.shape[2]
    gains = zeros(u, 2, size, n)
    mixed = zeros(u, 2, size, n)
    image = zeros(u, 2, size, n)
    _mix(gains, roots, u, snapshots, False)
    for g in range(groups):
        own = rows_of(gains, g * size // groups, size // groups, 1)
        gram = rows_of(grams, g * n, n, 1)
        add_matmul(rows_of(mixed, g * size // groups, size // groups, 1), own, gram, 1.0, False)
    _mix(image, roots, mixed, snapshots, True)
    _add_scaled(image, 1.0, u)
    return image


@helper
def _add_scaled(out: Array, factor: float, x: Array) -> None:
    scale = x.dtype.type(factor)
    for p in range(2):
        for row in range(x.shape[1]):
            for i in range(x.shape[2]):
                out[p, row, i] += scale * x[p, row, i]


@helper
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for row in range(a.shape[1]):
        total += row_product(a, row, b, row).real
    return total


@entry
def conjugate_gradients(
    gram: Array, roots: Array, scaling: Array, right: Array, tolerance: Array, most: int, out: Array
) -> None:
    """As `numerics.linear.conjugate_gradients`, for `(I + S^H G S) u = right[B, n, T, N]`.

    G is `gram[B, G, n, n, parts]` and S is `roots[B, n, T, T]`. The preconditioner is the diagonal
    `scaling[B, n, T]`. The result u goes to `out`.
    """
    (_, groups, n, _, parts), (_, _, snapshots, ports) = gram.shape, right.shape
    for b in range(len(gram)):
        grams = zeros(gram[b, 0][:, :, :1], parts, groups * n, n)
        size = snapshots * ports
        for g in range(groups):
            for p in range(parts):
                for i in range(n):
                    for j in range(n):  # G is Hermitian
                        grams[p, g * n + i, j] = -gram[b, g, i, j, p] if p else gram[b, g, i, j, p]
        own = zeros(grams, 2, snapshots**2, n)
        diagonal = zeros(grams, 1, size, n)
        u = zeros(grams, 2, size, n)
        residual = zeros(grams, 2, size, n)
        direction = zeros(grams, 2, size, n)
        for i in range(n):
            for t in range(snapshots):
                for other in range(snapshots):
                    put(own, t * snapshots + other, i, roots[b, i, t, other])
                for port in range(ports):
                    put(residual, t * ports + port, i, right[b, i, t, port])
                    diagonal[0, t * ports + port, i] = scaling[b, i, t]
        gain = 1.0
        for turn in range(most):
            turned = zeros(grams, 2, size, n)
            add_entrywise(turned, diagonal, residual, False)
            previous, gain = gain, _dot(residual, turned)
            if not gain > tolerance[b] * (turn > 0):
                break
            _add_scaled(turned, gain / previous, direction)
            direction, image = turned, _apply(turned, own, grams, snapshots)
            step = gain / _dot(direction, image)
            _add_scaled(u, step, direction)
            _add_scaled(residual, -step, image)
        for i in range(n):
            for row in range(size):
                out[b, i, row // ports, row % ports] = at(u, row, i)

"""The joint Wiener solve over atoms and snapshots; see `auto.filters.wiener`."""

from __future__ import annotations

import numpy as np

from mtcpd_torch.kernels.numba.matrices import (
    Array,
    add_matmul,
    at,
    entry,
    helper,
    put,
    rows_of,
    zeros,
)


@helper
def _apply(image: Array, u: Array, roots: Array, grams: Array) -> None:
    """`image = u + S^H G S u`, for the transposed Gram matrices `grams[parts, G n, n]`."""
    n, snapshots, ports = u.shape
    gains, mixed = zeros(grams, 2, snapshots * ports, n), zeros(grams, 2, snapshots * ports, n)
    for i in range(n):
        for t in range(snapshots):
            for port in range(ports):
                total = roots[i, t, 0] * u[i, 0, port]
                for mode in range(1, snapshots):
                    total += roots[i, t, mode] * u[i, mode, port]
                put(gains, t * ports + port, i, total)
    groups = grams.shape[1] // n
    rows = snapshots * ports // groups
    for g in range(groups):
        own, gram = rows_of(gains, g * rows, rows, 1), rows_of(grams, g * n, n, 1)
        add_matmul(rows_of(mixed, g * rows, rows, 1), own, gram, 1.0, False)
    for i in range(n):
        for mode in range(snapshots):
            for port in range(ports):
                total = u[i, mode, port]
                for t in range(snapshots):
                    total += roots[i, t, mode].conjugate() * at(mixed, t * ports + port, i)
                image[i, mode, port] = total


@entry
def conjugate_gradients(
    gram: Array, roots: Array, scaling: Array, right: Array, tolerance: Array, most: int, out: Array
) -> None:
    """As `numerics.linear.conjugate_gradients`, for `(I + S^H G S) u = right[B, n, T, N]`.

    G is `gram[B, G, n, n, parts]` and S is `roots[B, n, T, T]`. The preconditioner is the diagonal
    `scaling[B, n T N]`. The zeros `out[B, n T N]` become u.
    """
    groups, n, _, parts = gram.shape[1:]
    for b in range(len(gram)):
        grams = zeros(gram[b, 0][:, :, :1], parts, groups * n, n)
        for g in range(groups):
            for i in range(n):
                for j in range(n):  # G is Hermitian
                    for p in range(parts):
                        grams[p, g * n + i, j] = gram[b, g, i, j, p] * (1 - 2 * p)
        shaped = np.zeros(right.shape[1:], right.dtype), np.zeros(right.shape[1:], right.dtype)
        direction, image, residual = shaped[0].ravel(), shaped[1].ravel(), right[b].flatten()
        size = 1.0
        for turn in range(most):
            previous, size = size, 0.0
            for i in range(len(residual)):
                size += scaling[b, i] * (residual[i].real ** 2 + residual[i].imag ** 2)
            if not size > tolerance[b] * (turn > 0):
                break
            for i in range(len(residual)):
                direction[i] = scaling[b, i] * residual[i] + size / previous * direction[i]
            _apply(shaped[1], shaped[0], roots[b], grams)
            curvature = 0.0
            for i in range(len(residual)):
                curvature += (direction[i].conjugate() * image[i]).real
            for i in range(len(residual)):
                out[b, i] += size / curvature * direction[i]
                residual[i] -= size / curvature * image[i]

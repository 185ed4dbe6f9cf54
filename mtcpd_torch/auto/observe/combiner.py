"""A hybrid receiver, which measures `y = W h + z` on fewer chains than it has antennas.

The noise is observed on the chains. With its inverse covariance P there, the later stages see the
data `pinv(W) y` at the antennas, under the precision `W^H P W`. That gives the same weighted
residual, `(y - W h)^H P (y - W h)`, and no weight to what the chains do not see.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.observe.observe import Observed, observe
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.numerics.linear import identity
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import Rows, grouped

_UNSEEN = 1e-5
"""A singular value of the combiner under this share of the largest is zero."""

_ROUNDING = 8
"""The precision gets a ridge of so many roundings, so that no direction has a negative weight."""

_SINGLE_PRECISION = 10.0
"""A combiner with a higher condition number is worked with in complex128."""


def pseudo_inverse(combiner: Tensor) -> tuple[Tensor, Tensor]:
    """That `[B, G, M, L]` of a `combiner[B, G, L, M]`, and its worst condition number `[B]`."""
    left, values, right = torch.linalg.svd(combiner, full_matrices=False)
    inverses = torch.where(values > _UNSEEN * values[..., :1], 1 / values, 0)
    return (right.mH * inverses[:, :, None]) @ left.mH, (values[..., :1] * inverses).amax((1, 2))


def _at_antennas(x: Observation, combiner: Tensor, inverse: Tensor, layout: Layout) -> Observation:
    """Each of a `combiner[B, G, L, M]` per snapshot makes a class of pilots of its own."""
    (batch, groups, chains, antennas), dtype = combiner.shape, combiner.dtype
    weights = x.level.new_ones(batch, 1, 1, x.grid.size) if x.weights is None else x.weights
    if x.precision is None:
        weights = weights.sum(1, keepdim=True)
        precision = matmul(combiner.mH, combiner)
    else:
        weighed = matmul(x.precision.to(dtype)[:, :, None], combiner[:, None])
        precision = matmul(combiner.mH[:, None], weighed).flatten(1, 2)
    ridge = _ROUNDING * torch.finfo(dtype).eps
    precision = precision + ridge * identity(antennas, x.y.device).to(dtype)
    if groups > 1:
        own = torch.eye(groups, dtype=weights.dtype, device=weights.device)[..., None]
        weights = rearrange(weights[:, :, None] * own, "b c g t k -> b (c g) t k")
    level, least, thermal = (a.to(dtype.to_real()) for a in (x.level, x.least, x.thermal))
    y = matmul(inverse[:, :, None], x.y.to(dtype))
    grid = x.grid.changed(dtype, panel=layout.panel, aperture=layout.aperture)
    given = (level, least, thermal, x.start, weights.to(level), precision, min(chains, antennas))
    return Observation(y, grid, x.backend, *given)


def observe_chains(
    y: Tensor, grid: Grid, given: GivenNoise, recipe: Recipe
) -> Iterator[tuple[Rows, Observed]]:
    """As `observe`, for `y[B, T, N, L, P]` behind the `given` combiner."""
    assert given.combiner is not None
    on_chains = grid.changed(panel=(y.shape[3], 1), aperture=None)
    for rows, observed in observe(y, on_chains, given, recipe):
        inverse, condition = pseudo_inverse(rows.take(given.combiner))
        precise = condition > _SINGLE_PRECISION
        for double, some in grouped(precise.tolist(), y.device):
            own = some.take(observed)
            dtype = torch.complex128 if double else own.observation.y.dtype
            combiner, undo = (some.take(x).to(dtype) for x in (rows.take(given.combiner), inverse))
            observation = _at_antennas(own.observation, combiner, undo, grid.layout)
            yield rows.among(some), own._replace(observation=observation)

"""A hybrid receiver, which measures `y = W h + z` on fewer chains than it has antennas.

The noise is observed on the chains. With its inverse covariance P there, the later stages see the
data `pinv(W) y` at the antennas, under the precision `W^H P W`. That gives the same weighted
residual, `(y - W h)^H P (y - W h)`, and no weight to what the chains do not see.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.numerics.linear import identity, pseudo_inverse
from mtcpd_torch.numerics.precision import matmul

_ROUNDING = 8
"""The precision gets a ridge of so many roundings, so that no direction has a negative weight."""


def at_antennas(x: Observation, combiner: Tensor, layout: Layout) -> Observation:
    """Each of a `combiner[B, G, L, M]` per snapshot makes a class of pilots of its own."""
    (batch, groups, chains, antennas), dtype = combiner.shape, x.y.dtype
    combiner, inverse = combiner.to(dtype), pseudo_inverse(combiner)[0].to(dtype)
    weights = x.level.new_ones(batch, 1, 1, x.grid.size) if x.weights is None else x.weights
    if x.precision is None:
        weights = weights.sum(1, keepdim=True)
        precision = matmul(combiner.mH, combiner)
    else:
        weighed = matmul(x.precision[:, :, None], combiner[:, None])
        precision = matmul(combiner.mH[:, None], weighed).flatten(1, 2)
    ridge = _ROUNDING * torch.finfo(dtype).eps
    precision = precision + ridge * identity(antennas, x.y.device).to(dtype)
    if groups > 1:
        own = torch.eye(groups, dtype=weights.dtype, device=weights.device)[..., None]
        weights = rearrange(weights[:, :, None] * own, "b c g t k -> b (c g) t k")
    grid = x.grid.changed(panel=layout.panel, aperture=layout.aperture)
    x = replace(x, y=matmul(inverse[:, :, None], x.y), grid=grid, chains=min(chains, antennas))
    return replace(x, weights=weights.to(x.level), precision=precision)

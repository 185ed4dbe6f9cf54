"""What the later stages know of a batch of samples: the data, its noise and its delay window."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.batching import in_pieces, is_tracked
from mtcpd_torch.numerics.linear import matrix_power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.grid import Grid


def _energy(x: Tensor) -> Tensor:
    """Of each sample of `x[B, T, N, M, observed]`, summed in two stages to keep its digits."""
    return energy(x).sum((1, 2, 3))


@dataclass(frozen=True, eq=False)
class Observation:
    """`y = H + Z`, where the inverse covariance of Z over the antennas, at snapshot t and
    subcarrier k, is `sum over c of weights[c, t, k] * precision[c] / level`.

    The classes c are the quiet subcarriers and, if there are any, those that something hit.

    Attributes:
        y: `[B, T, N, M, observed]`, zero where a snapshot has no pilot.
        level: `[B]`. The search may lower it to the level of its residual,
        least: `[B]`, but not under this.
        thermal: `[B]`. White power above it is channel. Infinite if no level was given.
        start: `[B]`, float64: where the delay window starts.
        weights: `[B, C, G, observed]` with G = 1 or T, or None for all ones.
        precision: `[B, C, M, M]`, or None for the identity.
    """

    y: Tensor
    grid: Grid
    level: Tensor
    least: Tensor
    thermal: Tensor
    start: Tensor
    weights: Tensor | None = None
    precision: Tensor | None = None

    @property
    def ports(self) -> int:
        """The gains that a path has: one per snapshot and port."""
        return self.y.shape[1] * self.y.shape[2]

    @property
    def rows(self) -> int:
        return self.ports * self.grid.antennas

    @property
    def entries(self) -> float:
        return self.rows * self.grid.count

    def select(self, rows: Tensor) -> Observation:
        """Some of the samples."""
        chosen: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            chosen[field.name] = value.index_select(0, rows) if isinstance(value, Tensor) else value
        return Observation(**chosen)

    def detach(self) -> Observation:
        return replace(self, y=self.y.detach()) if is_tracked(self.y) else self

    def weigh(self, x: Tensor) -> Tensor:
        """`level` times the inverse covariance times `x[B, T, N, M, observed]`."""
        if self.weights is None:
            return x
        if self.precision is None:
            return x * self.weights.sum(1)[:, :, None, None]
        classes = zip(self.precision.unbind(1), self.weights.unbind(1), strict=True)
        parts = [matmul(p[:, None, None], x) * w[:, :, None, None] for p, w in classes]
        return sum(parts[1:], parts[0])

    @cached_property
    def weighed(self) -> Tensor:
        return self.weigh(self.y)

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        """The real inner product `[B]` of two tensors like `y`, weighted by the noise."""
        if a is b and self.weights is None:
            return _energy(a.detach())
        a, b = (torch.view_as_real(x.detach()).flatten(-3) for x in (a, self.weigh(b.detach())))
        return torch.linalg.vecdot(a, b).sum((1, 2), dtype=torch.float64).to(a.dtype)

    def misfit(self, fitted: Tensor) -> Tensor:
        """The weighted energy `[B]` of `y - fitted`."""
        y, fitted = self.y.detach(), fitted.detach()
        if self.weights is None:
            return in_pieces(lambda a, b: _energy(a - b), y, fitted)
        rest = y - fitted
        return self.inner(rest, rest)

    @cached_property
    def shares(self) -> Tensor | None:
        """The total weight `[B, C, G]` of each class, relative to that of clean pilots."""
        return None if self.weights is None else self.weights.sum(-1) / self.grid.count

    @cached_property
    def pooled(self) -> Tensor | None:
        """The mean inverse covariance `[B, M, M]`, or None for a multiple of the identity."""
        if self.precision is None or self.shares is None:
            return None
        shares = self.shares.mean(2)
        return (self.precision * (shares / shares.sum(1, keepdim=True))[..., None, None]).sum(1)

    def norms(self, arrays: Tensor) -> Tensor:
        """The weighted energy `[B, G, n]` of unit tones on the unit vectors `arrays[B, n, M]`."""
        if self.shares is None:
            return self.level.new_ones(len(self.y), 1, 1)
        if self.precision is None:
            return self.shares.sum(1)[..., None]
        spatial = (matmul(arrays.conj()[:, None], self.precision) * arrays[:, None]).sum(-1).real
        return matmul(self.shares.mT, spatial)

    def over_gains(self, gains: Tensor) -> Observation:
        """The same data with the antennas' `gains[B, N, M]` divided out."""
        weights = self.weights
        if weights is None:
            weights = self.level.new_ones(len(self.y), 1, 1, self.y.shape[-1])
        if self.precision is None:
            precision = torch.diag_embed(1 / (1 / power(gains)).mean(1)).to(gains.dtype)
            precision = precision[:, None].expand(-1, weights.shape[1], -1, -1)
        else:  # the ports share one covariance, so it is their mean
            scales = matmul((1 / gains).mT, (1 / gains).conj()) / gains.shape[1]
            precision = matrix_power(matrix_power(self.precision, -1) * scales[:, None], -1)
        y = self.y / gains[:, None, :, :, None]
        return replace(self, y=y, weights=weights, precision=precision)

    def without_array(self) -> tuple[Observation, Tensor | None]:
        """The whitened antennas as further ports of a single one, and `[B, M, M]` to undo that."""
        y, weights, colouring = self.y, self.weights, None
        if self.pooled is not None and self.precision is not None and weights is not None:
            values, vectors = torch.linalg.eigh(self.pooled)
            roots = values.maximum(values[:, -1:] * torch.finfo(values.dtype).eps).sqrt()[:, None]
            y, colouring = matmul((vectors * roots).mH[:, None, None], y), vectors / roots
            # One weight must serve all directions, so each class gets that of its mean variance.
            whitened = matmul(matmul(colouring.mH[:, None], self.precision), colouring[:, None])
            variances = matrix_power(whitened, -1).diagonal(dim1=-2, dim2=-1).real.mean(-1)
            weights = weights / variances[..., None, None]
        flat = replace(
            self,
            y=rearrange(y, "b t n m k -> b t (n m) 1 k"),
            grid=self.grid.one_antenna,
            weights=None if weights is None else weights.sum(1, keepdim=True),
            precision=None,
        )
        return flat, colouring

    def snapshots_apart(self) -> Observation:
        """Each snapshot as a sample of its own."""
        batch, snapshots = self.y.shape[:2]
        each = replace(self, y=self.y[:, :0]).select(
            torch.arange(batch, device=self.y.device).repeat_interleave(snapshots)
        )
        weights = self.weights
        if weights is not None:
            weights = rearrange(weights.expand(-1, -1, snapshots, -1), "b c t k -> (b t) c 1 k")
        grid = self.grid.one_snapshot
        return replace(each, y=self.y.flatten(0, 1)[:, None], grid=grid, weights=weights)

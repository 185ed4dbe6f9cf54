"""What the later stages know of a batch of samples: the data, its noise and its delay window."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mtcpd_torch.auto.model.codebook import Codebook
from mtcpd_torch.auto.model.grid import Grid, per_grid
from mtcpd_torch.auto.model.layout import Times
from mtcpd_torch.auto.model.panel import Beams
from mtcpd_torch.numerics.algebra import energy, inner, planes, power, summed_power
from mtcpd_torch.numerics.batching import is_tracked
from mtcpd_torch.numerics.linear import inverse
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import Rows
from mtcpd_torch.numerics.small import cached

_PER_SAMPLE = ("y", "level", "least", "thermal", "start", "weights", "precision", "known")

_MOST_UNDERRATED = 4.0
"""The factor by which `mirror_averaged` may lower an antenna's weight."""

_LEAST_SEEN = 0.2
"""A beam that a combiner hardly sees counts as seen with this share of the mean weight."""


def pilot_powers(x: Tensor) -> Tensor:
    """The power `[B, T, P]` of `x[B, T, N, M, P]`, summed over the ports and antennas."""
    return summed_power(x, 2, 3)


@per_grid
def _entries(grid: Grid, rows: int, deviations: int = 0) -> Tensor:
    return rows * grid.count + deviations * (rows * grid.count).sqrt()


@dataclass(frozen=True, eq=False)
class Observation:
    """`y = H + Z`, where the inverse covariance of Z over the antennas, at snapshot t and
    pilot k, is `sum over c of weights[c, t, k] * precision[c] / level`.

    The classes c are the ordinary pilots and, if there are any, the outliers.
    """

    y: Tensor  # [B, T, N, M, P]: zero where a snapshot has no pilot
    grid: Grid
    backend: str
    level: Tensor  # [B]: the search may lower it to the level of its residual,
    least: Tensor  # but not under this
    thermal: Tensor  # [B]: white power above it is channel; infinite if no level was given
    start: Tensor  # [B], float64: of the delay window
    weights: Tensor | None = None  # [B, C, 1 or T, P], or None for all ones
    precision: Tensor | None = None  # [B, C, M, M], or None for the identity; it needs `weights`
    chains: int | None = None  # behind a combiner, the rank of that precision
    known: Tensor | None = None  # see `GivenNoise.paths`

    @property
    def ports(self) -> int:
        """The gains that a path has: one per snapshot and port."""
        return self.y.shape[1] * self.y.shape[2]

    @property
    def rows(self) -> int:
        return self.ports * self.grid.antennas

    @property
    def measured_rows(self) -> int:
        return self.ports * (self.chains or self.grid.antennas)

    @property
    def groups(self) -> int:
        """G: the snapshots with weights of their own."""
        return 1 if self.weights is None else self.weights.shape[2]

    @property
    def symmetric(self) -> bool:
        """Whether all inner products of waves are real, as on even pilots in white noise."""
        return self.weights is None and self.grid.kind.regular

    @property
    def entries(self) -> Tensor:
        """The number `[b]` of measured entries."""
        return _entries(self.grid, self.measured_rows)

    def noise_energy(self, deviations: int) -> Tensor:
        """That `[b]` of unit noise on the entries, so many standard deviations above its mean."""
        return _entries(self.grid, self.measured_rows, deviations)

    def select(self, rows: Rows) -> Observation:
        """Some of the samples."""
        if rows.whole:
            return self
        chosen = rows.take({name: getattr(self, name) for name in _PER_SAMPLE})
        return replace(self, grid=self.grid.select(rows), **chosen)

    def wanting(self, at: Times | None) -> Observation:
        """The same for other wanted times, with all that was worked out of it."""
        if at == self.grid.layout.at:
            return self
        other = copy(self)
        vars(other)["grid"] = self.grid.changed(at=at)
        return other

    def detach(self) -> Observation:
        return replace(self, y=self.y.detach()) if is_tracked(self.y) else self

    @cached
    def diagonal(self) -> Tensor | None:
        """The diagonal `[B, C, M]` of the precision, if that is all of it."""
        if self.precision is None:
            return None
        diagonal = self.precision.diagonal(dim1=2, dim2=3).real
        return diagonal if self.precision.count_nonzero() == diagonal.numel() else None

    def weigh(self, x: Tensor) -> Tensor:
        """`level` times the inverse covariance times `x[B, T, N, M, P]`."""
        if self.weights is None:
            return x
        if self.precision is None:
            return x * self.weights.sum(1)[:, :, None, None].to(x.dtype)
        classes = zip(self.precision.unbind(1), self.weights.to(x.dtype).unbind(1), strict=True)
        if self.diagonal is not None:
            factors = (self.diagonal[:, :, None, :, None] * self.weights[:, :, :, None]).sum(1)
            return x * factors[:, :, None].to(x.dtype)
        parts = [matmul(p[:, None, None], x).mul_(w[:, :, None, None]) for p, w in classes]
        return sum(parts[1:], parts[0])

    @cached
    def weighed(self) -> Tensor:
        return self.weigh(self.y)

    def powers(self, x: Tensor) -> Tensor:
        """The weighted energy `[B, T, P]` of each pilot of a tensor like `y`."""
        if self.precision is None:
            powers = pilot_powers(x)
            return powers if self.weights is None else powers * self.weights.sum(1)
        x = x.detach()
        products = torch.view_as_real(self.weigh(x)).mul_(torch.view_as_real(x))
        return products.sum((2, 3)).sum(-1)

    @cached
    def total(self) -> Tensor:
        """The weighted energy `[B]` of the data. Summing it in two stages keeps its digits."""
        if self.weights is None:
            return energy(self.y).sum((1, 2, 3))
        return inner(planes(self.y), planes(self.weighed)).sum((1, 2, 3))

    def misfit(self, fitted: Tensor) -> Tensor:
        """The `powers` of `y - fitted`."""
        return self.powers(self.y - fitted)

    def kept(self, fitted: Tensor) -> Tensor:
        """The plain energy `[B]` of a tensor like `y`, on the pilots."""
        if self.grid.unweighted:
            return energy(fitted.detach(), 4)
        return (pilot_powers(fitted.detach()) * self.grid.pilots).sum((1, 2))

    @cached
    def shares(self) -> Tensor | None:
        """The total weight `[B, C, G]` of each class, relative to that of clean pilots."""
        count = self.grid.count[:, None, None]
        return None if self.weights is None else self.weights.sum(-1) / count

    @cached
    def pooled(self) -> Tensor | None:
        """The mean inverse covariance `[B, M, M]`, or None for a multiple of the identity."""
        if self.precision is None or self.shares is None:
            return None
        shares = self.shares.mean(2)
        return (self.precision * (shares / shares.sum(1, keepdim=True))[..., None, None]).sum(1)

    def norms(self, arrays: Tensor | Beams | Codebook) -> Tensor:
        """The weighted energy `[B, G, n]` of unit tones on the unit vectors `arrays[n, M]`.

        An axis along which it is constant may have the size 1. Beams stand for their responses,
        which white noise does not need.
        """
        if self.shares is None:
            return self.level.new_ones(1, 1, 1)
        if self.precision is None:
            return self.shares.sum(1)[..., None]
        arrays = arrays if isinstance(arrays, Tensor) else arrays.responses
        if self.diagonal is not None and self.chains is None:
            return matmul(self.shares.mT, matmul(self.diagonal, power(arrays).T))
        spatial = (matmul(self.precision, arrays.T) * arrays.mH).real.sum(2)
        return matmul(self.shares.mT, spatial).maximum(self.least_norm[:, None, None])

    @cached
    def least_norm(self) -> Tensor:
        """`[B]`: what the weighted energy of a unit wave counts as at least."""
        if self.chains is None or self.pooled is None:
            return torch.full_like(self.level, 1e-12)
        return _LEAST_SEEN * self.pooled.diagonal(dim1=1, dim2=2).real.mean(1)

    def heights(self, bins: Tensor, arrays: Tensor | Beams | Codebook) -> Tensor:
        """The energy `[B, n, D]` that each wave on `arrays[n, M]` would take from some data.

        `bins[B, T, N, n, D]` are the sums of that data, after `weigh`, against the waves' phasors.
        """
        norms = self.grid.count[:, None, None]
        if self.weights is not None:
            norms = norms * self.norms(arrays).clamp_min(1e-12)
        if self.groups == 1:
            return summed_power(bins, 1, 2).div_(norms[:, 0, :, None])
        return summed_power(bins, 2).div_(norms[..., None]).sum(1)

    def spectrum(self, weighed: Tensor) -> Tensor:
        """The `heights` `[B, X * Y, bins]` of `weighed[B, T, N, M, P]` on the plain DFT grid."""
        grid, beams = self.grid, self.grid.panel.beams()
        size = grid.bins // grid.kind.stride
        bins = torch.fft.ifft(grid.on_slots(beams.form(weighed), size), size, norm="forward")
        return self.heights(bins, beams).repeat(1, 1, grid.kind.stride)

    def over_gains(self, gains: Tensor) -> Observation:
        """The same data with the antennas' `gains[B, polarisations, M]` divided out."""
        weights = self.weights
        gains = gains.repeat(1, self.y.shape[2] // gains.shape[1], 1)
        if weights is None:
            weights = self.level.new_ones(len(self.y), 1, 1, self.y.shape[-1])
        if self.precision is None:
            precision = torch.diag_embed(1 / (1 / power(gains)).mean(1)).to(gains.dtype)
            precision = precision[:, None].expand(-1, weights.shape[1], -1, -1)
        else:  # the ports share one covariance, so it is their mean
            scales = matmul((1 / gains).mT, (1 / gains).conj()) / gains.shape[1]
            precision = inverse(inverse(self.precision) * scales[:, None])
        y = self.y * (1 / gains)[:, None, :, :, None]
        return replace(self, y=y, weights=weights, precision=precision)

    def mirror_averaged(self) -> Observation:
        """The same data, with the forward-backward average of the noise's covariance R.

        That is `(R + J conj(R) J) / 2`. It keeps the inner products of waves real, and so cheap.
        A sample keeps its own R if that would weigh some antenna wrongly, as beside a dead one.
        """
        assert self.precision is not None
        if self.diagonal is None:
            return self
        own = self.diagonal
        averaged = 2 / (1 / own + 1 / own.flip(-1))
        near = (own < _MOST_UNDERRATED * averaged).all(2, keepdim=True)
        precision = torch.diag_embed(torch.where(near, averaged, own))
        return replace(self, precision=precision.to(self.y.dtype))

"""A fit along the subcarriers alone, on a grid of delays. It makes no use of the array.

Interference is white in delay, so this fit cannot take it in, and its residual shows the noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.linear import inverse
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.grid import Grid

_OVERSAMPLING = 1.5

_FEW_PILOTS = 160
"""On no more pilots, the taps in use may take much of the noise at the others."""

MOST_TAPS = 768
"""The fit costs the cube of their number."""


class TapFit(NamedTuple):
    residual: Tensor  # like the data
    doubt: Tensor  # [B, G, observed]: the posterior variance of the fit, in noise variances
    gains: Tensor  # [B, T, rows, L]
    taps: Tensor  # [B, L]: the index of each gain's delay
    known: Tensor  # [B, L]: the share of each tap that the data determines
    exposed: Tensor  # [B, D]: the share of the noise at each delay that the residual keeps


class Taps:
    """The transforms between the observed subcarriers and D delays around the circle."""

    def __init__(self, grid: Grid) -> None:
        places = grid.columns - grid.columns[0]
        step = max(math.gcd(*places.tolist()), 1)
        self._places, self._regular = places // step, grid.regular and grid.count > _FEW_PILOTS
        self.folds = max(grid.alias[0] // step, 1)  # the aliases that remain
        unit = math.lcm(2, self.folds)
        self.size = math.ceil(_OVERSAMPLING * (int(self._places[-1]) + 1) / unit) * unit

    def analyse(self, x: Tensor) -> Tensor:
        """`sum over k of x[..., k] exp(2j pi k d / D)`, as `[..., D]`."""
        padded = x.new_zeros(*x.shape[:-1], self.size).index_copy_(-1, self._places, x)
        return torch.fft.ifft(padded, norm="forward")

    def synthesise(self, x: Tensor) -> Tensor:
        """The adjoint of `analyse`."""
        return torch.fft.fft(x).index_select(-1, self._places)

    def fit(self, y: Tensor, weights: Tensor, variance: Tensor) -> TapFit:
        """The Wiener fit `c = (F^H W F + 1 / variance)^-1 F^H W y` of `y[B, T, rows, observed]`.

        `weights[B, G, observed]` is W, and `variance[B, D]` is zero for the taps left out.
        """
        count = min(max(int((variance > 0).sum(1).max()), 1), MOST_TAPS)
        variance, taps = variance.topk(count, 1)
        groups = weights.shape[1]
        lags = ((taps[:, :, None] - taps[:, None]) % self.size).flatten(1)[:, None]
        lags = lags.expand(-1, groups, -1)
        kernel = self.analyse(weights.to(y.dtype))
        gram = kernel.gather(2, lags).unflatten(2, (count, count))
        used = (variance > 0)[:, None, :, None] & (variance > 0)[:, None, None]
        posterior = inverse(gram * used, 1 / (variance + (variance == 0))[:, None]) * used

        index = taps[:, None, None].expand(*y.shape[:3], -1)
        gains = matmul(self.analyse(y * weights[:, :, None]).gather(3, index), posterior.mT)
        fitted = self.synthesise(y.new_zeros(*y.shape[:3], self.size).scatter_(3, index, gains))
        by_lag = weights.new_zeros(len(y), groups, self.size, 2)
        by_lag.scatter_add_(
            2, lags[..., None].expand(-1, -1, -1, 2), torch.view_as_real(posterior.flatten(2))
        )
        doubt = self.synthesise(torch.view_as_complex(by_lag)).real.clamp_min(0)
        known = (posterior * gram.conj()).real.sum(3).mean(1).clamp(0, 1)
        exposed = variance.new_ones(len(y), self.size)
        if not self._regular:  # a delay's tone may lie in the span of distant ones
            lags = (torch.arange(self.size, device=y.device)[:, None] - taps[:, None]) % self.size
            cross = kernel.gather(2, lags.flatten(1)[:, None].expand(-1, groups, -1))
            cross = cross.unflatten(2, (self.size, count))
            taken = (matmul(cross, posterior) * cross.conj()).real.sum((1, 3))
            exposed = (1 - taken / weights.sum((1, 2))[:, None]).clamp_min(1e-6)
        return TapFit(y - fitted, doubt, gains, taps, known, exposed)

    def learnt(self, fit: TapFit, whitener: Tensor, level: Tensor) -> Tensor:
        """MacKay's update `[B, D]` of the taps' variances, for gains whitened by `[B, A, A]`."""
        white = matmul(whitener[:, None, None], fit.gains.unflatten(2, (-1, whitener.shape[-1])))
        variance = power(white).mean((1, 2, 3)) / (level[:, None] * fit.known.clamp_min(1e-9))
        kept = variance * (fit.known > 0.02)
        return level.new_zeros(len(level), self.size).scatter_(1, fit.taps, kept)

"""A channel estimator for Sionna 2."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from einops import einsum, rearrange
from torch import Tensor

from mtcpd_torch.estimator import run
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.options import Options

with torch.random.fork_rng():  # importing Sionna reseeds torch
    from sionna.phy.ofdm import BaseChannelEstimator, ResourceGrid

__all__ = ["MTCPDChannelEstimator"]


@dataclass(frozen=True)
class _Pilots:
    """The pilots of one stream on S symbols that use the same subcarriers."""

    symbols: Tensor  # [S]
    subcarriers: Tensor  # [fft_size], bool
    values: Tensor  # [S, fft_size], zero where there is none


def _layout(resource_grid: ResourceGrid) -> list[list[_Pilots]]:
    """The pilots of each stream, on the whole FFT grid, where the subcarriers are uniform."""
    pattern = resource_grid.pilot_pattern
    mask, pilots = pattern.mask.flatten(0, 1).bool(), pattern.pilots.flatten(0, 1)
    grid = pilots.new_zeros(*mask.shape[:2], resource_grid.fft_size)
    effective = torch.as_tensor(resource_grid.effective_subcarrier_ind, device=grid.device)
    grid[..., effective] = pilots.new_zeros(mask.shape).masked_scatter(mask, pilots)
    used = grid != 0
    if not used.flatten(1).any(1).all():
        raise ValueError("a stream has no pilots; give the resource grid a pilot pattern")
    if used.sum(0).max() > 1:
        raise ValueError(
            "streams share pilot positions, as with cover codes; use a pattern that separates "
            "them in frequency or time, such as 'kronecker'"
        )
    streams = []
    for values, present in zip(grid, used, strict=True):
        combs = present[present.any(1)].unique(dim=0)
        symbols = [(present == comb).all(1).nonzero()[:, 0] for comb in combs]
        streams.append(
            [_Pilots(s, comb, values[s]) for s, comb in zip(symbols, combs, strict=True)]
        )
    return streams


def _interpolation(symbols: Tensor, count: int) -> Tensor:
    """The weights `[count, S]` of linear interpolation, held beyond the outer pilot symbols."""
    known, order = symbols.double().sort()
    at = torch.arange(count, device=symbols.device).clamp(known[0], known[-1])
    after = torch.searchsorted(known, at)
    before = (after - 1).clamp_min(0)
    share = ((at - known[before]) / (known[after] - known[before]).clamp_min(1))[:, None]
    unit = torch.eye(len(known), dtype=known.dtype, device=known.device)[order]
    return (1 - share) * unit[before] + share * unit[after]


class MTCPDChannelEstimator(BaseChannelEstimator):  # type: ignore[misc]
    """Stands where `LSChannelEstimator` does, and needs no covariances.

    Least squares at each stream's pilots is followed by `mtcpd_torch.estimate`, which also fills in
    the other subcarriers. The mean over the pilot symbols is denoised first. Their deviations from
    it are denoised apart and interpolated in time, so a still channel has the gain of averaging
    and a moving one is followed.

    Args:
        resource_grid: its streams must not share pilot positions.
        array: the receiver's panel as `(num_cols, num_rows)`, or a line `(num_ant,)`.
        polarization: "blocks" for one of Sionna's dual-polarised panels.
        method: "auto" or "steering".
        backend: "auto", "torch", "numba" or "triton".
        kwargs: Sionna's `precision` and `device`.

    Input:
        y: complex `[batch, rx, rx_ant, ofdm_symbols, fft_size]`.
        no: the noise variance, `[batch, rx, rx_ant]` or only its first axes.

    Output:
        h_hat: `[batch, rx, rx_ant, tx, streams_per_tx, ofdm_symbols, effective_subcarriers]`.
        err_var: its error variance, of the same shape.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        array: Sequence[int],
        polarization: str | None = None,
        method: str = "auto",
        backend: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, **kwargs)
        self._options = Options(array, method, backend=backend, polarization=polarization)
        if self._options.slicewise:
            raise ValueError(f"method {method!r} cannot fill in a comb; use 'auto' or 'steering'")
        self._streams = _layout(resource_grid)
        self._transmitters = resource_grid.num_tx
        self._effective = torch.as_tensor(resource_grid.effective_subcarrier_ind)

    @torch.compiler.disable
    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        no = torch.as_tensor(no, device=y.device).to(y.real.dtype)
        no = no.reshape(no.shape + (1,) * (3 - no.ndim)).expand(y.shape[:3]).mean(2)
        channels, errors = zip(
            *(self._stream(y, no, groups) for groups in self._streams), strict=True
        )
        tx = self._transmitters
        h_hat = rearrange(list(channels), "(tx s) b r m t k -> b r m tx s t k", tx=tx)
        err_var = rearrange(list(errors), "(tx s) b r t -> b r 1 tx s t 1", tx=tx)
        return h_hat, err_var.expand(h_hat.shape)

    def _stream(self, y: Tensor, no: Tensor, groups: list[_Pilots]) -> tuple[Tensor, Tensor]:
        """The channel `[batch, rx, rx_ant, symbol, K]` and its error `[batch, rx, symbol]`."""
        channels, errors = zip(*(self._at_pilots(y, no, group) for group in groups), strict=True)
        symbols = torch.cat([group.symbols for group in groups]).to(y.device)
        weights = _interpolation(symbols, y.shape[3]).to(no.dtype)
        channel = torch.cat(channels, 3)[..., self._effective.to(y.device)]
        error = torch.cat(errors, 2) @ weights.T

        # Away from the pilots, the error grows with the change seen between them.
        span = (symbols.max() - symbols.min()).clamp_min(1)
        ends = (
            channel.detach()[:, :, :, symbols.argmax()]
            - channel.detach()[:, :, :, symbols.argmin()]
        )
        times = torch.arange(y.shape[3], device=y.device)
        beyond = (times - times.clamp(symbols.min(), symbols.max())).abs() / span
        error = error + power(ends).mean((2, 3))[..., None] * beyond.square()
        return einsum(channel, weights.to(y.dtype), "b r m s k, t s -> b r m t k"), error

    def _at_pilots(self, y: Tensor, no: Tensor, pilots: _Pilots) -> tuple[Tensor, Tensor]:
        """The channel `[batch, rx, rx_ant, S, fft_size]` and its error `[batch, rx, S]`."""
        values, count = pilots.values.to(y), len(pilots.symbols)
        inverse = torch.where(values != 0, 1 / values, 0)
        least_squares = y[:, :, :, pilots.symbols.to(y.device)] * inverse
        noise_var = no * power(inverse).sum() / (values != 0).sum()

        mean = least_squares.mean(3, keepdim=True)
        still = run(mean, self._options, noise_var / count, pilots.subcarriers)
        channel, error = still.channel.expand_as(least_squares), still.error_var
        if count > 1:
            # An orthonormal basis of the deviations keeps their noise white.
            centring = torch.eye(count, dtype=y.dtype, device=y.device) - 1 / count
            basis = torch.linalg.qr(centring).Q[:, :-1]
            drift = run(basis.mH @ least_squares, self._options, noise_var, pilots.subcarriers)
            channel = channel + basis @ drift.channel
            moving = drift.rank.any(-1) | (drift.structure["diffuse"] > 0.5)
            error = error + moving * drift.error_var * (count - 1) / count
        return channel, error[..., None].expand(-1, -1, count)

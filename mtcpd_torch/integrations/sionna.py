"""A channel estimator for Sionna 2."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.arrays import LIGHT, AntennaArray
from mtcpd_torch.calling.inputs import noise_variances, refuse_transforms
from mtcpd_torch.calling.misfit import warn_if_implausible
from mtcpd_torch.calling.reliability import warn_unreliable
from mtcpd_torch.options import Options
from mtcpd_torch.streams import Streams

with torch.random.fork_rng(devices=range(torch.cuda.device_count())):  # Sionna reseeds torch
    from sionna.phy.channel.tr38901 import PanelArray
    from sionna.phy.ofdm import BaseChannelEstimator, PilotPattern, ResourceGrid

__all__ = ["MTCPDChannelEstimator"]


def _pilot_grid(pattern: PilotPattern, effective: Tensor, fft_size: int) -> Tensor:
    """The pilots `[streams, symbols, fft_size]`, on the grid where the subcarriers are uniform."""
    mask = pattern.mask.flatten(0, 1).bool()
    pilots = pattern.pilots.flatten(0, 1)
    grid = pilots.new_zeros(*mask.shape[:2], fft_size)
    grid[..., effective.to(grid.device)] = pilots.new_zeros(mask.shape).masked_scatter(mask, pilots)
    return grid


def _translated(array: PanelArray) -> tuple[Sequence[int] | AntennaArray, str | None]:
    """Our array and polarisation. A single panel is uniform, which is the fast case."""
    if array.num_panels == 1:
        sizes = (int(array.num_cols_per_panel), int(array.num_rows_per_panel))
        return sizes, "blocks" if array.polarization == "dual" else None
    return AntennaArray(array.ant_pos, LIGHT / float(array._lambda_0), near_field=False), None


class _Pilots:
    """Named by the pickles of release 0.1."""


class MTCPDChannelEstimator(BaseChannelEstimator):  # type: ignore[misc]
    """Stands where `LSChannelEstimator` or `PUSCHLSChannelEstimator` does, with no covariances.

    The pilot symbols of a slot are one sequence for `mtcpd_torch.estimate`, which gives the channel
    on every symbol and subcarrier.

    Args:
        resource_grid: its streams may share pilots through cover codes or cyclic shifts.
        array: the receiver's own `PanelArray` or `AntennaArray` of Sionna, an
            `mtcpd_torch.AntennaArray`, a panel `(num_cols, num_rows)`, or a line `(num_ant,)`.
        polarization: "blocks" if those sizes are of a dual-polarised panel of Sionna.
        method: "auto" or "steering".
        backend: "auto", "torch", "numba" or "triton".
        kwargs: Sionna's `precision` and `device`.

    Input:
        y: complex `[batch, rx, rx_ant, ofdm_symbols, fft_size]`.
        no: the thermal noise variance, `[batch, rx, rx_ant]` or only its first axes. It is
            estimated if None, and where the pilots clearly show another level.

    Output:
        h_hat: `[batch, rx, rx_ant, tx, streams_per_tx, ofdm_symbols, effective_subcarriers]`.
        err_var: its error variance, of the same shape.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        array: Sequence[int] | AntennaArray | PanelArray,
        polarization: str | None = None,
        method: str = "auto",
        backend: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, **kwargs)
        if isinstance(array, PanelArray):
            array, own = _translated(array)
            if polarization not in (None, own):
                raise ValueError("Sionna's array brings its own polarization; drop that argument")
            polarization = own
        if isinstance(array, AntennaArray):
            warn_if_implausible(array)
        self._options = Options(array, method, backend=backend, polarization=polarization)
        if self._options.slicewise:
            raise ValueError(f"method {method!r} cannot fill in a comb; use 'auto' or 'steering'")
        self._transmitters = resource_grid.num_tx
        self._effective = torch.as_tensor(resource_grid.effective_subcarrier_ind)
        self._prepare(resource_grid.fft_size)

    def _prepare(self, fft_size: int) -> None:
        pilots = _pilot_grid(self._pilot_pattern, self._effective, fft_size)
        self._estimator = Streams(pilots, self._options)

    def _follow_pilots(self) -> None:
        """The pattern's pilots may have been set or loaded since the last call."""
        pilots = _pilot_grid(self._pilot_pattern, self._effective, self._estimator.subcarriers)
        if not self._estimator.is_for(pilots):
            self._estimator = Streams(pilots, self._options)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: x for name, x in super().__getstate__().items() if name != "_estimator"}
        return state | {"_fft_size": self._estimator.subcarriers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_streams" in state:  # release 0.1
            fft_size = len(state.pop("_streams")[0][0].subcarriers)
        elif "_estimator" in state:  # release 0.2.0
            fft_size = state.pop("_estimator").subcarriers
        else:
            fft_size = state.pop("_fft_size")
        super().__setstate__(state)
        self._prepare(fft_size)

    def call(self, y: Tensor, no: Tensor | None = None) -> tuple[Tensor, Tensor]:
        refuse_transforms()
        return self.with_noise_cov(y, no)[:2]

    @torch.compiler.disable
    def with_noise_cov(
        self, y: Tensor, no: Tensor | float | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`h_hat`, `err_var`, and the covariance `[batch, rx, rx_ant, rx_ant]` of the noise.

        The covariance includes the interference on the pilots, for an equaliser that rejects it.
        """
        y, no = self._convert((y, no))
        self._follow_pilots()
        if no is not None:
            no = torch.as_tensor(no, device=y.device)
            no = noise_variances(no.reshape(no.shape + (1,) * (3 - no.ndim)), y.shape[:3])
            no = no.view(-1, y.shape[2])
        slot = self._estimator(y.flatten(0, 1), no)
        warn_unreliable(slot.causes)
        if slot.misfit:
            warnings.warn(slot.misfit, stacklevel=2)
        h_hat, err_var = (
            rearrange(x, "(b r) m (tx s) t k -> b r m tx s t k", b=len(y), tx=self._transmitters)
            for x in slot[:2]
        )
        if len(self._effective) < y.shape[-1]:
            h_hat, err_var = (x[..., self._effective.to(y.device)] for x in (h_hat, err_var))
        return h_hat, err_var, slot.noise_cov.unflatten(0, y.shape[:2])

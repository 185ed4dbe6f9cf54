"""A `Reception` on every symbol of a slot with data, as an equaliser needs it."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.calling.misfit import unused_array
from mtcpd_torch.calling.reliability import count_causes
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.batching import new_result
from mtcpd_torch.options import Options
from mtcpd_torch.result import noise_covariance
from mtcpd_torch.streams.drift import drift
from mtcpd_torch.streams.reception import Receiver


class Slot(NamedTuple):
    channel: Tensor  # [B, M, streams, symbols, K]
    error_var: Tensor  # the same
    noise_cov: Tensor  # [B, M, M]
    causes: Counter[str]  # of the unreliable estimates
    misfit: str | None = None  # a warning, if the array does not fit the data


class Streams:
    """An estimator for streams with `pilots[streams, symbols, K]`, zero where there is none.

    Precoding bundles would fall between the interleaved combs of `Folded`, so each is its own user.
    """

    def __init__(self, pilots: Tensor, options: Options) -> None:
        self._pilots, self._receiver = pilots, Receiver(pilots, range(len(pilots)), options)

    @property
    def subcarriers(self) -> int:
        return self._pilots.shape[2]

    def is_for(self, pilots: Tensor) -> bool:
        return self._pilots.equal(pilots.to(self._pilots))

    def __call__(self, y: Tensor, noise_var: Tensor | None) -> Slot:
        """Estimate from `y[B, M, symbols, K]` and each antenna's `noise_var[B, M]`, if known."""
        receiver, antennas = self._receiver, y.shape[1]
        if len(y) == 0:
            channel = y.new_empty(0, antennas, *self._pilots.shape)
            return Slot(channel, channel.real, y.new_empty(0, antennas, antennas), Counter())
        channel, figures = receiver(y, noise_var, range(y.shape[2]))
        error_var = new_result(channel.real, *channel.shape)
        for stream, x in enumerate(figures):
            torch.mul(x.error[:, None], x.profile[..., None, None], out=error_var[:, :, stream])
        firsts = [figures[x.bundle.streams[0]] for x in receiver.folded]
        noise_cov = sum(noise_covariance(x.noise_var, x.excess, antennas) for x in firsts) / len(
            firsts
        )
        slot = Slot(
            channel,
            error_var,
            torch.as_tensor(noise_cov),
            count_causes(torch.cat([x.cause for x in figures])),
        )
        if isinstance(array := receiver.options.array, AntennaArray):
            data = receiver.folded[0].bundle.despread(y)[:, :, :1]
            slot = slot._replace(misfit=unused_array(array, data, firsts[0].shares))
        times = torch.cat([x.bundle.times for x in receiver.folded]).unique()
        return self._with_drift(slot, y, float(times)) if len(times) == 1 else slot

    def _with_drift(self, slot: Slot, y: Tensor, time: float) -> Slot:
        """`slot` with the error that motion adds, which pilots at a single `time` cannot show."""
        used = (self._pilots != 0).any(0).to(y.device)
        data, known = ~used.any(1), used.any(0)
        lags = torch.arange(len(used), dtype=torch.float64, device=y.device) - time
        channel = slot.channel.detach()[:, :, :, round(time), known]
        powers = power(channel).mean(3)
        shares = powers / powers.sum(2).mean(1)[:, None, None].clamp_min(torch.finfo(y.dtype).tiny)
        growth = drift(y[:, :, data][..., known], channel, lags[data])[:, None] * lags.square()
        added = shares[..., None] * growth.to(shares)[:, None, None]
        return slot._replace(error_var=slot.error_var + added[..., None])

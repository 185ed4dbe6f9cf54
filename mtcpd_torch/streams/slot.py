"""The channels of several streams over a slot, from the received grid and the pilot symbols."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.auto.model.layout import GivenNoise
from mtcpd_torch.auto.validate.check import count_causes
from mtcpd_torch.calling.batch import Batch, pursue_chunk
from mtcpd_torch.calling.misfit import unused_array
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.batching import in_light_chunks, new_result
from mtcpd_torch.numerics.chance import median
from mtcpd_torch.numerics.precision import full_precision, scaled
from mtcpd_torch.numerics.rows import map_tensors, padded_cat
from mtcpd_torch.options import Options
from mtcpd_torch.result import noise_covariance
from mtcpd_torch.streams.drift import drift
from mtcpd_torch.streams.sharing import Bundle, bundles

_LEAK = 0.25
"""Streams are estimated again if motion leaks this share of their error through a cover code."""


class Slot(NamedTuple):
    channel: Tensor  # [B, M, streams, symbols, K]
    error_var: Tensor  # the same
    noise_cov: Tensor  # [B, M, M]
    causes: Counter[str]  # of the unreliable estimates
    misfit: str | None = None  # a warning, if the array does not fit the data


class Streams:
    """An estimator for streams with `pilots[streams, symbols, K]`, zero where there is none."""

    def __init__(self, pilots: Tensor, options: Options) -> None:
        self._pilots, self._options = pilots, options
        # Bundles that differ only in their subcarriers go through one call.
        calls = defaultdict(list)
        for bundle in bundles(pilots):
            calls[tuple(bundle.times.tolist()), bundle.shifts].append(bundle)
        self._calls: list[list[Bundle]] = list(calls.values())

    @property
    def subcarriers(self) -> int:
        return self._pilots.shape[2]

    def is_for(self, pilots: Tensor) -> bool:
        return self._pilots.equal(pilots.to(self._pilots))

    def __call__(self, y: Tensor, noise_var: Tensor | None) -> Slot:
        """Estimate from `y[B, M, symbols, K]` and each antenna's `noise_var[B, M]`, if known."""
        everyone = [bundle for call in self._calls for bundle in call]
        snapshots = {bundle: bundle.despread(y) for bundle in everyone}
        slot = self._without_leaks(snapshots, noise_var)
        times = torch.cat([bundle.times for bundle in everyone]).unique()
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

    def _without_leaks(self, snapshots: dict[Bundle, Tensor], noise_var: Tensor | None) -> Slot:
        slot = self._estimate(snapshots, noise_var)
        everyone = list(snapshots)
        if all(bundle.symbols.shape[1] == 1 for bundle in everyone):
            return slot

        # A channel that moves between two symbols does not cancel under the other cover code.
        sent = slot.channel * self._pilots.to(slot.channel)
        worthwhile = torch.zeros(len(sent), dtype=torch.bool, device=sent.device)
        for bundle in everyone:
            leak = bundle.despread(sent.sum(2) - sent[:, :, bundle.streams].sum(2))
            snapshots[bundle] = snapshots[bundle] - leak
            leaked = power(leak.detach()).mean(1).sum((1, 2)) / int(bundle.pilots.sum())
            worthwhile |= leaked > _LEAK * slot.error_var[:, :, bundle.streams].mean((1, 2, 3, 4))
        rows = worthwhile.nonzero()[:, 0]
        if len(rows) == 0:
            return slot
        noise_var = None if noise_var is None else noise_var[rows]
        again = self._estimate({b: x[rows] for b, x in snapshots.items()}, noise_var)
        channel, error_var, noise_cov = (
            old.index_copy(0, rows, new) for old, new in zip(slot[:3], again[:3], strict=True)
        )
        return slot._replace(channel=channel, error_var=error_var, noise_cov=noise_cov)

    def _batch(self, call: list[Bundle], snapshots: Tensor, noise_var: Tensor | None) -> Batch:
        """The samples `[bundles * B, ...]` of `snapshots[bundles, B, M, T, K]`."""
        first, device = call[0], snapshots.device
        y = rearrange(snapshots, "c b m t k -> c b t m 1 k")
        pilots = torch.stack([bundle.pilots for bundle in call])[:, None]
        at = range(self._pilots.shape[1])
        batch = Batch.of(y, self._options, pilots=pilots, times=first.times, at=list(at))
        shifts = tuple(int(shift * first.divisions) for shift in first.shifts)
        batch = replace(
            batch, layout=replace(batch.layout, shifts=shifts, divisions=first.divisions)
        )
        if noise_var is None:
            return batch

        floors = torch.cat([noise_var.double() * bundle.noise_gain for bundle in call])
        level = median(floors, 1)[:, 0]
        shape = torch.diag_embed((floors / level[:, None]).nan_to_num(1, 1e6).clamp_min(1e-6))
        uneven = bool((floors != level[:, None]).any())
        noise = GivenNoise(level, shape.to(device, torch.complex128) if uneven else None)
        return replace(batch, noise=noise)

    def _fill(
        self, slot: Slot, call: list[Bundle], batch: Batch, rows: slice
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate some `rows` of a call's batch into the channel and error variance of `slot`.

        Returns their noise covariances, and their `cause` and `shares` as in `Fit`.
        """
        x, scale = pursue_chunk(batch, rows, self._options)
        size = len(slot.channel)
        for index in range(rows.start // size, (rows.stop - 1) // size + 1):
            first = max(rows.start, index * size)
            end = min(rows.stop, (index + 1) * size)
            source = slice(first - rows.start, end - rows.start)
            target = slice(first - index * size, end - index * size)
            bundle = call[index]
            for s, (stream, gain) in enumerate(
                zip(bundle.streams, bundle.gains.tolist(), strict=True)
            ):
                channel = rearrange(x.channel[source, s], "b t m 1 k -> b m t k")
                channel = channel if gain == 1 else channel / gain
                scaled(channel, scale[source], slot.channel[target, :, stream])
                shares = x.profile[source, ..., None] / abs(gain) ** 2
                torch.mul(x.error[source, s, None], shares, out=slot.error_var[target, :, stream])
        return noise_covariance(x.noise_var, x.excess, slot.channel.shape[1]), x.cause, x.shares

    def _estimate(self, snapshots: dict[Bundle, Tensor], noise_var: Tensor | None) -> Slot:
        like = next(iter(snapshots.values()))
        size, antennas = like.shape[:2]
        channel = new_result(like, size, antennas, *self._pilots.shape)
        error_var = new_result(like.real, *channel.shape)
        slot = Slot(channel, error_var, like.new_zeros(size, antennas, antennas), Counter())
        for call in self._calls if size else ():
            batch = self._batch(call, torch.stack([snapshots[x] for x in call]), noise_var)
            fill = partial(self._fill, slot, call, batch)
            with full_precision(like.device):
                chunks = [x for _, x in in_light_chunks(fill, batch.y, batch.working_bytes)]
            covariances, causes, shares = map_tensors(padded_cat, *chunks)
            for bundle, covariance in zip(call, covariances.split(size), strict=True):
                slot.noise_cov.add_(covariance / (bundle.noise_gain * len(snapshots)))
            slot.causes.update(count_causes(causes))
            if isinstance(array := self._options.array, AntennaArray) and not slot.misfit:
                slot = slot._replace(misfit=unused_array(array, batch.y[:, 0], shares))
        return slot

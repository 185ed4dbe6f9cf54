"""The channels of several streams over a slot, from the received grid and the pilot symbols."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.batch import Batch, pursue_chunk
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.batching import in_light_chunks
from mtcpd_torch.numerics.precision import full_precision
from mtcpd_torch.observation.drift import drift
from mtcpd_torch.observation.sharing import Bundle, bundles
from mtcpd_torch.observation.told import Told
from mtcpd_torch.options import Options
from mtcpd_torch.pursuit.check import count_causes
from mtcpd_torch.pursuit.denoise import Outcome
from mtcpd_torch.result import map_tensors, noise_covariance, padded_cat

_LEAK = 0.25
"""Streams are estimated again if motion leaks this share of their error through a cover code."""


class Slot(NamedTuple):
    channel: Tensor  # [B, M, streams, symbols, K]
    error_var: Tensor  # the same
    noise_cov: Tensor  # [B, M, M]
    causes: Counter[str]  # of the unreliable estimates


class Streams:
    """An estimator for streams with `pilots[streams, symbols, K]`, zero where there is none."""

    def __init__(self, pilots: Tensor, options: Options) -> None:
        self._pilots, self._options = pilots, options
        # Bundles that differ only in their subcarriers go through one call.
        calls = defaultdict(list)
        for bundle in bundles(pilots):
            calls[tuple(bundle.times.tolist()), bundle.shifts].append(bundle)
        self._calls: list[list[Bundle]] = list(calls.values())

    def __call__(self, y: Tensor, noise_var: Tensor) -> Slot:
        """Estimate from `y[B, M, symbols, K]` and each antenna's thermal `noise_var[B, M]`."""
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

    def _without_leaks(self, snapshots: dict[Bundle, Tensor], noise_var: Tensor) -> Slot:
        slot, everyone = self._estimate(snapshots, noise_var), list(snapshots)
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
        again = self._estimate({b: x[rows] for b, x in snapshots.items()}, noise_var[rows])
        channel, error_var, noise_cov = (
            old.index_copy(0, rows, new) for old, new in zip(slot[:3], again[:3], strict=True)
        )
        return Slot(channel, error_var, noise_cov, slot.causes)

    def _call(self, call: list[Bundle], snapshots: Tensor, noise_var: Tensor) -> Outcome:
        """The outcome `[bundles * B, ...]` for `snapshots[bundles, B, M, T, K]`."""
        first, device = call[0], snapshots.device
        y = rearrange(snapshots, "c b m t k -> c b t m 1 k")
        pilots = torch.stack([bundle.pilots for bundle in call])[:, None]
        at = range(self._pilots.shape[1])
        batch = Batch.of(y, self._options, pilots=pilots, times=first.times, at=list(at))

        floors = torch.cat([noise_var.double() * bundle.noise_gain for bundle in call])
        level = floors.median(1).values
        shape = torch.diag_embed((floors / level[:, None]).nan_to_num(1, 1e6).clamp_min(1e-6))
        uneven = bool((floors != level[:, None]).any())
        told = Told(level, shape.to(device, torch.complex128) if uneven else None)
        shifts = tuple(int(shift * first.divisions) for shift in first.shifts)
        geometry = replace(batch.geometry, shifts=shifts, divisions=first.divisions)
        batch = replace(batch, told=told, geometry=geometry)
        with full_precision(device):
            chunks = in_light_chunks(lambda rows: pursue_chunk(batch, rows, self._options), batch.y)
            return map_tensors(padded_cat, *(outcome for _, outcome in chunks))

    def _estimate(self, snapshots: dict[Bundle, Tensor], noise_var: Tensor) -> Slot:
        channels, errors, covariances, causes = {}, {}, [], Counter[str]()
        for call in self._calls:
            outcome = self._call(
                call, torch.stack([snapshots[bundle] for bundle in call]), noise_var
            )
            causes += count_causes(outcome.cause)
            for index, bundle in enumerate(call):
                rows = slice(index * len(noise_var), (index + 1) * len(noise_var))
                x = map_tensors(lambda t, rows=rows: t[rows], outcome)
                for s, (stream, gain) in enumerate(
                    zip(bundle.streams, bundle.gains.tolist(), strict=True)
                ):
                    channels[stream] = rearrange(x.channel[:, s], "b t m 1 k -> b m t k") / gain
                    errors[stream] = x.error[:, s, None] * x.profile[..., None] / abs(gain) ** 2
                covariance = noise_covariance(x.noise_var, x.excess, noise_var.shape[1])
                covariances.append(covariance / bundle.noise_gain)
        channel, error = (torch.stack([x[s] for s in sorted(x)], 2) for x in (channels, errors))
        return Slot(channel, error, torch.stack(covariances).mean(0), causes)

"""A delay per port, as from cyclic shifts, and a delay and phase per snapshot, as between packets.

They are taken out before the estimate and put back after it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from mtcpd_torch.auto.factors.alignment import (
    CONFIRMED,
    Array,
    centred,
    port_delays,
    ramps,
    snapshot_offsets,
)
from mtcpd_torch.auto.factors.samples import Estimator, Samples, with_rivals
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.stages import Outcome
from mtcpd_torch.auto.validate.gaps import weakened
from mtcpd_torch.numerics.rows import grouped, in_order, send
from mtcpd_torch.numerics.small import host_matmul

_ODDS = 10.0
"""Against a steady trend in the phases, before they are seen."""


def _at_wanted(factors: Array, layout: Layout) -> Array:
    """The expected `factors[B, T, K]` at the wanted times, as `[B, A, K]`.

    Between the snapshots, that is their mean along the best constant frequency offset. T random
    phases leave such a mean with a power above c with a chance of about `T (1 - c)^(T / 2 - 1)`.
    """
    steps = layout.in_steps()
    times = np.array(steps.times)
    wanted = np.array(steps.wanted)
    count = factors.shape[1]
    rates = 2j * math.pi * np.fft.fftfreq(16 * count)[:, None]
    rate = rates[(abs(host_matmul(np.exp(-rates * times), factors)) ** 2).sum(2).argmax(1)]
    turned = factors * np.exp(-rate * times)[..., None]
    middle = times - times.mean()
    rest = np.angle((turned * turned.mean(1, keepdims=True).conj()).sum(2))
    rate = rate + 1j * (rest @ middle / (middle @ middle))[:, None]
    mean = (factors * np.exp(-rate * times)[..., None]).mean(1, keepdims=True)
    chance = count * (1 - (abs(mean) ** 2).mean(2, keepdims=True)).clip(0) ** (count / 2 - 1)
    expected = np.exp(rate * wanted)[..., None] * mean / (1 + _ODDS * chance)
    distances = abs(wanted[:, None] - times)
    return np.where(distances.min(1)[:, None] < 1e-9, factors[:, distances.argmin(1)], expected)


def _aligned(
    estimate: Estimator, ports: Array, delays: Array, phasors: Array, samples: Samples
) -> Outcome:
    """Estimate without the `ports[B, N]` delays and the snapshots' `delays` and `phasors[B, T]`."""
    y, size = samples.y, samples.y.shape[-1]
    by_port = ramps(ports, size)
    by_snapshot = phasors[..., None] * ramps(delays, size)
    wanted = np.ones((len(y), len(samples.layout.wanted), size), complex)
    if (phasors != 1).any():
        wanted = _at_wanted(by_snapshot, samples.layout)

    def product(in_time: Array) -> torch.Tensor:
        return send(in_time[:, :, None, None] * by_port[:, None, :, None], y.device).to(y.dtype)

    x = estimate(samples.with_data(y * product(by_snapshot).conj()))
    turns = np.exp(1j * np.angle(wanted))
    channel, error = weakened(x.channel, x.error, send(abs(wanted), y.device).to(x.error)[:, None])
    # The paths are those of the first port, at the first wanted time.
    first = abs(np.subtract(samples.layout.times, samples.layout.wanted[0])).argmin()
    delay = x.paths.delay + send(delays[:, first, None], y.device).to(x.paths.delay) * x.paths.valid
    at_zero = wanted[:, 0, :1] * np.exp(-2j * math.pi * ports * centred(size)[0])
    at_zero = at_zero.repeat(x.paths.gains.shape[2] // ports.shape[1], 1)
    gains = x.paths.gains * send(at_zero[:, None], y.device).to(y.dtype)
    return replace(
        x,
        channel=channel * product(turns)[:, None],
        error=error,
        paths=replace(x.paths, delay=delay, gains=gains),
    )


def with_offsets(estimate: Estimator, samples: Samples) -> Outcome:
    """`estimate`, on aligned ports and snapshots where that explains the data better."""
    (batch, snapshots, count, _, _), device = samples.y.shape, samples.y.device
    layout = samples.layout
    if len(layout.shifts) > 1 or layout.width is not None:
        return estimate(samples)
    ports = np.zeros((batch, count))
    delays = np.zeros((batch, snapshots))
    phasors = np.ones_like(delays, complex)
    certain = np.zeros(batch, bool)
    for pattern, rows in grouped(samples.patterns, device):
        preview = samples.preview if rows.whole else samples.preview[rows.host]
        some = rows.host
        ports[some] = port_delays(preview, pattern)
        if samples.preview_is_partial and (late := some[ports[some].any(1)]).size:
            # In noise, a few antennas may show each port another part of the same profile.
            ports[late] = port_delays(samples.on_host(late), pattern, CONFIRMED)
        delays[some], phasors[some], certain[some] = snapshot_offsets(preview, pattern, layout)
    parameters = count * ports.any(1) + 2 * snapshots * (phasors != 1).any(1)
    parts = []

    def aligned(some: Array) -> Estimator:
        return partial(_aligned, estimate, ports[some], delays[some], phasors[some])

    for sure, rows in grouped(certain.tolist(), device):
        own = samples.select(rows)
        costs = grouped(parameters[rows.host].tolist(), device)
        rivals = [(some, aligned(rows.host[some.host]), cost) for cost, some in costs if cost]
        parts.append(
            (rows, aligned(rows.host)(own) if sure else with_rivals(estimate, own, rivals))
        )
    return in_order(parts)

"""A delay per port, as from cyclic shifts, and a delay and phase per snapshot, as between packets.

They are taken out before the estimate and put back after it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.nuisance.alignment import (
    CONFIRMED,
    Array,
    centred,
    port_delays,
    ramps,
    snapshot_offsets,
)
from mtcpd_torch.auto.nuisance.contender import Contender, Nuisance, Proposal
from mtcpd_torch.auto.validate.gaps import weakened
from mtcpd_torch.numerics.rows import Rows, grouped, send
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


@dataclass(frozen=True, eq=False)
class Offsets(Nuisance):
    ports: Array  # [B, N]: their delays
    delays: Array  # [B, T]: those of the snapshots
    phasors: Array  # [B, T]

    def select(self, rows: Rows) -> Offsets:
        return Offsets(*(x[rows.host] for x in (self.ports, self.delays, self.phasors)))

    def _by_snapshot(self, size: int) -> Array:
        return self.phasors[..., None] * ramps(self.delays, size)

    def _product(self, in_time: Array, y: Tensor) -> Tensor:
        """The factors `in_time[B, T, K]` times those of the ports, as `[B, T, N, 1, K]`."""
        by_port = ramps(self.ports, y.shape[-1])[:, None, :, None]
        return send(in_time[:, :, None, None] * by_port, y.device).to(y.dtype)

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        y = measurement.y
        yield measurement.with_data(y * self._product(self._by_snapshot(y.shape[-1]), y).conj())

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        x, y, layout, size = next(fits), measurement.y, measurement.layout, measurement.y.shape[-1]
        wanted = np.ones((len(y), len(layout.wanted), size), complex)
        if (self.phasors != 1).any():
            wanted = _at_wanted(self._by_snapshot(size), layout)
        shares = send(abs(wanted), y.device).to(x.error)[:, None]
        channel, error = weakened(x.channel, x.error, shares)

        # The paths are those of the first port, at the first wanted time.
        first = abs(np.subtract(layout.times, layout.wanted[0])).argmin()
        late = send(self.delays[:, first, None], y.device).to(x.paths.delay)
        at_zero = wanted[:, 0, :1] * np.exp(-2j * math.pi * self.ports * centred(size)[0])
        at_zero = at_zero.repeat(x.paths.gains.shape[2] // self.ports.shape[1], 1)
        gains = x.paths.gains * send(at_zero[:, None], y.device).to(y.dtype)
        return replace(
            x,
            channel=channel * self._product(np.exp(1j * np.angle(wanted)), y)[:, None],
            error=error,
            timing=x.timing + late.to(x.timing),
            paths=replace(x.paths, delay=x.paths.delay + late * x.paths.valid, gains=gains),
        )


def aligned(contender: Contender) -> Iterator[Proposal]:
    """The offsets of the samples that show any."""
    if (measurement := contender.seen()) is None:
        return
    (batch, snapshots, count, _, _), layout = measurement.y.shape, measurement.layout
    if len(layout.shifts) > 1 or layout.width is not None or snapshots == count == 1:
        return
    ports = np.zeros((batch, count))
    delays = np.zeros((batch, snapshots))
    phasors = np.ones_like(delays, complex)
    certain = np.zeros(batch, bool)
    for pattern, rows in grouped(measurement.patterns, measurement.device):
        preview = measurement.preview if rows.whole else measurement.preview[rows.host]
        some = rows.host
        ports[some] = port_delays(preview, pattern)
        if measurement.preview_is_partial and (late := some[ports[some].any(1)]).size:
            # In noise, a few antennas may show each port another part of the same profile.
            ports[late] = port_delays(measurement.on_host(late), pattern, CONFIRMED)
        delays[some], phasors[some], certain[some] = snapshot_offsets(preview, pattern, layout)
    parameters = count * ports.any(1) + 2 * snapshots * (phasors != 1).any(1)
    labels = list(zip(parameters.tolist(), certain.tolist(), strict=True))
    for (cost, sure), rows in grouped(labels, measurement.device):
        if cost:
            offsets = Offsets(ports, delays, phasors).select(rows)
            yield contender.propose(
                rows, offsets, cost=None if sure else cost, certain=sure, warm=False
            )

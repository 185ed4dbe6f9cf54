"""A delay per port, as from cyclic shifts, and a delay and phase per snapshot, as between packets.

They are taken out before the estimate and put back after it. Nothing tells the phase of a packet
that was not seen, so its estimate is zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from mtcpd_torch.auto import error
from mtcpd_torch.auto.contender import CERTAIN, Contender, Proposal
from mtcpd_torch.auto.fit import Nuisance
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import Times
from mtcpd_torch.auto.nuisance.alignment import CONFIRMED, port_delays, snapshot_offsets
from mtcpd_torch.auto.rendered import Render, Rendered
from mtcpd_torch.numerics.delays import Array, ramps
from mtcpd_torch.numerics.rows import Rows, grouped, send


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
        yield replace(measurement, y=y * self._product(self._by_snapshot(y.shape[-1]), y).conj())

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        x, y, layout = parts[0](at), measurement.y, measurement.layout.wanting(at)
        wanted = self._by_snapshot(y.shape[-1])[:, layout.nearest]
        known = layout.seen | (self.phasors == 1).all(1, keepdims=True)
        x = error.weakened(x, send(known, y.device).to(x.error)[:, None, :, None])

        # The paths are those of the first port, at the first wanted time.
        late = send(self.delays[:, layout.nearest[0], None], y.device).to(x.paths.delay)
        at_zero = wanted[:, 0, :1] * ramps(self.ports, y.shape[-1])[..., 0] * known[:, :1]
        at_zero = at_zero.repeat(x.paths.gains.shape[2] // self.ports.shape[1], 1)
        gains = x.paths.gains * send(at_zero[:, None], y.device).to(y.dtype)
        return replace(
            x,
            channel=x.channel * self._product(wanted, y)[:, None],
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
    for cost, rows in grouped(np.where(certain, CERTAIN, parameters).tolist(), measurement.device):
        if cost:
            offsets = Offsets(ports, delays, phasors).select(rows)
            yield Proposal(rows, contender.rival(rows, offsets), cost)

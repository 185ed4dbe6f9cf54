"""A long sequence, cut into overlapping windows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mtcpd_torch.auto.fit import Nuisance
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import Times
from mtcpd_torch.auto.rendered import Render, Rendered

_OVERLAP = 6
"""The snapshots that successive windows share."""


@dataclass(frozen=True)
class Windows(Nuisance):
    """Each has `size` snapshots, and serves the times in its middle."""

    size: int

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        last = max(len(measurement.layout.times) - self.size, 0)
        for start in (*range(0, last, self.size - _OVERLAP), last):
            yield measurement.snapshots(slice(start, start + self.size))

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        place = np.searchsorted(measurement.layout.times, at) - _OVERLAP // 2
        windows, whole = (place // (self.size - _OVERLAP)).clip(0, len(parts) - 1), None
        for window in dict.fromkeys(windows.tolist()):
            served = np.flatnonzero(windows == window).tolist()
            x = parts[window](tuple(at[a] for a in served))
            if whole is None:
                whole = x.moved(lambda z: z.new_empty(*z.shape[:2], len(at), *z.shape[3:]))
            else:
                whole = whole.joined(x)
            whole.channel[:, :, served], whole.error[:, :, served] = x.channel, x.error
        assert whole is not None
        return whole

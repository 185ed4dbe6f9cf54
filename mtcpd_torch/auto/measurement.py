"""What was measured of some samples, before they are put on a grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.model.pattern import Pattern, pattern_of
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.numerics.rows import Rows, send
from mtcpd_torch.numerics.small import cached

_PREVIEW_ENTRIES, _FEWEST_ANTENNAS = 4096, 2
"""A preview has about so many entries per snapshot, and at least so many antennas."""


def preview_of(y: Tensor) -> NDArray[Any]:
    """Some antennas of `y[B, T, N, M, K]` on the host, which are enough to look for factors."""
    step = min(y.shape[2:].numel() // _PREVIEW_ENTRIES, y.shape[3] // _FEWEST_ANTENNAS)
    return y.detach()[:, :, :, :: max(step, 1)].cpu().numpy()


@dataclass(frozen=True, eq=False)
class Measurement:
    """Normalised data that shares its times.

    Attributes:
        y: `[B, T, N, M, K]`.
        masks: bool `[B, T, K]`, the pilots.
    """

    y: Tensor
    masks: NDArray[np.bool_]
    layout: Layout
    given: GivenNoise
    recipe: Recipe

    @property
    def device(self) -> torch.device:
        return self.y.device

    @property
    def is_direct(self) -> bool:
        """Whether each entry shows one entry of one channel, with no combiner or shared pilots."""
        return self.given.combiner is None and len(self.layout.shifts) == 1

    @cached
    def preview(self) -> NDArray[Any]:
        return preview_of(self.y)

    @cached
    def patterns(self) -> list[Pattern]:
        if len(self.masks) == 1 or (self.masks == self.masks[:1]).all():
            return [pattern_of(self.masks[0])] * len(self.masks)
        return list(map(pattern_of, self.masks))

    @property
    def preview_is_partial(self) -> bool:
        return bool(self.preview.shape[3] < self.y.shape[3])

    def on_host(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        """Some samples of `y` with all their antennas, to confirm what the preview suggests."""
        return self.y.detach().index_select(0, send(rows, self.y.device)).cpu().numpy()

    def changed(self, **changes: Any) -> Measurement:
        """The same data, whose preview is not made again."""
        other = replace(self, **changes)
        if "preview" in vars(self):
            vars(other)["preview"] = self.preview
        return other

    def select(self, rows: Rows) -> Measurement:
        """Some of the samples."""
        if rows.whole:
            return self
        y, given = rows.take((self.y, self.given))
        other = replace(self, y=y, masks=self.masks[rows.host], given=given)
        if "preview" in vars(self):
            vars(other)["preview"] = self.preview[rows.host]
        return other

    def snapshots(self, index: slice | list[int], layout: Layout) -> Measurement:
        """Some of the snapshots, which have this `layout`."""
        y, masks = self.y[:, index], self.masks[:, index]
        given, combiner = self.given, self.given.combiner
        if combiner is not None and combiner.shape[1] > 1:
            given = replace(given, combiner=combiner[:, index])
        return replace(self, y=y, masks=masks, layout=layout, given=given)

    def without(self, held: int) -> Measurement:
        """Without the snapshot `held`, whose time is then the only one wanted."""
        times = self.layout.times
        others = [t for t in range(len(times)) if t != held]
        fewer = replace(self.layout, times=tuple(times[t] for t in others), at=(times[held],))
        return self.snapshots(others, fewer)

    def measured(self) -> Measurement:
        """Without the snapshots that have no pilots. Those must be the same in every sample."""
        if len(self.layout.times) == 1:
            return self
        layout = self.layout
        seen = np.flatnonzero(self.masks[0].any(1)).tolist()
        if len(seen) == len(layout.times):
            return self
        times = tuple(layout.times[t] for t in seen)
        return self.snapshots(seen, replace(layout, times=times, at=layout.wanted))

    def with_data(self, y: Tensor, **changes: Any) -> Measurement:
        return replace(self, y=y, **changes)

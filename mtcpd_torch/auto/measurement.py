"""What was measured of some samples, before they are put on a grid."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.model.pattern import Kind, Pattern, pattern_of
from mtcpd_torch.auto.prior import Prior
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
    """Normalised data that shares its times."""

    y: Tensor  # [B, T, N, M, K]
    masks: NDArray[np.bool_]  # [B, T, K]: the pilots
    layout: Layout  # with no wanted times
    given: GivenNoise
    recipe: Recipe
    prior: Prior | None = None  # where a search starts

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

    def kinds(self) -> list[Kind]:
        """Of each sample's pilots."""
        return [pattern.kind for pattern in self.patterns]

    def on_grid(self, layout: Layout) -> tuple[Tensor, Grid]:
        """For samples with one kind of pilots: the data `[B, T, N, M, P]` there, and the grid."""
        own = tuple(self.patterns)
        period = own[0].kind.period
        if (layout.width or 0) > 1 / period + 1e-9 and any(x.alias > 0.999 for x in own):
            raise ValueError(
                f"delay_range is {layout.width:g} wide, but pilots with a period of {period} "
                f"tell at most {1 / period:g} apart; narrow it"
            )
        grid = Grid(layout, own, max(len(x.columns) for x in own), self.y.dtype, self.device)
        y = (grid := grid.reused()).pick(self.y)
        return y if grid.unweighted else y.where(grid.pilots[:, :, None, None], 0), grid

    @property
    def preview_is_partial(self) -> bool:
        return bool(self.preview.shape[3] < self.y.shape[3])

    def on_host(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        """Some samples of `y` with all their antennas, to confirm what the preview suggests."""
        return self.y.detach().index_select(0, send(rows, self.y.device)).cpu().numpy()

    def select(self, rows: Rows, **changes: Any) -> Measurement:
        """Some of the samples, with other `changes` that leave their preview as it is."""
        some = slice(None) if rows.whole else rows.host
        own = {name: getattr(self, name) for name in {"y", "given", "prior"} - changes.keys()}
        changes = {"masks": self.masks[some], **rows.take(own), **changes}
        other = replace(self, **changes)
        if "preview" in vars(self):
            vars(other)["preview"] = self.preview[some]
        return other

    def at_times(self, times: Iterable[float], **changes: Any) -> Measurement:
        """Other snapshots, which the `changes` describe."""
        return replace(self, layout=replace(self.layout, times=tuple(map(float, times))), **changes)

    def snapshots(self, index: slice | list[int]) -> Measurement:
        """Some of the snapshots."""
        given, combiner, y, masks = self.given, self.given.combiner, self.y, self.masks
        if combiner is not None and combiner.shape[1] > 1:
            given = replace(given, combiner=combiner[:, index])
        times = np.array(self.layout.times)[index]
        return self.at_times(times, y=y[:, index], masks=masks[:, index], given=given)

    def without(self, held: int) -> Measurement:
        """Without one snapshot, and without paths that may have been found with its help."""
        return replace(self, prior=None).snapshots([t for t in range(self.y.shape[1]) if t != held])

    def measured(self) -> Measurement:
        """Without the snapshots that have no pilots. Those must be the same in every sample."""
        seen = self.masks[0].any(1)
        return self if seen.all() else self.snapshots(np.flatnonzero(seen).tolist())

"""Where some samples were measured: their antennas, pilots and times."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.model.aperture import Aperture
from mtcpd_torch.auto.model.codebook import Codebook, codebook_of
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.model.panel import Panel, panel_of
from mtcpd_torch.auto.model.pattern import Kind, Pattern
from mtcpd_torch.numerics.algebra import fast_length, per_sample, scattered, steering
from mtcpd_torch.numerics.rows import Rows, send
from mtcpd_torch.numerics.small import cached, remembered

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Grid:
    """The layout of samples `[B, T, N, X * Y, P]`: snapshots, ports, antennas and pilots.

    Ports are the UE antennas and polarisations, which share each path but not its gain. A leading
    axis b below is B, or 1 if the samples share their pilots.
    """

    layout: Layout  # with its times in steps
    patterns: tuple[Pattern, ...]  # b of one kind
    size: int  # P: a sample with fewer observed subcarriers is padded at the end
    dtype: torch.dtype  # the complex type of the work
    device: torch.device

    def reused(self) -> Grid:
        """If the samples share their pilots, a recent equal grid with all that follows from it."""
        if len(set(self.patterns)) > 1:
            return self
        return _shared(self.layout, self.patterns[:1], self.size, self.dtype, self.device)

    def changed(self, dtype: torch.dtype | None = None, **layout: Any) -> Grid:
        """The same pilots, in another precision or with other fields of the layout."""
        if not layout and dtype == self.dtype:
            return self
        changed = replace(self.layout, **layout)
        return Grid(changed, self.patterns, self.size, dtype or self.dtype, self.device).reused()

    def select(self, rows: Rows) -> Grid:
        """The grid of some of the samples."""
        if rows.whole or len(self.patterns) == 1:
            return self
        return replace(self, patterns=tuple(self.patterns[row] for row in rows.host))

    def figures(self, figure: Callable[[Pattern], Any]) -> NDArray[Any]:
        """A figure or an array `[b, ...]` of each pattern, on the host."""
        if len(self.patterns) == 1:
            return np.array([figure(self.patterns[0])])
        distinct = {pattern: figure(pattern) for pattern in set(self.patterns)}
        return np.array([distinct[pattern] for pattern in self.patterns])

    def each(self, figure: Callable[[Pattern], Any], dtype: torch.dtype | None = None) -> Tensor:
        """`figures` on the device, by default in the real working type."""
        values = torch.from_numpy(self.figures(figure))
        return values.to(self.device, dtype or self.dtype.to_real(), non_blocking=True)

    # The antennas and the times

    @cached
    def panel(self) -> Panel:
        return panel_of(self.layout.panel, self.dtype, self.device)

    @cached
    def aperture(self) -> Aperture | None:
        """What gives the response in place of the `panel`, unless the array was set aside."""
        return self.layout.aperture if self.antennas > 1 else None

    @property
    def codebook(self) -> Codebook:
        return codebook_of(self.aperture, self.subcarriers, self.cells, self.dtype, self.device)

    @cached
    def array(self) -> Panel | Aperture:
        return self.aperture or self.panel

    @cached
    def antennas(self) -> int:
        return math.prod(self.layout.panel)

    @property
    def snapshots(self) -> int:
        return len(self.layout.times)

    @cached
    def nearest(self) -> tuple[Tensor, Tensor]:
        """The snapshot `[A]` nearest to each wanted time, and whether it is at that time."""
        return send(np.array(self.layout.nearest), self.device), send(self.layout.seen, self.device)

    @cached
    def closest_shares(self) -> Tensor:
        """`[A]`: the weights of a mean over the wanted times that are closest to any snapshot."""
        closest = self.layout.closest
        return send(closest / closest.sum(), self.device).to(self.dtype.to_real())

    # The pilots

    @cached
    def kind(self) -> Kind:
        return self.patterns[0].kind

    @property
    def subcarriers(self) -> int:
        return self.kind.subcarriers

    @cached
    def complete(self) -> bool:
        return self.kind.regular and self.size == self.subcarriers

    @cached
    def count(self) -> Tensor:
        """The mean number `[b]` of pilots per snapshot."""
        return self.each(lambda pattern: pattern.count)

    def padded(self, values: Any, mode: Any = "constant") -> Any:
        """The host's `values[..., n]`, one per observed subcarrier, as `[..., P]`."""
        missing = self.size - values.shape[-1]
        widths = [(0, 0)] * (values.ndim - 1) + [(0, missing)]
        return np.pad(values, widths, mode) if missing else values

    @cached
    def columns(self) -> Tensor:
        """The subcarrier `[b, P]` of each column."""
        return self.each(lambda pattern: self.padded(pattern.columns, "edge"), torch.int64)

    @cached
    def slots(self) -> Tensor:
        """The same `[b, P]`, in strides from the first pilot."""
        return (self.columns - self.columns[:, :1]) // self.kind.stride

    @cached
    def pilots(self) -> Tensor:
        """Bool `[b, G, P]`: which columns each group of snapshots observes."""
        return self.each(lambda pattern: self.padded(pattern.mask[:, pattern.columns]), torch.bool)

    @cached
    def mask(self) -> Tensor:
        """Bool `[b, G, K]`: the same over all subcarriers."""
        return self.each(lambda pattern: pattern.mask, torch.bool)

    @cached
    def unweighted(self) -> bool:
        """Whether every column is a pilot of every sample and snapshot."""
        return all(pattern.count == self.size for pattern in self.patterns)

    @cached
    def taper(self) -> Tensor:
        """A Hann window `[b, P]` with no zero entry, scaled to keep the power of white noise."""
        hann = self.each(lambda pattern: self.padded(np.hanning(len(pattern.columns) + 2)[1:-1]))
        return hann * ((hann > 0).sum(1, True) / hann.square().sum(1, True)).sqrt()

    def pick(self, x: Tensor) -> Tensor:
        """The columns `[B, ..., P]` of `x[B, ..., K]`. The padding repeats the last."""
        if self.unweighted and self.size == self.subcarriers:
            return x
        x = x.expand(max(len(x), len(self.patterns)), *x.shape[1:])
        return x.gather(-1, per_sample(self.columns, x.ndim).expand(*x.shape[:-1], -1))

    def spread_out(self, x: Tensor) -> Tensor:
        """Undo `pick`, with zeros for the other subcarriers. The padding must be zero."""
        return x if self.complete else scattered(x, self.columns, self.subcarriers)

    @cached
    def pilot_shares(self) -> Tensor:
        """`[b, K]`: the weights of a mean over the subcarriers that any snapshot observes."""
        return self.each(lambda pattern: pattern.mask.any(0) / len(pattern.columns))

    @cached
    def band_shares(self) -> Tensor:
        """The same over the sounded band: the pilots, and an eighth of their span on each side."""
        k = np.arange(self.subcarriers)
        inside = self.each(lambda p: abs(k - p.columns[[0, -1]].mean()) <= 0.625 * p.span)
        return inside / inside.sum(1, keepdim=True)

    def on_slots(self, x: Tensor, size: int) -> Tensor:
        """As `spread_out`, on up to `size` slots."""
        return x if self.kind.regular else scattered(x, self.slots, size)

    def from_slots(self, x: Tensor) -> Tensor:
        """Undo `on_slots`."""
        if self.kind.regular:
            return x[..., : self.size]
        return x.gather(-1, per_sample(self.slots, x.ndim).expand(*x.shape[:-1], -1))

    # The delays, in units of 1 / subcarrier spacing

    @property
    def streams(self) -> int:
        return len(self.layout.shifts)

    @cached
    def folds(self) -> int:
        """The delay window of one stream is 1 / `folds` wide."""
        return math.lcm(self.kind.period, self.layout.divisions)

    @property
    def copies(self) -> list[int]:
        """Where each stream's window starts, in window widths."""
        return [shift * self.folds // self.layout.divisions for shift in self.layout.shifts]

    @property
    def bins(self) -> int:
        """The size of a DFT over all subcarriers on whose grid all aliases fall alike."""
        return math.ceil(self.kind.oversampling * self.subcarriers / self.folds) * self.folds

    @cached
    def cells(self) -> int:
        """The same for the search, whose quicker DFT is over the slots.

        Where a squint moves antennas by whole taps, those are the taps of the whole band.
        """
        slots, unit = self.kind.slots, self.folds // self.kind.stride
        if self.array.transit * self.subcarriers >= 1:
            slots = math.ceil(self.subcarriers / self.kind.stride)
        return fast_length(math.ceil(self.kind.oversampling * slots / unit)) * self.folds

    def delays(self, count: int) -> Tensor:
        """The float64 delays `[1, count]` of a DFT."""
        return send(np.arange(count)[None] / count, self.device)

    def stream_of(self, delay: Tensor, start: Tensor) -> Tensor:
        """The stream `[B, n]` whose window is nearest to `delay[B, n]`, given `start[B]`."""
        middles = start[:, None, None] + self.window_starts + 0.5 / self.folds
        return torch.cos(2 * math.pi * (delay[..., None] - middles)).argmax(-1)

    def inside(self, delay: Tensor, start: Tensor) -> Tensor:
        """Which of `delay[B, n]` lie in some stream's window; the first starts at `start[B]`."""
        starts = start[:, None, None] + self.window_starts
        margin, width = self._window_extent
        return ((delay[..., None] - starts + margin) % 1 < width).any(-1)

    @cached
    def window_starts(self) -> Tensor:
        """The delay `[S]` that each stream's shift adds."""
        return send(np.array(self.copies) / self.folds, self.device)

    @cached
    def _window_extent(self) -> tuple[Tensor, Tensor]:
        """A narrow window reaches to the DFT bins beside it: that margin, and the whole width.

        The search in a stream's window goes on up to the next stream's.
        """
        width = self.layout.width or 1 / self.folds
        spare = max((1 / self.folds - width) / 2, 0)
        margin = self.each(lambda p: [[min(0.5 / p.span, spare)]], torch.float64)
        count = self.folds // self.kind.period
        gaps = [min((b - a) % count or count for b in self.copies) for a in self.copies]
        free = gaps if self.kind.period == self.kind.stride else [1] * self.streams
        return margin + 1e-9, width * send(np.array(free, float), self.device) + 2 * margin

    def turns(self, delay: Tensor) -> Tensor:
        """`exp(-2j pi delay[...] k)` as `[..., K]`."""
        k = torch.arange(self.subcarriers, device=self.device)
        return steering(-delay, k, self.dtype).mul_(math.sqrt(self.subcarriers))

    @cached
    def codes(self) -> Tensor:
        """The factor `[S, K]` that each stream's shift puts on its channel."""
        return self.turns(self.window_starts)

    # The plane waves

    @cached
    def modes(self) -> list[int]:
        """The derivatives of a wave: those over the array, and then 2 for the delay."""
        return [*self.array.derivatives, *[2] * self.kind.resolves]

    @cached
    def frequencies(self) -> int:
        """The real parameters in the place of a plane wave."""
        return len(self.modes) - bool(self.array.bend)

    @cached
    def strides(self) -> Tensor:
        """Float64 `[b, 3]`: the change of place for one radian at one standard deviation, or 0."""
        spreads = self.each(lambda pattern: [*self.panel.spreads, pattern.spread], torch.float64)
        return torch.where(spreads > 0, 1 / (2 * math.pi * spreads.sqrt()), 0)

    @cached
    def corner(self) -> Tensor:
        """Float64 `[b, 3]`: the phase at the first antenna and subcarrier, per unit of place."""
        x, y = self.layout.panel
        return math.pi * self.each(lambda p: [1 - x, 1 - y, 2 * p.middle], torch.float64)


def per_grid(function: Callable[..., T]) -> Callable[..., T]:
    """Keep `function(grid, ...)` for as long as the grid lives."""

    @wraps(function)
    def remembered(grid: Grid, *arguments: Any) -> T:
        results = vars(grid).setdefault("_remembered", {})
        key = (function, arguments)
        if key not in results:
            results[key] = function(grid, *arguments)
        return results[key]

    return remembered


_shared = remembered(32)(Grid)

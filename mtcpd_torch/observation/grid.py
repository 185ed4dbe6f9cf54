"""Where a sample was measured: its antennas, pilots and times, and what they can tell apart."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import centred, kron, power, steering

_ALIAS_LOBE, _TELLING_LOBE = 0.55, 0.8
"""Two delays count as aliases if their tones have at least this squared correlation. Under the
second, a strong path still shows which it is."""

_FEWEST_PERIODS = 2.5
"""A pattern is periodic if it repeats this often. Fewer groups are separate sub-bands."""

_HIGH_LOBE = 0.15
"""Beside such a side lobe, a path between two DFT bins could be the lower of the two."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The layout of samples `[T, N, X * Y, observed]`: snapshots, ports, antennas, subcarriers.

    Ports are the UE antennas and polarisations, which share each path but not its gain.

    Attributes:
        panel: (X, Y).
        pilots: bool `[G, K]`, with G = 1 if all snapshots have the same pilots, and T otherwise.
        times: float64 `[T]`, in units of the usual step between two snapshots.
        at: float64 `[A]`, the times wanted, or None for `times`.
        shifts: streams may share the pilots. Stream s then arrives `shifts[s]` later in delay, in
            units of 1 / (`divisions` * subcarrier spacing).
        width: of the delay window, if the caller gave it.
    """

    panel: tuple[int, int]
    pilots: Tensor
    times: Tensor
    at: Tensor | None = None
    shifts: tuple[int, ...] = (0,)
    divisions: int = 1
    width: float | None = None

    @property
    def antennas(self) -> int:
        return math.prod(self.panel)

    @property
    def subcarriers(self) -> int:
        return self.pilots.shape[1]

    @property
    def snapshots(self) -> int:
        return len(self.times)

    @property
    def wanted(self) -> Tensor:
        return self.times if self.at is None else self.at

    @cached_property
    def _pilots(self) -> Tensor:
        """The pilots on the host, where the few numbers that follow from them are needed."""
        return self.pilots.cpu()

    @cached_property
    def _columns(self) -> Tensor:
        return self._pilots.any(0).nonzero()[:, 0]

    @cached_property
    def columns(self) -> Tensor:
        """The indices of the subcarriers that any snapshot observes."""
        return self._columns.to(self.pilots.device)

    @cached_property
    def count(self) -> float:
        """The mean number of pilots per snapshot."""
        return int(self._pilots.sum()) / len(self.pilots)

    @property
    def complete(self) -> bool:
        return self.count == self.subcarriers

    @cached_property
    def regular(self) -> bool:
        """Whether all snapshots have the same, evenly spaced pilots."""
        return len(self.pilots) == 1 and len(self._columns.diff().unique()) <= 1

    @cached_property
    def span(self) -> int:
        """The subcarriers from the first pilot to the last, with a share of the gaps."""
        count, extent = len(self._columns), int(self._columns[-1] - self._columns[0])
        return round(extent * count / (count - 1)) if count > 1 else 1

    @cached_property
    def spreads(self) -> tuple[float, float, float]:
        """The variance of the positions along X, Y and one snapshot's pilots: the resolution."""
        index = torch.arange(self.subcarriers, dtype=torch.float64, device="cpu")
        within = [float(index[row].var(correction=0)) for row in self._pilots]
        x, y = ((size * size - 1) / 12 for size in self.panel)
        return x, y, sum(within) / len(within)

    @cached_property
    def positions(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each antenna's X and Y `[M]`, and each subcarrier `[K]`, counted from the middle."""
        x, y = (centred(size, self.pilots.device) for size in self.panel)
        k = torch.arange(self.subcarriers, dtype=torch.float64, device=x.device)
        k = k - (k * self.pilots).sum() / (self.count * len(self.pilots))
        return kron(x, torch.ones_like(y)), kron(torch.ones_like(x), y), k

    @cached_property
    def one_antenna(self) -> Grid:
        return replace(self, panel=(1, 1))

    @cached_property
    def one_snapshot(self) -> Grid:
        return replace(self, times=self.times[:1], at=None)

    @cached_property
    def one_stream(self) -> Grid:
        return replace(self, shifts=(0,))

    @cached_property
    def alias(self) -> tuple[int, float]:
        """The period P of the pilots, and the squared correlation of two tones 1 / P apart."""
        if self.complete or self.spreads[2] == 0:
            return 1, 0.0
        if self.regular:
            return int(self._columns[1] - self._columns[0]), 1.0
        # Over longer periods, tones would be alike merely because they are close.
        longest = int(math.sqrt(12 * self.spreads[2] + 1) / _FEWEST_PERIODS)
        size, lobes = len(self._lobes), self._lobes
        # A comb that skips DC has its lobes a little off.
        reach = math.ceil(0.75 * size / self.span)
        for period in range(longest, 1, -1):
            first = round(size / period) - reach
            lobe, place = lobes[first : first + 2 * reach + 1].max(0)
            if lobe >= _ALIAS_LOBE and round(size / (first + int(place))) == period:
                return period, float(lobe)
        return 1, 0.0

    @cached_property
    def _lobes(self) -> Tensor:
        """The squared correlation of two tones, over their distance around the circle."""
        size = 24 * math.ceil(self.subcarriers / 3)
        lobes = power(torch.fft.fft(self._pilots.double(), size)).mean(0)
        return lobes / lobes[0]

    @cached_property
    def side_lobe(self) -> float:
        """The highest peak that gaps in the pilots put beside a path, as a share of its power."""
        if self.regular or self.spreads[2] == 0:
            return 0.0
        size, lobes = len(self._lobes), self._lobes
        first = math.ceil(2 * size / math.sqrt(12 * self.spreads[2] + 1))  # beyond the main lobe
        beside = lobes[first : size // (2 * self.alias[0]) + 1]
        return float(beside.max()) if len(beside) else 0.0

    @property
    def lobes_tell(self) -> bool:
        """Whether a path's aliases are low enough for the data to tell them from the path."""
        return 0 < self.alias[1] < _TELLING_LOBE

    @property
    def folds(self) -> int:
        """The delay window of one stream is 1 / `folds` wide."""
        return math.lcm(self.alias[0], self.divisions)

    @property
    def copies(self) -> list[int]:
        """Where each stream's window starts, in window widths."""
        return [shift * self.folds // self.divisions for shift in self.shifts]

    @cached_property
    def bins(self) -> int:
        """The size of a DFT over the subcarriers on whose grid all aliases fall alike."""
        fine = 2 if self.side_lobe > _HIGH_LOBE or self.lobes_tell else 1
        return math.ceil(fine * self.subcarriers / self.folds) * self.folds

    @cached_property
    def nearest(self) -> tuple[Tensor, Tensor]:
        """The snapshot `[A]` nearest to each wanted time, and whether it is at that time."""
        distance, index = (self.wanted[:, None] - self.times).abs().min(1)
        return index, distance < 1e-9

    def pick(self, x: Tensor) -> Tensor:
        """The observed subcarriers of `x[..., K]`."""
        return x if len(self.columns) == self.subcarriers else x.index_select(-1, self.columns)

    def spread_out(self, x: Tensor) -> Tensor:
        """Undo `pick`, with zeros for the other subcarriers."""
        if len(self.columns) == self.subcarriers:
            return x
        return x.new_zeros(*x.shape[:-1], self.subcarriers).index_copy(-1, self.columns, x)

    def tones(self, delay: Tensor, dtype: torch.dtype) -> Tensor:
        """`exp(-2j pi delay[...] k)` as `[..., K]`."""
        k = torch.arange(self.subcarriers, device=delay.device)
        return steering(-delay, k, dtype).mul_(math.sqrt(self.subcarriers))

    def stream_of(self, delay: Tensor, start: Tensor) -> Tensor:
        """The stream `[B, n]` whose window is nearest to `delay[B, n]`, given `start[B]`."""
        middles = start[:, None, None] + (delay.new_tensor(self.copies) + 0.5) / self.folds
        return torch.cos(2 * math.pi * (delay[..., None] - middles)).argmax(-1)

    def inside(self, delay: Tensor, start: Tensor) -> Tensor:
        """Which of `delay[B, n]` lie in some stream's window; the first starts at `start[B]`."""
        starts = start[:, None, None] + delay.new_tensor(self.copies) / self.folds
        width = self.width or 1 / self.folds
        # A narrow window reaches to the DFT bins beside it.
        margin = max(min(0.5 / self.span, (1 / self.folds - width) / 2), 0)
        return ((delay[..., None] - starts + margin + 1e-9) % 1 < width + 2 * margin).any(-1)

    def codes(self, dtype: torch.dtype) -> Tensor:
        """The factor `[S, K]` that each stream's shift puts on its channel."""
        shifts = torch.tensor(self.shifts, dtype=torch.float64, device=self.pilots.device)
        return self.tones(shifts / self.divisions, dtype)

"""The typed groups of an evaluation's settings, and the checks on their values."""

from __future__ import annotations

import math
import re
from dataclasses import asdict, dataclass, field
from typing import Any

from mtcpd_torch.calling.names import PCM_THRESHOLD, PRESETS

SCENARIOS = {"uma": "UMa", "umi": "UMi", "rma": "RMa"}
_SHAPES = ("panel", "line", "circle", "subarrays", "file")
_TIME_AXES = ("t", "time", "symbol")
_LONGEST_RANGE = 1000


def require(name: str, value: object, holds: bool, expected: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {expected}, not {value!r}")


def _range(name: str, text: str) -> list[float]:
    """The numbers of `first:step:last`, or of `range(start, stop, step)` without its stop."""
    number = r"\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*"
    expected = "a list as in [-20,0], or a range as in -20:4:4 (first:step:last) or range(-20,5,4)"
    count = 0.0
    if found := re.fullmatch(f"{number}:{number}:{number}", text):
        first, step, last = map(float, found.groups())
        count = round((last - first) / step, 6) + 1 if step and last != first else 0.0
    elif found := re.fullmatch(rf"range\({number},{number}(?:,{number})?\)", text):
        first, stop, step = map(float, found.groups("1"))
        count = math.ceil(round((stop - first) / step, 6)) if step else 0.0
    require(name, text, count % 1 == 0 and 1 <= count <= _LONGEST_RANGE, expected)
    return [round(first + index * step, 9) for index in range(int(count))]


def numbers(name: str, value: Any, low: float, high: float) -> list[float]:
    """The distinct numbers of a list, of a range or of a single value, rising."""
    values = _range(name, value) if isinstance(value, str) else value
    values = values if isinstance(values, list) else [values]
    fit = all(type(number) in (int, float) and low <= number <= high for number in values)
    require(name, value, fit and bool(values), f"a list of numbers from {low} to {high}")
    return sorted({float(number) + 0.0 for number in values})


@dataclass
class Dataset:
    name: str = "???"
    realizations: int | None = None
    array: list[int] = field(default_factory=lambda: [8, 8])

    def check(self) -> None:
        for name, value in asdict(self).items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                require(f"dataset.{name}", value, 0 < value < math.inf, "positive")


@dataclass
class SampleDataset(Dataset):
    bandwidth: float = 100e6
    subcarriers: int = 512


@dataclass
class PathsDataset(SampleDataset):
    path: str = "???"


@dataclass
class Tr38901Dataset(SampleDataset):
    scenario: str = "uma"
    los: bool | None = False
    ue_antennas: int = 2
    carrier_frequency: float = 3.6e9

    def check(self) -> None:
        super().check()
        known = self.scenario in SCENARIOS
        require("dataset.scenario", self.scenario, known, " or ".join(SCENARIOS))


@dataclass
class SyntheticDataset(Dataset):
    paths: int = 10
    ue_antennas: int = 2
    subcarriers: int = 512


@dataclass
class FileDataset(Dataset):
    path: str = "???"
    variable: str | None = None
    axes: str | None = None
    polarization: str | None = None
    fft_order: bool = False
    bandwidth: float | None = None
    subcarriers: int | None = None
    domain: str | None = None
    time_axis: str | None = None

    def check(self) -> None:
        super().check()
        if self.time_axis == "auto":
            axes = (self.axes or "").strip().lower()
            names = " ".join(PRESETS.get(axes, [axes])).replace(",", " ").split()
            self.time_axis = next((name for name in _TIME_AXES if name in names), None)
            if self.time_axis is None:
                raise ValueError(
                    "moving links from a file need a time axis; name one t, as in "
                    "\"dataset.axes='n t bs ue sc'\", or give its name as dataset.time_axis"
                )
        self.time_axis = self.time_axis and self.time_axis.lower()


DATASETS = {
    "sample": SampleDataset,
    "paths": PathsDataset,
    "tr38901": Tr38901Dataset,
    "synthetic": SyntheticDataset,
    "file": FileDataset,
}


@dataclass
class TensorizationChoice:
    name: str = "prime"
    sizes: list[list[int]] | None = None


@dataclass
class RankRule:
    name: str = "pcm"
    rank: int | None = None
    threshold: float = PCM_THRESHOLD


@dataclass
class Impairment:
    """See docs/evaluation.md. The defaults change nothing, so any of them may be combined."""

    name: str = "none"
    early: float = 0.0
    period: int = 1
    group: int = 1
    interferers: int = 0
    interference_db: float = 10.0
    noisy_antennas: int = 0
    noisy_db: float = 30.0
    dead_antennas: int = 0
    gain_db: float = 0.0
    phase_degrees: float = 0.0

    def check(self) -> None:
        for name, value in asdict(self).items():
            if name != "name":
                low = 0 if isinstance(value, int) else -200
                require(f"impairment.{name}", value, low <= value <= 1e4, f"from {low} to 10000")
        require("impairment.group", self.group, 1 <= self.group <= self.period, "from 1 to period")

    def changes(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        defaults = asdict(Impairment(self.name))
        return {key: value for key, value in asdict(self).items() if value != defaults[key]}


@dataclass
class ArrayChoice:
    """See docs/arrays.md."""

    name: str = "panel"
    shape: str = "panel"
    path: str | None = None
    carrier_frequency: float | None = 3.5e9
    bandwidth: float | None = None
    distances: list[float] | None = None
    chains: int | None = None

    def check(self, dataset: Dataset) -> None:
        require("array.shape", self.shape, self.shape in _SHAPES, f"one of {', '.join(_SHAPES)}")
        for name in ("carrier_frequency", "bandwidth", "chains"):
            value = getattr(self, name)
            unset = value is None and (name != "carrier_frequency" or self.shape == "file")
            require(f"array.{name}", value, unset or 0 < (value or 0) < math.inf, "positive")
        drawn = isinstance(dataset, SyntheticDataset) and self.shape != "panel"
        if self.distances is not None:
            rising = len(self.distances) == 2 and 0 < self.distances[0] <= self.distances[1] < 1e9
            require("array.distances", self.distances, rising, "[nearest, farthest] in metres")
            require(
                "array.distances", self.distances, drawn, "null unless links are drawn on a shape"
            )
        if self.shape == "panel":
            require("array.bandwidth", self.bandwidth, self.bandwidth is None, "null for a panel")
        elif self.shape != "file":
            suits = drawn or isinstance(dataset, FileDataset | PathsDataset)
            require("dataset", dataset.name, suits, f"synthetic or a file for a {self.shape}")

    def changes(self) -> dict[str, Any]:
        """The settings that differ from their defaults. A file counts by its content."""
        defaults = asdict(ArrayChoice(self.name, path=self.path))
        return {key: value for key, value in asdict(self).items() if value != defaults[key]}


@dataclass
class Mobility:
    """A moving link is sounded repeatedly, and judged one interval after the last sounding."""

    speeds_kmh: Any = field(default_factory=list)
    soundings: int | None = 8
    interval: float = 2.5e-3


@dataclass
class Sounding:
    """Users share a sounding symbol, and are served one period later. See docs/sounding.md."""

    users: Any = field(default_factory=list)
    comb: int = 4
    shifts: int = 2
    near_far_db: float = 20.0
    timing_error: float = 0.25e-6
    periods: int = 1
    period: float = 5e-3
    speed_kmh: float = 3.0

    def check(self) -> None:
        require("sounding.comb", self.comb, self.comb in (2, 4), "2 or 4")
        ranges: dict[str, tuple[float, float]] = {
            "shifts": (1, 12),
            "near_far_db": (0, 100),
            "timing_error": (0, 1e-3),
        }
        ranges |= {"periods": (1, 1000), "period": (1e-6, 10), "speed_kmh": (0, 1000)}
        for name, (low, high) in ranges.items():
            value = getattr(self, name)
            require(f"sounding.{name}", value, low <= value <= high, f"from {low:g} to {high:g}")
        users, room = numbers("sounding.users", self.users, 1, 1000), self.comb * self.shifts
        fit = all(count % 1 == 0 and count <= room for count in users)
        expected = f"whole numbers up to {room}, which is sounding.comb times sounding.shifts"
        require("sounding.users", self.users, fit, expected)
        self.users = [int(count) for count in users]

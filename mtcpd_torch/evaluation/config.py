"""The typed configuration of an evaluation. The values are in `conf/`."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from mtcpd_torch.names import PAPER_METHODS, PCM_THRESHOLD, PRESETS, RULES

PLAIN_ESTIMATORS = ("perfect", "none", "auto", "steering", "dft", "lmmse", "genie")
MOVING_ESTIMATORS = ("perfect", "stale", "single", "joint", "predict", "wiener")
SCENARIOS = {"uma": "UMa", "umi": "UMi", "rma": "RMa"}
AVERAGED = tuple(f"{method}-avg" for method in PAPER_METHODS)
_RULES = ("avg", *RULES)
_SHAPES = ("panel", "line", "circle", "subarrays", "file")
_TIME_AXES = ("t", "time", "symbol")
_LONGEST_RANGE = 1000


def _check(name: str, value: object, holds: bool, expected: str) -> None:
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
    _check(name, text, count % 1 == 0 and 1 <= count <= _LONGEST_RANGE, expected)
    return [round(first + index * step, 9) for index in range(int(count))]


def _numbers(name: str, value: Any, low: float, high: float) -> list[float]:
    """The distinct numbers of a list, of a range or of a single value, rising."""
    values = _range(name, value) if isinstance(value, str) else value
    values = values if isinstance(values, list) else [values]
    fit = all(type(number) in (int, float) and low <= number <= high for number in values)
    _check(name, value, fit and bool(values), f"a list of numbers from {low} to {high}")
    return sorted({float(number) + 0.0 for number in values})


@dataclass
class Dataset:
    name: str = "???"
    realizations: int | None = None
    array: list[int] = field(default_factory=lambda: [8, 8])

    def check(self) -> None:
        for name, value in asdict(self).items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                _check(f"dataset.{name}", value, 0 < value < math.inf, "positive")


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
        _check("dataset.scenario", self.scenario, known, " or ".join(SCENARIOS))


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
                _check(f"impairment.{name}", value, low <= value <= 1e4, f"from {low} to 10000")
        _check("impairment.group", self.group, 1 <= self.group <= self.period, "from 1 to period")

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
        _check("array.shape", self.shape, self.shape in _SHAPES, f"one of {', '.join(_SHAPES)}")
        for name in ("carrier_frequency", "bandwidth", "chains"):
            value = getattr(self, name)
            unset = value is None and (name != "carrier_frequency" or self.shape == "file")
            _check(f"array.{name}", value, unset or 0 < (value or 0) < math.inf, "positive")
        drawn = isinstance(dataset, SyntheticDataset) and self.shape != "panel"
        if self.distances is not None:
            rising = len(self.distances) == 2 and 0 < self.distances[0] <= self.distances[1] < 1e9
            _check("array.distances", self.distances, rising, "[nearest, farthest] in metres")
            _check(
                "array.distances", self.distances, drawn, "null unless links are drawn on a shape"
            )
        if self.shape == "panel":
            _check("array.bandwidth", self.bandwidth, self.bandwidth is None, "null for a panel")
        elif self.shape != "file":
            suits = drawn or isinstance(dataset, FileDataset | PathsDataset)
            _check("dataset", dataset.name, suits, f"synthetic or a file for a {self.shape}")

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
class Config:
    experiment: str = "???"
    dataset: Dataset = "???"  # type: ignore[assignment]
    tensorization: TensorizationChoice = field(default_factory=TensorizationChoice)
    rank_rule: RankRule = field(default_factory=RankRule)
    impairment: Impairment = field(default_factory=Impairment)
    array: ArrayChoice = field(default_factory=ArrayChoice)
    mobility: Mobility = field(default_factory=Mobility)
    snr_db: Any = "???"
    estimators: Any = "???"
    custom: dict[str, Any] = field(default_factory=dict)
    drawn_realizations: int = "???"  # type: ignore[assignment]
    max_rank: int = 40
    max_iter: int = 1000
    tol: float = 1e-6
    downlink_snr_db: float = 10.0
    seed: int = 0
    device: str = "auto"
    backend: str = "auto"
    shard_size: int = 32
    output_dir: str | None = None
    label: str | None = ""
    report_only: bool = False

    @property
    def moving(self) -> bool:
        return self.mobility.speeds_kmh != [] or bool(getattr(self.dataset, "time_axis", None))

    def check(self, live: Sequence[str] = ()) -> None:
        """Refuse a bad value, and bring the lists to their one spelling.

        `live` names the custom estimators that were passed as objects.
        """
        for name in ("drawn_realizations", "shard_size", "max_rank"):
            _check(name, getattr(self, name), getattr(self, name) >= 1, "at least 1")
        _check("seed", self.seed, self.seed >= 0, "at least 0")
        known = re.fullmatch(r"auto|cpu|cuda(:\d+)?", self.device) is not None
        _check("device", self.device, known, "auto, cpu or cuda")
        threshold = self.rank_rule.threshold
        _check("rank_rule.threshold", threshold, 0 < threshold <= 1, "between 0 and 1")
        _check("downlink_snr_db", self.downlink_snr_db, abs(self.downlink_snr_db) <= 200, "in dB")
        self.dataset.check()
        self.impairment.check()
        self.array.check(self.dataset)
        if self.moving:
            self._check_mobility()

        self.snr_db = _numbers("snr_db", self.snr_db, -200, 200)
        names = self.estimators if isinstance(self.estimators, list) else [self.estimators]
        _check("estimators", self.estimators, bool(names), "a list of at least one name")
        names = [str(name) for name in names]
        self._check_custom(live)
        if not set(names) & set(self.custom):
            names += list(self.custom)
        customs = (*self.custom, *live)
        spelt = (name if name in customs else self._spell(name) for name in (*names, *live))
        self.estimators = list(dict.fromkeys(spelt))

    def _check_custom(self, live: Sequence[str]) -> None:
        """A name becomes that of a folder, on file systems that ignore case too."""
        taken = {*PLAIN_ESTIMATORS, *MOVING_ESTIMATORS}
        for name in (*self.custom, *live):
            if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w .,+=()-]{0,59}", name):
                raise ValueError(
                    f"{name!r} cannot name an estimator; begin with a letter or digit, and use at "
                    "most 60 of those, spaces and _.,+=()-"
                )
            if name.casefold() in taken or name.casefold().partition("-")[0] in PAPER_METHODS:
                raise ValueError(f"the estimator name {name!r} is taken; choose another")
            taken.add(name.casefold())
        for name, arguments in self.custom.items():
            if not isinstance(arguments, dict) or not isinstance(arguments.get("_target_"), str):
                raise ValueError(
                    f"custom.{name} needs a target; add +custom.{name}._target_=my_module.MyClass"
                )

    def _check_mobility(self) -> None:
        mobility, drawn = self.mobility, isinstance(self.dataset, Tr38901Dataset)
        if mobility.speeds_kmh != []:
            mobility.speeds_kmh = _numbers("mobility.speeds_kmh", mobility.speeds_kmh, 0, 1000)
        enough = mobility.soundings is None or mobility.soundings >= 1
        _check("mobility.soundings", mobility.soundings, enough, "at least 1")
        _check("mobility.interval", mobility.interval, 0 < mobility.interval <= 1, "in seconds")
        timed = drawn or bool(getattr(self.dataset, "time_axis", None))
        choices = "uma, or file with dataset.time_axis, for moving links"
        _check("dataset", self.dataset.name, timed, choices)
        one = drawn or len(mobility.speeds_kmh) <= 1
        _check("mobility.speeds_kmh", mobility.speeds_kmh, one, "[] or the one speed of the file")

    def _spell(self, name: str) -> str:
        if self.moving:
            drawn = isinstance(self.dataset, Tr38901Dataset)
            known = [e for e in MOVING_ESTIMATORS if drawn or e != "wiener"]
            choices = f"among {', '.join(known)} or a custom one for these moving links"
            _check("estimators", name, name in known, choices)
            return name
        if name in PAPER_METHODS:
            choice = self.rank_rule
            name += f"-{choice.rank if choice.name == 'fixed' else choice.name}"
        method, _, rule = name.partition("-")
        fixed = re.fullmatch("[1-9][0-9]*", rule) is not None and int(rule) <= self.max_rank
        if name not in PLAIN_ESTIMATORS and not (
            method in PAPER_METHODS and (fixed or rule in _RULES)
        ):
            raise ValueError(
                f"unknown estimator {name!r}; choose from {', '.join(PLAIN_ESTIMATORS)}, or mtcpd- "
                f"or cpd- followed by {', '.join(_RULES)} or a rank up to max_rank={self.max_rank}"
                f"; for your own, add +custom.{name}._target_=my_module.MyClass"
            )
        return name

    def identity(self) -> dict[str, Any]:
        """The settings that stored results depend on. All others may change between runs.

        A setting that format version 1 began without is left out while it has its default.
        """
        dataset = asdict(self.dataset)
        unset = (key for key in ("domain", "time_axis") if dataset.get(key) is None)
        free = ("realizations", "path", *unset)
        shared = ("seed", "max_rank", "max_iter", "tol", "downlink_snr_db", "shard_size")
        timing = ("soundings", "interval") if self.moving else ()
        return {
            **{f"dataset.{key}": value for key, value in dataset.items() if key not in free},
            "tensorization": self.tensorization.sizes or self.tensorization.name,
            "rank_rule.threshold": self.rank_rule.threshold,
            **{name: getattr(self, name) for name in shared},
            **{f"impairment.{key}": value for key, value in self.impairment.changes().items()},
            **{f"array.{key}": value for key, value in self.array.changes().items()},
            **{f"mobility.{name}": getattr(self.mobility, name) for name in timing},
        }

"""The typed configuration of an evaluation. The values are in `conf/`."""

from __future__ import annotations

import math
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mtcpd_torch.evaluation import sources
from mtcpd_torch.evaluation.tr38901 import SCENARIOS
from mtcpd_torch.files.channels import Request
from mtcpd_torch.inputs import check_count
from mtcpd_torch.options import PAPER_METHODS, Options
from mtcpd_torch.paper.rank import PCM_THRESHOLD, RULES

PLAIN_ESTIMATORS = ("perfect", "none", "auto", "steering", "dft", "lmmse", "genie")
_RULES = ("avg", *RULES)


def _check(name: str, value: object, holds: bool, expected: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {expected}, not {value!r}")


@dataclass
class Dataset:
    name: str = "???"
    realizations: int | None = None
    array: list[int] = field(default_factory=lambda: [8, 8])

    def open(self, seed: int) -> sources.Source:
        raise NotImplementedError

    def check(self) -> None:
        for name, value in asdict(self).items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                _check(f"dataset.{name}", value, 0 < value < math.inf, "positive")

    def _shape(self, ue_antennas: int, subcarriers: int) -> tuple[int, int, int]:
        return math.prod(self.array), ue_antennas, subcarriers


@dataclass
class SampleDataset(Dataset):
    bandwidth: float = 100e6
    subcarriers: int = 512

    def open(self, seed: int) -> sources.Source:
        return sources.path_file(sources.SAMPLE, self.bandwidth, self.subcarriers)


@dataclass
class PathsDataset(SampleDataset):
    path: str = "???"

    def open(self, seed: int) -> sources.Source:
        return sources.path_file(Path(self.path).expanduser(), self.bandwidth, self.subcarriers)


@dataclass
class Tr38901Dataset(SampleDataset):
    scenario: str = "uma"
    los: bool | None = False
    ue_antennas: int = 2
    carrier_frequency: float = 3.6e9

    def open(self, seed: int) -> sources.Source:
        _check(
            "dataset.scenario", self.scenario, self.scenario in SCENARIOS, " or ".join(SCENARIOS)
        )
        return sources.tr38901(
            seed,
            self.bandwidth,
            self._shape(self.ue_antennas, self.subcarriers),
            scenario=self.scenario,
            los=self.los,
            array=Options(self.array).panel,
            carrier_frequency=self.carrier_frequency,
        )


@dataclass
class SyntheticDataset(Dataset):
    paths: int = 10
    ue_antennas: int = 2
    subcarriers: int = 512

    def open(self, seed: int) -> sources.Source:
        shape = self._shape(self.ue_antennas, self.subcarriers)
        return sources.plane_waves(seed, Options(self.array).panel, shape, self.paths)


@dataclass
class FileDataset(Dataset):
    path: str = "???"
    variable: str | None = None
    axes: str | None = None
    polarization: str | None = None
    fft_order: bool = False
    bandwidth: float | None = None
    subcarriers: int | None = None

    def open(self, seed: int) -> sources.Source:
        told = {k: v for k, v in asdict(self).items() if k in Request.__dataclass_fields__}
        request = Request(**told, option="dataset.{}=")
        return sources.channel_files(Path(self.path).expanduser(), request)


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
class Config:
    experiment: str = "???"
    dataset: Dataset = "???"  # type: ignore[assignment]
    tensorization: TensorizationChoice = field(default_factory=TensorizationChoice)
    rank_rule: RankRule = field(default_factory=RankRule)
    snr_db: Any = "???"
    estimators: Any = "???"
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
    label: str = ""
    report_only: bool = False

    def check(self) -> None:
        """Refuse a bad value, and bring the SNRs and the estimators to their one spelling."""
        for name in ("drawn_realizations", "shard_size", "max_rank"):
            check_count(getattr(self, name), name)
        _check("seed", self.seed, self.seed >= 0, "at least 0")
        known = re.fullmatch(r"auto|cpu|cuda(:\d+)?", self.device) is not None
        _check("device", self.device, known, "auto, cpu or cuda")
        threshold = self.rank_rule.threshold
        _check("rank_rule.threshold", threshold, 0 < threshold <= 1, "between 0 and 1")
        _check("downlink_snr_db", self.downlink_snr_db, abs(self.downlink_snr_db) <= 200, "in dB")
        self.dataset.check()
        self.options("mtcpd")

        snrs, names = (v if isinstance(v, list) else [v] for v in (self.snr_db, self.estimators))
        numbers = all(type(snr) in (int, float) and abs(snr) <= 200 for snr in snrs)
        _check("snr_db", self.snr_db, numbers and bool(snrs), "a list of numbers within +-200 dB")
        _check("estimators", self.estimators, bool(names), "a list of at least one name")
        self.snr_db = sorted({float(snr) + 0.0 for snr in snrs})
        self.estimators = list(dict.fromkeys(self._spell(str(name)) for name in names))

    def _spell(self, name: str) -> str:
        if name in PAPER_METHODS:
            name += (
                f"-{self.rank_rule.rank if self.rank_rule.name == 'fixed' else self.rank_rule.name}"
            )
        method, _, rule = name.partition("-")
        fixed = re.fullmatch("[1-9][0-9]*", rule) is not None and int(rule) <= self.max_rank
        if name not in PLAIN_ESTIMATORS and not (
            method in PAPER_METHODS and (fixed or rule in _RULES)
        ):
            raise ValueError(
                f"unknown estimator {name!r}; choose from {', '.join(PLAIN_ESTIMATORS)}, or mtcpd- "
                f"or cpd- followed by {', '.join(_RULES)} or a rank up to max_rank={self.max_rank}"
            )
        return name

    def options(self, method: str) -> Options:
        """The estimator's options for one method."""
        tensorization = self.tensorization.sizes or self.tensorization.name
        return Options(
            self.dataset.array,
            method,
            backend=self.backend,
            polarization=getattr(self.dataset, "polarization", None),
            tensorization=tensorization if method == "mtcpd" else None,
            max_iter=self.max_iter,
            tol=self.tol,
        )

    def identity(self) -> dict[str, Any]:
        """The settings that stored results depend on. All others may change between runs."""
        free = ("realizations", "path")
        dataset = {f"dataset.{k}": v for k, v in asdict(self.dataset).items() if k not in free}
        shared = ("seed", "max_rank", "max_iter", "tol", "downlink_snr_db", "shard_size")
        return {
            **dataset,
            "tensorization": self.tensorization.sizes or self.tensorization.name,
            "rank_rule.threshold": self.rank_rule.threshold,
            **{name: getattr(self, name) for name in shared},
        }

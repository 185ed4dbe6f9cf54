"""The typed configuration of an evaluation. The values are in `conf/`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from mtcpd_torch.calling.names import PAPER_METHODS, RULES, check_limit
from mtcpd_torch.evaluation.choices import (
    ArrayChoice,
    Dataset,
    Impairment,
    Mobility,
    RankRule,
    SampleDataset,
    Sounding,
    TensorizationChoice,
    Tr38901Dataset,
    numbers,
    require,
)

PLAIN_ESTIMATORS = ("perfect", "none", "auto", "steering", "dft", "lmmse", "genie")
MOVING_ESTIMATORS = ("perfect", "stale", "single", "joint", "predict", "track", "wiener")
SOUNDING_ESTIMATORS = ("perfect", "alone", "auto", "track", "mtcpd-pcm", "dft", "lmmse")
AVERAGED = tuple(f"{method}-avg" for method in PAPER_METHODS)
_RULES = ("avg", *RULES)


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
    sounding: Sounding = field(default_factory=Sounding)

    @property
    def moving(self) -> bool:
        return self.mobility.speeds_kmh != [] or bool(getattr(self.dataset, "time_axis", None))

    @property
    def multi_user(self) -> bool:
        return bool(self.sounding.users != [])

    def stored_names(self) -> dict[str, tuple[str, float | None]]:
        """Each estimator with its speed or number of users, if any, by the name of its records."""
        return {
            name if value is None else f"{name}@{value:g}": (name, value)
            for value in self.sounding.users or self.mobility.speeds_kmh or [None]
            for name in self.estimators
        }

    def check(self, live: Sequence[str] = ()) -> None:
        """Refuse a bad value, and bring the lists to their one spelling.

        `live` names the custom estimators that were passed as objects.
        """
        for name in ("drawn_realizations", "shard_size", "max_rank"):
            require(name, getattr(self, name), getattr(self, name) >= 1, "at least 1")
        count = self.dataset.realizations or self.drawn_realizations
        check_limit("realizations", count, "the run", "lower dataset.realizations")
        check_limit("terms", self.max_rank, "max_rank", "lower it")
        require("seed", self.seed, self.seed >= 0, "at least 0")
        known = re.fullmatch(r"auto|cpu|cuda(:\d+)?", self.device) is not None
        require("device", self.device, known, "auto, cpu or cuda")
        threshold = self.rank_rule.threshold
        require("rank_rule.threshold", threshold, 0 < threshold <= 1, "between 0 and 1")
        require("downlink_snr_db", self.downlink_snr_db, abs(self.downlink_snr_db) <= 200, "in dB")
        self.dataset.check()
        self.impairment.check()
        self.array.check(self.dataset)
        if self.multi_user:
            self._check_sounding(live)
        if self.moving:
            self._check_mobility()

        self.snr_db = numbers("snr_db", self.snr_db, -200, 200)
        names = self.estimators if isinstance(self.estimators, list) else [self.estimators]
        require("estimators", self.estimators, bool(names), "a list of at least one name")
        names = [str(name) for name in names]
        self._check_custom(live)
        if not set(names) & set(self.custom):
            names += list(self.custom)
        customs = (*self.custom, *live)
        spelt = (name if name in customs else self._spell(name) for name in (*names, *live))
        self.estimators = list(dict.fromkeys(spelt))

    def _check_custom(self, live: Sequence[str]) -> None:
        """A name becomes that of a folder, on file systems that ignore case too."""
        # "track" is newer than custom estimators, and yields its name to one.
        taken = {*PLAIN_ESTIMATORS, *MOVING_ESTIMATORS} - {"track"}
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

    def _check_sounding(self, live: Sequence[str]) -> None:
        self.sounding.check()
        in_paths = isinstance(self.dataset, SampleDataset)
        require("dataset", self.dataset.name, in_paths, "sample, paths or uma for soundings")
        others = {
            "impairment": self.impairment.changes(),
            "array": self.array.changes(),
            "mobility.speeds_kmh": self.moving,
            "a custom estimator": self.custom or live,
        }
        for name in (name for name, given in others.items() if given):
            raise ValueError(f"{name} cannot be used with sounding.users; drop one of the two")

    def _check_mobility(self) -> None:
        mobility = self.mobility
        drawn = isinstance(self.dataset, Tr38901Dataset)
        if mobility.speeds_kmh != []:
            mobility.speeds_kmh = numbers("mobility.speeds_kmh", mobility.speeds_kmh, 0, 1000)
        enough = mobility.soundings is None or mobility.soundings >= 1
        require("mobility.soundings", mobility.soundings, enough, "at least 1")
        require("mobility.interval", mobility.interval, 0 < mobility.interval <= 1, "in seconds")
        timed = drawn or bool(getattr(self.dataset, "time_axis", None))
        choices = "uma, or file with dataset.time_axis, for moving links"
        require("dataset", self.dataset.name, timed, choices)
        one = drawn or len(mobility.speeds_kmh) <= 1
        require("mobility.speeds_kmh", mobility.speeds_kmh, one, "[] or the one speed of the file")

    def _spell(self, name: str) -> str:
        if self.multi_user:
            choices = f"among {', '.join(SOUNDING_ESTIMATORS)} for soundings"
            require("estimators", name, name in SOUNDING_ESTIMATORS, choices)
            return name
        if self.moving:
            drawn = isinstance(self.dataset, Tr38901Dataset)
            known = [e for e in MOVING_ESTIMATORS if drawn or e != "wiener"]
            choices = f"among {', '.join(known)} or a custom one for these moving links"
            require("estimators", name, name in known, choices)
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
        sounding = asdict(self.sounding) if self.multi_user else {}
        return {
            **{f"dataset.{key}": value for key, value in dataset.items() if key not in free},
            "tensorization": self.tensorization.sizes or self.tensorization.name,
            "rank_rule.threshold": self.rank_rule.threshold,
            **{name: getattr(self, name) for name in shared},
            **{f"impairment.{key}": value for key, value in self.impairment.changes().items()},
            **{f"array.{key}": value for key, value in self.array.changes().items()},
            **{f"mobility.{name}": getattr(self.mobility, name) for name in timing},
            **{f"sounding.{key}": value for key, value in sounding.items() if key != "users"},
        }

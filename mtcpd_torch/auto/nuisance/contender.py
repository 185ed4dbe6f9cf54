"""Some samples under one set of nuisances, and their fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mtcpd_torch.auto.fit import Fit, fit
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import NEAR, WINDOW
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.numerics.rows import Rows, all_rows
from mtcpd_torch.numerics.small import cached

Estimator = Callable[[Measurement], Fit]

_OVERLAP = 6
"""The snapshots that successive windows share."""


class Nuisance:
    """A change of the data that makes it plain, and the change of the fit that undoes it."""

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        """The data without it, in one or more parts."""
        yield measurement

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        """The fit of the `measurement`, from those of its parts."""
        return next(fits)

    def select(self, rows: Rows) -> Nuisance:
        """That of some of the samples."""
        return self


def through(nuisances: Sequence[Nuisance], measurement: Measurement, estimate: Estimator) -> Fit:
    """`estimate`, on the data without the `nuisances`. The first is the outermost."""
    if not nuisances:
        return estimate(measurement)
    first, *others = nuisances
    fits = (through(others, part, estimate) for part in first.undo(measurement))
    return first.apply(fits, measurement)


@dataclass(frozen=True)
class Windows(Nuisance):
    """A long sequence in windows of `size` snapshots. Each serves the times in its middle."""

    size: int

    def _served(self, measurement: Measurement) -> dict[int, list[int]]:
        """The wanted times of each window, by its first snapshot."""
        layout, hop = measurement.layout, self.size - _OVERLAP
        place = np.searchsorted(layout.times, layout.wanted) - _OVERLAP // 2
        starts = (place // hop * hop).clip(0, len(layout.times) - self.size)
        return {s: np.flatnonzero(starts == s).tolist() for s in dict.fromkeys(starts.tolist())}

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        layout = measurement.layout
        if len(layout.times) <= self.size:
            yield measurement
            return
        for start, served in self._served(measurement).items():
            span, at = slice(start, start + self.size), tuple(layout.wanted[a] for a in served)
            yield measurement.snapshots(span, replace(layout, times=layout.times[span], at=at))

    def apply(self, fits: Iterator[Fit], measurement: Measurement) -> Fit:
        if len(measurement.layout.times) <= self.size:
            return next(fits)
        whole, count = None, len(measurement.layout.wanted)
        for served, x in zip(self._served(measurement).values(), fits, strict=True):
            if whole is None:
                channel, error = (
                    z.new_empty(*z.shape[:2], count, *z.shape[3:]) for z in (x.channel, x.error)
                )
                whole = replace(x, channel=channel, error=error)
            else:
                whole = joined(whole, x)
            whole.channel[:, :, served], whole.error[:, :, served] = x.channel, x.error
        assert whole is not None
        return whole


def joined(whole: Fit, part: Fit) -> Fit:
    """`whole` with the small figures that a further `part` of the data adds."""
    return replace(
        whole,
        cause=whole.cause.maximum(part.cause),
        shares=whole.shares + part.shares,
        detected=whole.detected | part.detected,
        signal=whole.signal + part.signal,
        suspect=whole.suspect | part.suspect,
        score=None if whole.score is None or part.score is None else whole.score + part.score,
    )


def _judged(measurement: Measurement, prior: Prior | None, scored: bool) -> Fit:
    """`fit`. The filters are judged at the snapshots, so one is always estimated too."""
    layout = measurement.layout
    if layout.at is None or len(layout.times) == 1 or layout.distances.min() < NEAR * layout.step:
        return fit(measurement, prior, scored)
    at = (*layout.at, layout.times[len(layout.times) // 2])
    x = fit(replace(measurement, layout=replace(layout, at=at)), prior, scored)
    return replace(x, channel=x.channel[:, :, :-1], error=x.error[:, :, :-1])


class Proposal(NamedTuple):
    """Other `nuisances` for some `rows` of a contender.

    With a `cost`, their fit replaces the contender's where its score is lower by more than that.
    If they are `certain`, it always does. Otherwise the two are `mixed`.
    """

    rows: Rows
    nuisances: tuple[Nuisance, ...]
    cost: float | None = None
    certain: bool = False
    trusted: bool = False  # see `mixed`
    warm: bool = True  # whether the search starts from the contender's paths


@dataclass(frozen=True, eq=False)
class Contender:
    """The `rows` of a batch. They are fitted when that is first needed."""

    rows: Rows
    measurement: Measurement
    nuisances: tuple[Nuisance, ...]
    prior: Prior | None

    @staticmethod
    def plain(measurement: Measurement, prior: Prior | None) -> Contender:
        return Contender(all_rows(len(measurement.y), measurement.device), measurement, (), prior)

    def _fitted(self, scored: bool) -> Fit:
        estimate = partial(_judged, prior=self.prior, scored=scored)
        return through((*self.nuisances, Windows(WINDOW)), self.measurement, estimate)

    @cached
    def fit(self) -> Fit:
        # Only these may still meet a scored rival.
        return self._fitted(scored=bool(self.nuisances) or self.measurement.y.shape[1] > 1)

    @property
    def score(self) -> Tensor:
        assert self.fit.score is not None
        return self.fit.score

    def with_fit(self, x: Fit) -> Contender:
        other = replace(self)
        vars(other)["fit"] = x
        return other

    def scored(self, cost: float = 0) -> Contender:
        """The same with a score, to which the `cost` is added."""
        x = vars(self).get("fit") or self._fitted(scored=True)
        return self.with_fit(
            replace(x, score=x.score + cost) if cost and x.score is not None else x
        )

    def seen(self, depth: int | None = None) -> Measurement | None:
        """The data without all or the first `depth` nuisances, unless one cuts it into parts."""
        measurement = self.measurement
        for nuisance in self.nuisances[:depth]:
            measurement, *others = nuisance.undo(measurement)
            if others:
                return None
        return measurement

    def select(self, rows: Rows) -> Contender:
        if rows.whole:
            return self
        other = Contender(
            self.rows.among(rows), *rows.take((self.measurement, self.nuisances, self.prior))
        )
        return other.with_fit(rows.take(self.fit)) if "fit" in vars(self) else other

    def rival(self, proposal: Proposal) -> Contender:
        """The contender of a proposal."""
        prior = self.fit.prior.strongest() if "fit" in vars(self) else self.prior
        measurement, prior = proposal.rows.take(
            (self.measurement, prior if proposal.warm else None)
        )
        return Contender(self.rows.among(proposal.rows), measurement, proposal.nuisances, prior)

    def propose(
        self, rows: Rows, nuisance: Nuisance, depth: int | None = None, **how: Any
    ) -> Proposal:
        """A `nuisance` of some `rows`, inside the first `depth` of the contender's own."""
        return Proposal(rows, (*rows.take(self.nuisances[:depth]), nuisance), **how)

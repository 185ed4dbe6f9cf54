"""Some samples under one set of nuisances, and what may be proposed in their place."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from mtcpd_torch.auto.error import implied
from mtcpd_torch.auto.fit import Fit, Nuisance, Search, Windows
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import WINDOW, Layout, Times
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.numerics.rows import Rows, all_rows

Estimator = Callable[[Measurement, Times], Rendered]

CERTAIN = -math.inf
"""The cost of a proposal that always wins."""


class Proposal(NamedTuple):
    """A `rival` for some `rows` of a contender.

    With a `cost`, it takes their place where its score is lower by more than that. Without one,
    the two are `mixed`, after a test may have `shown` that the contender has a larger error.
    """

    rows: Rows
    rival: Contender
    cost: float | None = None
    shown: Tensor | None = None


@dataclass(eq=False)
class Contender:
    """The `rows` of a batch, with the times `at` wanted. They are fitted when that is needed."""

    search: Search
    rows: Rows
    measurement: Measurement
    at: Times
    nuisances: tuple[Nuisance, ...] = ()
    known: Rendered | None = None

    @property
    def rendered(self) -> Rendered:
        if self.known is None:
            windows = (Windows(WINDOW),) * (self.measurement.y.shape[1] > WINDOW)
            fit = Fit(self.search, self.measurement, self.nuisances + windows)
            self.known = fit.render(self.at)
        return self.known

    @property
    def layout(self) -> Layout:
        return self.measurement.layout.wanting(self.at)

    @property
    def everyone(self) -> Rows:
        return all_rows(len(self.rows), self.rows.device)

    def seen(self, depth: int | None = None) -> Measurement | None:
        """The data without all or the first `depth` nuisances, unless one cuts it into parts."""
        measurement = self.measurement
        for nuisance in self.nuisances[:depth]:
            measurement, *others = nuisance.undo(measurement)
            if others:
                return None
        return measurement

    def select(self, rows: Rows) -> Contender:
        data, nuisances, known = rows.take((self.measurement, self.nuisances, self.known))
        return Contender(self.search, self.rows.among(rows), data, self.at, nuisances, known)

    def rival(
        self, rows: Rows, *nuisances: Nuisance, depth: int | None = None, **changes: Any
    ) -> Contender:
        """Some `rows` with further `nuisances`, inside the first `depth` of their own.

        The search starts from the paths already found, unless those are of `narrow` parts and it
        covers the whole band. The `changes` are to the measurement.
        """
        own = rows.take(self.nuisances[:depth]) + nuisances
        narrow, stays = (any(x.narrow for x in z) for z in (self.nuisances, own))
        if self.known is not None and (stays or not narrow):
            changes["prior"] = rows.take(self.known.prior).strongest()
        data = self.measurement.select(rows, **changes)
        return Contender(self.search, self.rows.among(rows), data, self.at, own)

    def corrected(self, x: Rendered, rows: Rows | None = None) -> Proposal:
        """Another result for some `rows`, or for all."""
        rows = self.everyone if rows is None else rows
        return Proposal(rows, replace(replace(self, known=None).select(rows), known=x), CERTAIN)

    def mixing(self, rows: Rows, rival: Contender, believed: bool) -> Proposal:
        """A mixture in which one is taken at its word: the `rival` if it is `believed`."""
        x = rows.take(self.rendered)
        if believed:
            return Proposal(rows, rival, shown=implied(x, rival.rendered).error)
        return Proposal(rows, replace(rival, known=implied(rival.rendered, x)))

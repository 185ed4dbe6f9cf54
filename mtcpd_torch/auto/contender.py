"""Some samples under one set of nuisances, and what may be proposed in their place."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from mtcpd_torch.auto.error import implied
from mtcpd_torch.auto.fit import Fit, Nuisance
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import WINDOW, Layout, Times
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.auto.windows import Windows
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

    rows: Rows
    measurement: Measurement
    at: Times
    prior: Prior | None = None
    nuisances: tuple[Nuisance, ...] = ()
    known: Rendered | None = None

    @property
    def rendered(self) -> Rendered:
        if self.known is None:
            windows = (Windows(WINDOW),) * (self.measurement.y.shape[1] > WINDOW)
            self.known = Fit(self.measurement, self.nuisances + windows, self.prior).render(self.at)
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

    def select(self, rows: Rows, **changes: Any) -> Contender:
        """Some of the samples. The `changes` are already theirs."""
        kept = {x: getattr(self, x) for x in ("measurement", "prior", "nuisances", "known")}
        kept = rows.take({name: x for name, x in kept.items() if name not in changes})
        return replace(self, rows=self.rows.among(rows), **kept, **changes)

    def rival(
        self, rows: Rows, *nuisances: Nuisance, depth: int | None = None, warm: bool = True
    ) -> Contender:
        """Some `rows` with further `nuisances`, inside the first `depth` of their own.

        If `warm`, the search starts from the paths that are already found.
        """
        prior = self.prior if self.known is None else self.known.prior.strongest()
        own, prior = rows.take((self.nuisances[:depth], prior if warm else None))
        return self.select(rows, prior=prior, nuisances=own + nuisances, known=None)

    def mixing(self, rows: Rows, rival: Contender, believed: bool) -> Proposal:
        """A mixture in which one is taken at its word: the `rival` if it is `believed`."""
        x = rows.take(self.rendered)
        if believed:
            return Proposal(rows, rival, shown=implied(x, rival.rendered).error)
        return Proposal(rows, replace(rival, known=implied(rival.rendered, x)))

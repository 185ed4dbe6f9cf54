"""The whole method of `auto` and `steering`. docs/method.md follows this file."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.checks import chains, cross_check, local, unseen_times
from mtcpd_torch.auto.checks.fallback import as_it_came
from mtcpd_torch.auto.contender import CERTAIN, Contender, Estimator, Proposal
from mtcpd_torch.auto.error import at_least
from mtcpd_torch.auto.explanations import Explanations
from mtcpd_torch.auto.fit import Nuisance, Windows
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.mixing import mixed, wins
from mtcpd_torch.auto.model.layout import WINDOW, GivenNoise, Layout, Times
from mtcpd_torch.auto.nuisance import hops, in_time, offsets, subbands, unmeasured
from mtcpd_torch.auto.observe.observe import Observed, forms, observe, weighted
from mtcpd_torch.auto.observe.usable import informative
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.auto.searches import free_vectors, gain_errors, other_waves, plane_waves
from mtcpd_torch.numerics.rows import Rows, all_rows, grouped, in_order, marked

Proposer = Callable[[Contender], Iterator[Proposal]]

PROPOSERS: tuple[Proposer, ...] = (
    hops.pasted,
    offsets.aligned,
    subbands.parted,
    subbands.parted_again,  # a large jump can hide a small one
    subbands.turned,
    subbands.whole,
    cross_check.thorough,
    hops.direct,
    in_time.richest,
    partial(in_time.pooled, 4),
    partial(in_time.pooled, 16),
    cross_check.each_antenna,
    cross_check.all_channel,
    local.interpolated,
)
"""Each may propose one further candidate for a sample. They come in this order."""

_WITHOUT_FACTORS = (cross_check.thorough, local.interpolated)


def estimate(
    y: Tensor,
    pilots: NDArray[np.bool_],
    layouts: Sequence[Layout],
    given: GivenNoise,
    recipe: Recipe,
    prior: Prior | None = None,
) -> Rendered:
    """Estimate from the normalised `y[B, T, N, M, K]`, which is zero off its `pilots[B, T, K]`.

    Each sample has its own layout. The search starts from the `prior`. The numbers are those of the
    steps in docs/method.md.
    """
    proposers = () if recipe.fixed else PROPOSERS if recipe.factors else _WITHOUT_FACTORS

    def best(data: Measurement, at: Times, *tests: Proposer) -> Rendered:
        contenders = [Contender(search, all_rows(len(data.y), y.device), data, at)]  # 2. fit
        for propose in (*proposers, *tests):  # 3. propose
            contenders = [new for x in contenders for new in _contested(x, propose)]
        return in_order([(x.rows, x.rendered) for x in contenders])

    def tested(data: Measurement, at: Times) -> Rendered:  # 4. test on held-out data
        tests = partial(chains.tested, best), partial(unseen_times.tested, best), unseen_times.faded
        return best(data, unseen_times.with_anchors(data.layout.wanting(at)), *tests).first(len(at))

    whole, results = Measurement(y, pilots, layouts[0], given, recipe, prior), list[Contender]()
    masks = informative(y.detach(), whole.preview, pilots)  # 1. drop what was not measured
    blocks = unmeasured.blocks_of(y.detach(), whole.preview, masks, given)
    labels = [(m.any(1).tobytes(), *x) for m, *x in zip(masks, layouts, blocks, strict=True)]
    for (_, layout, cuts), rows in grouped(labels, y.device):
        own = whole.select(rows, masks=masks[rows.host], layout=replace(layout, at=None))
        x = _in_parts(tested, cuts, own.measured(), layout.wanted)
        result = Contender(search, rows, replace(own, masks=pilots[rows.host]), layout.wanted)
        results += _contested(replace(result, known=x), as_it_came)  # 5. fall back
    return in_order([(x.rows, x.rendered) for x in results])


def _in_parts(each: Estimator, cuts: Sequence[Nuisance], data: Measurement, at: Times) -> Rendered:
    """The estimates of the parts that the `cuts` make, and of the stretches of a long sequence.

    No snapshot tells of those far beyond what the windows of pooled snapshots reach.
    """
    if not cuts and data.y.shape[1] <= WINDOW**2:
        return each(data, at)
    cut = cuts[0] if cuts else Windows(WINDOW**2)
    return cut.apply([partial(_in_parts, each, (), part) for part in cut.undo(data)], data, at)


def search(measurement: Measurement) -> Iterator[tuple[Rows, Explanations]]:
    """One fit. Samples go through it together if their pilots and their noise are of one kind."""
    recipe, device = measurement.recipe, measurement.device
    for _, rows in grouped(measurement.kinds(), device):
        own = rows.take(measurement)
        observed = observe(*own.on_grid(own.layout.in_steps()), own.given, recipe)
        for form, some in grouped(forms(observed, own.given), device):
            x = weighted(*some.take((observed, own.given)), form, own.layout)
            yield rows.among(some), _explained(x, some.take(own.prior), recipe)


def _explained(observed: Observed, prior: Prior | None, recipe: Recipe) -> Explanations:
    """Plane waves, and further searches of the samples for which those leave doubt."""
    x = plane_waves(observed, prior, recipe)
    for propose in (gain_errors, other_waves, free_vectors):
        for rows, further in propose(x):
            new, doubts, standings = further(*rows.take((x.waves, x.doubts)))
            x.doubts = rows.put(x.doubts, doubts)
            for standing, some in grouped(standings, rows.device):
                x.further += [(standing, rows.among(some), some.take(new))] if standing else []
    return x


def _contested(contender: Contender, propose: Proposer) -> list[Contender]:
    """The `contender` after some proposals, in parts whose samples have the same nuisances."""
    parts, kept = [], contender.everyone
    for rows, rival, cost, shown in list(propose(contender)):
        if cost is None:
            x = rows.take(contender.rendered)
            x = mixed(x if shown is None else at_least(x, shown), rival.rendered)
            contender.known = rows.put(contender.rendered, x)
            continue
        won = rival.everyone
        if cost != CERTAIN:
            rival.known = replace(rival.rendered, score=rival.rendered.score + cost)
            (won,) = marked(wins(rival.rendered, rows.take(contender.rendered)))
        if won:
            parts.append(won.take(rival))
            kept = kept.without(rows.among(won))
    return [*parts, kept.take(contender)] if kept else parts

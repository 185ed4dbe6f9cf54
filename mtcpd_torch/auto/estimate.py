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
from mtcpd_torch.auto.contender import CERTAIN, Contender, Proposal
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
    in_time.apart,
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


def estimate(
    y: Tensor,
    pilots: NDArray[np.bool_],
    layouts: Sequence[Layout],
    given: GivenNoise,
    recipe: Recipe,
    prior: Prior | None = None,
) -> Rendered:
    """Estimate from the normalised `y[B, T, N, M, K]`, which is zero off its `pilots[B, T, K]`.

    Each sample has its own layout. The search starts from the `prior`.
    """
    whole, parts = Measurement(y, pilots, layouts[0], given, recipe, prior), list[Contender]()
    masks = informative(y.detach(), whole.preview, pilots)
    blocks = unmeasured.blocks_of(y.detach(), whole.preview, masks, given)
    labels = [(m.any(1).tobytes(), *x) for m, *x in zip(masks, layouts, blocks, strict=True)]
    for (_, layout, cuts), rows in grouped(labels, y.device):
        own = whole.select(rows, masks=masks[rows.host], layout=replace(layout, at=None))
        x = _tested(cuts, own.measured(), layout.wanted)
        own = replace(own, masks=pilots[rows.host])
        parts += _contested(Contender(search, rows, own, layout.wanted, known=x), as_it_came)
    return in_order([(x.rows, x.rendered) for x in parts])


def _tested(cuts: tuple[Nuisance, ...], measurement: Measurement, at: Times) -> Rendered:
    """The `_best` of each part of the data, corrected by one that lacks a snapshot or some chains.

    No snapshot tells of those far beyond what the windows of pooled snapshots reach.
    """
    if not cuts and measurement.y.shape[1] > WINDOW**2:
        cuts = (Windows(WINDOW**2),)
    if cuts:
        parts = [partial(_tested, (), part) for part in cuts[0].undo(measurement)]
        return cuts[0].apply(parts, measurement, at)
    tests = (partial(chains.tested, _best), partial(unseen_times.tested, _best), unseen_times.faded)
    wanted = unseen_times.with_anchors(measurement.layout.wanting(at))
    return _best(measurement, wanted, *tests).first(len(at))


def _best(measurement: Measurement, at: Times, *tests: Proposer) -> Rendered:
    """The plain fit, and then each proposed one where the data favours it."""
    recipe, everyone = measurement.recipe, all_rows(len(measurement.y), measurement.device)
    proposers = PROPOSERS if recipe.factors else (cross_check.thorough, local.interpolated)
    contenders = [Contender(search, everyone, measurement, at)]
    for propose in tests if recipe.fixed else (*proposers, *tests):
        contenders = [new for x in contenders for new in _contested(x, propose)]
    return in_order([(x.rows, x.rendered) for x in contenders])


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
    for propose in (other_waves, gain_errors, free_vectors):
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

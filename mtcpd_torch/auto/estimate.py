"""The whole method of `auto` and `steering`. docs/method.md follows this file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.checks import cross_check
from mtcpd_torch.auto.checks.chains import with_held_out_chains
from mtcpd_torch.auto.checks.fallback import as_it_came
from mtcpd_torch.auto.checks.in_time import anchored, with_unseen_times
from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.mixing import mixed
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.nuisance import hops, in_time, offsets, subbands, unmeasured
from mtcpd_torch.auto.nuisance.contender import Contender, Proposal, through
from mtcpd_torch.auto.observe.usable import informative
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.numerics.rows import Rows, all_rows, grouped, in_order, marked

PROPOSERS = (
    hops.pasted,
    hops.parted,
    offsets.aligned,
    subbands.parted,
    subbands.parted_again,  # a large jump can hide a small one
    subbands.turned,
    subbands.parted_after_turning,
    subbands.whole,
    hops.direct,
    in_time.apart,
    in_time.richest,
    partial(in_time.pooled, 4),
    partial(in_time.pooled, 16),
    cross_check.all_channel,
    cross_check.each_antenna,
)
"""Each may propose one further fit of a sample."""


def estimate(
    y: Tensor,
    pilots: NDArray[np.bool_],
    layouts: Sequence[Layout],
    given: GivenNoise,
    recipe: Recipe,
    prior: Prior | None = None,
) -> Fit:
    """Estimate from the normalised `y[B, T, N, M, K]`, which is zero off its `pilots[B, T, K]`.

    Each sample has its own layout. The search starts from the `prior`.
    """
    given_as, parts = Measurement(y, pilots, layouts[0], given, recipe), []
    masks = informative(y.detach(), given_as.preview, pilots)
    blocks = unmeasured.blocks_of(y.detach(), given_as.preview, masks, given)
    labels = [(m.any(1).tobytes(), *x) for m, *x in zip(masks, layouts, blocks, strict=True)]
    for (_, layout, cut), rows in grouped(labels, y.device):
        whole = given_as.changed(masks=masks, layout=layout).select(rows)
        cuts = (*cut, in_time.SEGMENTS)
        x = through(
            cuts, whole.measured(), partial(_tested, prior=None if cut else rows.take(prior))
        )
        parts.append((rows, as_it_came(x, replace(whole, masks=pilots[rows.host]))))
    return in_order(parts)


def _tested(measurement: Measurement, prior: Prior | None) -> Fit:
    """The best fit, corrected by a second one that lacks a snapshot or some chains."""
    own = anchored(measurement)
    x = with_held_out_chains(_best(own, prior), own, _best)
    return with_unseen_times(x, own, measurement.layout, _best)


def _best(measurement: Measurement, prior: Prior | None = None) -> Fit:
    """The plain fit, and then each proposed one where the data favours it."""
    contenders = [Contender.plain(measurement, prior)]
    for propose in PROPOSERS if measurement.recipe.seeks_factors else ():
        contenders = [
            new
            for contender in contenders
            for new in _contested(contender, list(propose(contender)))
        ]
    return in_order(
        [(contender.rows, replace(contender.fit, score=None)) for contender in contenders]
    )


def _contested(contender: Contender, proposals: list[Proposal]) -> Iterator[Contender]:
    """The `contender` after the `proposals`, in parts whose samples have the same nuisances."""
    kept = np.ones(len(contender.rows), bool)
    if any(proposal.cost is not None for proposal in proposals):
        contender = contender.scored()
    for proposal in proposals:
        rows, rival = proposal.rows, contender.rival(proposal)
        if proposal.certain:
            won: Rows | None = all_rows(len(rows), rows.device)
        elif proposal.cost is None:
            x = mixed(rows.take(contender.fit), rival.fit, proposal.trusted)
            contender, won = contender.with_fit(rows.put(contender.fit, x)), None
        else:
            rival = rival.scored(proposal.cost)
            # A failed fit has taken in the noise, which flatters its score.
            failed, unless = rival.fit.cause > 0, rows.take(contender.fit.cause) > 0
            (won,) = marked((rival.score <= rows.take(contender.score)) & (~failed | unless))
        if won:
            kept[rows.among(won).host] = False
            yield rival.select(won)
    if kept.any():
        yield contender.select(Rows(kept, contender.rows.device))

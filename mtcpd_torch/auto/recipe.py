"""The ingredients that set `auto` apart from a bare greedy search for plane waves."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mtcpd_torch.auto.rules import RULES, SHRINKAGE
from mtcpd_torch.kernels.clusters import Shrinkage
from mtcpd_torch.kernels.pursuit import Rules
from mtcpd_torch.numerics.small import cached

MAX_RANK = 128
"""The default limit on the terms of one stream."""

_FIXED_RANK_DEPTH = 0.5
"""`Rules.depth` for a fixed rank, which has to be spent on the strongest peaks."""

_MISSED_WITHOUT_SPREAD = 1.4
"""`Shrinkage.missed` for bare plane waves."""


@dataclass(frozen=True)
class Recipe:
    """All are on for `auto`. The ablation benchmark turns them off one at a time."""

    refit: bool = True
    """Move all terms together as new ones arrive."""
    prior: bool = True
    """Lower the threshold near the paths already found."""
    shrink: bool = True
    """Shrink weak terms towards zero."""
    spread: bool = True
    """Let each path be a narrow cluster in angle and delay."""
    gains: bool = True
    """Learn an error in each antenna's gain and phase."""
    free: bool = True
    """Also explain the data by delays with a free factor over the array."""
    smooth: bool = True
    """Also explain it by a smooth delay profile, with no paths."""
    diffuse: bool = True
    """Filter what the terms leave, rather than drop it."""
    factors: bool = True
    """Look for sub-bands, hops, and delays and phases that are not the channel's."""

    combined: bool = False
    """Whether the data is behind a combiner, where a cluster is better kept as one term."""

    thorough: bool = False
    """Whether the noise is never taken as white by the quick test."""

    backend: str = "torch"
    max_rank: int = MAX_RANK
    fixed: bool = False
    """Whether exactly `max_rank` terms are wanted."""

    @cached
    def rules(self) -> Rules:
        """Those of the search."""
        rules = RULES._replace(refit=self.refit, prior=self.prior, fixed=self.fixed)
        if not self.fixed:
            return rules
        return rules._replace(depth=_FIXED_RANK_DEPTH, rounds=self.max_rank + rules.rounds)

    @cached
    def shrinkage(self) -> Shrinkage:
        """That of the filter for clusters."""
        rules = SHRINKAGE._replace(shrink=self.shrink)
        rules = rules._replace(spread_most=math.inf) if self.combined else rules
        return rules if self.spread else rules._replace(missed=_MISSED_WITHOUT_SPREAD)


RECIPES = {
    "auto": Recipe(),
    "steering": Recipe(
        spread=False, gains=False, free=False, smooth=False, diffuse=False, factors=False
    ),
}

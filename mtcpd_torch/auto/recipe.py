"""The ingredients of `auto`, and the numbers of its search and filter that both back ends read.

Those were set with benchmarks/accuracy.py. Their types say what each one means.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from mtcpd_torch.kernels.clusters import Shrinkage
from mtcpd_torch.kernels.pursuit import Lobes, Rules
from mtcpd_torch.numerics.small import cached

LOBES = Lobes(
    per_cell=3,
    apart=2.0,
    lower=0.25,
    doubt=0.3,
    stands_out=0.55,
    split=0.75,
    offset=0.5,
    ridge=0.02,
    focused_cells=12,
    peak_weight=0.7,
    focus_gain=1.3,
    focus_cost=4.5,
    depth=0.05,
    curved=5.0,  # chance gains that much 1 time in 1000
)

RULES = Rules(
    trusted=1.5,
    uniform=0.5,
    richness=0.7,
    delay_spreads=0.5,
    per_round=24,
    on_grid=0.5,
    nearly=0.9,
    depth=0.01,
    lingering=0.6,
    worthwhile=0.04,
    max_step=0.9,
    ridge=0.1,
    outside=8.0,
    live=0.65,
    reach=5,
    second_reach=96,
    weak=100.0,
    rounds=32,
    refit=True,
    prior=True,
    fixed=False,
    lobes=LOBES,
)

SHRINKAGE = Shrinkage(
    shrink=True,
    odds=0.3,
    fitted_noise=2.0,
    unshrunk=5.0,
    spread_share=0.1,
    spread_most=25.0,
    least=1e-4,
    pooling=4.0,
    pooled_prior=0.3,
    plain=300.0,
    missed=0.6,
)

MAX_RANK = 128
"""The default limit on the terms of one stream."""

_FIXED_RANK_DEPTH = 0.5
"""`Rules.depth` for a fixed rank, which has to be spent on the strongest peaks."""

_MISSED_WITHOUT_SPREAD = 1.4
"""`Shrinkage.missed` for bare plane waves."""


@dataclass(frozen=True)
class Recipe:
    """All are on for `auto`. The ablation benchmark turns them off one at a time."""

    refit: bool = True  # move all terms together as new ones arrive
    prior: bool = True  # lower the threshold near the paths already found
    shrink: bool = True  # shrink weak terms towards zero
    spread: bool = True  # let each path be a narrow cluster in angle and delay
    gains: bool = True  # learn an error in each antenna's gain and phase
    free: bool = True  # also explain the data by delays with a free factor over the array
    smooth: bool = True  # also explain it by a smooth delay profile, with no paths
    diffuse: bool = True  # keep a share of what the terms leave above the noise
    factors: bool = True  # look for sub-bands, hops, and offsets that are not the channel's

    combined: bool = False  # behind a combiner, a cluster is better kept as one term
    white: bool | None = None  # whether the noise is white, in place of the quick test
    depth: float = RULES.depth  # see `Rules`
    backend: str = "torch"
    max_rank: int = MAX_RANK
    fixed: bool = False  # exactly `max_rank` terms are wanted

    @cached
    def rules(self) -> Rules:
        """Those of the search."""
        rules = RULES._replace(refit=self.refit, prior=self.prior, fixed=self.fixed)
        if not self.fixed:
            return rules._replace(depth=self.depth)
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

"""The ingredients that set `auto` apart from a bare greedy search for plane waves."""

from __future__ import annotations

from dataclasses import dataclass

from mtcpd_torch.pursuit.constants import MAX_RANK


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

    max_rank: int = MAX_RANK
    fixed: bool = False
    """Whether exactly `max_rank` terms are wanted."""


RECIPES = {
    "auto": Recipe(),
    "steering": Recipe(spread=False, gains=False, free=False, smooth=False, diffuse=False),
}

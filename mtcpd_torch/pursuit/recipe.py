"""The ingredients that set `auto` apart from a bare greedy search for plane waves."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """All are on for `auto`. The ablation benchmark turns them off one at a time."""

    refit: bool = True
    """Refit each term against the others as new ones arrive."""
    prior: bool = True
    """Lower the threshold near the paths already found."""
    shrink: bool = True
    """Shrink weak terms towards zero."""
    spread: bool = True
    """Let each path be a narrow cluster in angle and delay."""
    free: bool = True
    """Give a delay one free factor over the whole array where no direction explains it."""
    diffuse: bool = True
    """Filter what the terms leave, rather than drop it."""


RECIPES = {"auto": Recipe(), "steering": Recipe(spread=False, free=False, diffuse=False)}

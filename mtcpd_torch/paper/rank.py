"""Rank rules: which terms of a decomposition to keep."""

from __future__ import annotations

import math
from functools import cache

import torch
from torch import Tensor

from mtcpd_torch.calling.names import PCM_THRESHOLD
from mtcpd_torch.decomposition import Decomposition
from mtcpd_torch.kernels.torch import extract
from mtcpd_torch.paper.tensorization import Modes

STOPPING_RULES = ("pcm-stop", "noise")
"""The rules that keep nothing after the first term that fails, so that the work can end there."""

FALSE_ALARM_RATE = 0.01
"""How often the rule `noise` keeps a term of a slice that is pure noise."""

_TRIALS = 32
"""The draws of pure noise that set the threshold."""


@cache
def noise_capture(modes: Modes) -> float:
    """The energy, in noise variances, that a term fitted to pure noise rarely exceeds.

    ALS ends at a local maximum that no formula describes, so this fits terms to seeded noise,
    and takes the quantile of a Gumbel distribution with their mean and spread.
    """
    shape = (_TRIALS, *map(math.prod, modes))
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.randn(shape, dtype=torch.complex64, generator=generator, device="cpu")
    captured = extract(noise, modes, 1, 200, 1e-6).weights.square()
    gumbel = -math.log(-math.log1p(-FALSE_ALARM_RATE)) - 0.5772
    return float(captured.mean() + captured.std() * gumbel * math.sqrt(6) / math.pi)


def passes(terms: Decomposition, rule: str, noise_var: Tensor, threshold: float) -> Tensor:
    """Which terms `[..., R]` meet a rule, each judged alone; `noise_var` is `[...]`."""
    if rule == "noise":
        return terms.weights.square() > noise_capture(terms.tensorization) * noise_var[..., None]
    return (terms.phase_coherence() < threshold) & (terms.weights > 0)


def select(
    terms: Decomposition, rule: int | str, noise_var: Tensor, threshold: float = PCM_THRESHOLD
) -> Tensor:
    """The mask `[..., R]` of the terms that a rule keeps. Terms of weight zero are never kept."""
    index = torch.arange(terms.weights.shape[-1], device=terms.weights.device)
    present = terms.weights > 0
    if not isinstance(rule, str):
        return present & (index < rule)
    keep = passes(terms, rule, noise_var, threshold)
    if rule in STOPPING_RULES:
        keep = keep.cummin(-1).values
    if rule == "pcm-stop":
        keep = keep | (index == 0)
    elif rule == "pcm" and not keep.any(-1).all():
        metric = terms.phase_coherence().masked_fill(~present, math.inf)
        keep = keep | (index == metric.argmin(-1, keepdim=True))
    return keep & present

"""The mean of all soundings for as long as the channel stands still, which outlasts the window."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.mixing import best_share
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.tracking.window import Fitter, Window, jump_from

_STILL = 0.5
"""The mean is given up once its share of the estimate falls under this."""


class Mean(NamedTuple):
    y: Tensor  # [B, M, N, K]
    counts: Tensor  # [B, K]: the soundings in it; all zero for a channel that moves
    channel: Tensor  # [B, M, N, K]: its estimate, when that was last made
    error: Tensor  # [B, K]

    @classmethod
    def of(cls, window: Window) -> Mean:
        """That of a window, yet to be `estimated`."""
        counts = window.masks.sum(1)
        y = window.y.detach()
        # A frequency offset is no motion.
        turns = (y * y[:, -1:].conj()).sum((2, 3, 4), keepdim=True).sgn()
        y = torch.where(
            window.jumps.ne(1).any(2).any(1).view(-1, 1, 1, 1, 1),
            window.aligned().detach(),
            y * torch.where(turns == 0, 1, turns).conj(),
        )
        y = y.sum(1) / counts.clamp_min(1)[:, None, None]
        return cls(y, counts, y, torch.zeros_like(y.real[:, 0, 0]))

    def estimated(self, fitter: Fitter) -> Mean:
        window = Window(
            self.y[:, None], self.counts[:, None] > 0, torch.ones_like(self.y[:, :1, 0])
        )
        given = {name: x for name, x in fitter.given.items() if not name.startswith("noise")}
        x = replace(fitter, given=given).searched(window, fitter.times[-1])
        return self._replace(channel=x.channel.detach()[:, 0, 0], error=x.error[:, 0, 0])


def with_mean(x: Rendered, mean: Mean, y: Tensor | None, masks: Tensor) -> tuple[Rendered, Mean]:
    """`x` moved towards the mean's estimate, and the mean with the sounding `y[B, M, N, K]`."""
    own = x.channel[:, 0, 0]
    jump = jump_from(mean.channel, own, mean.counts > 0)[:, None, None]
    claimed, least = x.error.mean((1, 2, 3)), mean.error.mean(1)
    # A jump within the error of `x` is more likely that error.
    effect = power(mean.channel * (jump - 1)).mean((1, 2, 3))
    jump = torch.where((effect > claimed).view(-1, 1, 1, 1), jump, 1)
    change = mean.channel * jump - own
    distance = power(change.detach()).mean((1, 2, 3)).clamp_min(1e-37)
    risk = least.maximum(distance - claimed)
    share = best_share(claimed.minimum(distance + least), risk, distance)
    # The phase and the timing may come from `x`, with about the error of one of its paths.
    added = risk - least + claimed / x.rank.clamp_min(1)
    error = torch.lerp(
        x.error, (mean.error + added[:, None])[:, None, None], share.view(-1, 1, 1, 1)
    )
    x = replace(
        x,
        channel=x.channel + (share.view(-1, 1, 1, 1) * change)[:, None, None],
        error=error.minimum(x.error),
    )
    if y is None:
        return x, mean
    counts = mean.counts + masks
    step = (masks / counts.clamp_min(1))[:, None, None]
    moved = mean.y + step * (y.detach() * jump.conj() - mean.y)
    return x, mean._replace(y=moved, counts=counts * (share > _STILL)[:, None])

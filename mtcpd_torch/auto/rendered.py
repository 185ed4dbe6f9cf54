"""A fit at the wanted times: the dense channel, and all that is reported with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from mtcpd_torch.auto.model.layout import Times
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.numerics.rows import map_tensors
from mtcpd_torch.result import Paths


@dataclass(frozen=True, eq=False)
class Rendered:
    """S counts the streams, A the wanted times, and M the antennas of all polarisations."""

    channel: Tensor  # [B, S, A, N, M, K]
    error: Tensor  # [B, S, A, K]: the variance per entry
    profile: Tensor  # [B, N, M]: how that varies over the antennas, with mean 1
    noise_var: Tensor  # [B]
    excess: Tensor  # [B, M, M]: the noise's covariance above `noise_var`; [B, 0, M] if none has any
    cause: Tensor  # [B]: an index into `CAUSES`
    shares: Tensor  # [B, 3]: the energy in each of `STRUCTURES`
    rank: Tensor  # [B]
    paths: Paths
    prior: Prior
    detected: Tensor  # [B, S], bool: see `arrivals`
    timing: Tensor  # [B, S]
    signal: Tensor  # [B, 2]: the channel's energy on the pilots, and the number of their entries
    score: Tensor  # [B], float64: see `mixing.score`
    suspect: Tensor  # [B], bool: see `causes.is_suspect`,
    overlooked: Tensor  # `causes.overlooked`
    strained: Tensor  # and `error.is_strained`

    def moved(self, move: Callable[[Tensor], Tensor]) -> Rendered:
        """With the channel and its error rearranged alike, along their first axes or their last."""
        return replace(self, channel=move(self.channel), error=move(self.error))

    def first(self, count: int) -> Rendered:
        """At only so many of its times."""
        return self if count == self.error.shape[2] else self.moved(lambda x: x[:, :, :count])

    def joined(self, part: Rendered) -> Rendered:
        """With the small figures that a further `part` of the data adds."""
        sums = ("shares", "signal", "score", "detected", "suspect", "overlooked", "strained")
        totals = {name: getattr(self, name) + getattr(part, name) for name in sums}
        return replace(self, cause=self.cause.maximum(part.cause), **totals)

    def gathered(self, batch: int) -> Rendered:
        """The first part of each of `batch` samples, with the sums over all its parts."""
        sums = ("shares", "signal", "score")
        totals = {name: getattr(self, name).unflatten(0, (batch, -1)).sum(1) for name in sums}
        return replace(map_tensors(lambda x: x[:: len(x) // batch], self), **totals)


Render = Callable[[Times], Rendered]

"""A bundle as the sample that `auto` fits, in which a user's ports share their paths.

A user's V ports on a comb of c lie 1 / (c V) apart in delay. On every V-th pilot, their codes then
differ by constants alone. So those V interleaved combs are the ports of one sample on a comb of
c V, and each is a fixed mixture of the user's true ports:

    folded_v(k) = sum over ports p of mixing[v, p] h_p(k + c v)
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtcpd_torch.numerics.algebra import phasors
from mtcpd_torch.streams.sharing import Bundle

_FEWEST_PILOTS = 12
"""Each of the interleaved combs needs so many pilots in a snapshot."""


class Folded:
    """A `bundle` whose streams belong to the `users`.

    Attributes:
        groups: the streams that share their paths, as indices into those of the bundle.
        ports: V, the size of each group.
        lead: the subcarriers that the sample has ahead of the grid's.
        pilots: bool `[T, lead + K]`.
    """

    def __init__(self, bundle: Bundle, users: Sequence[int]) -> None:
        self.bundle, self._first = bundle, int(bundle.pilots.any(0).nonzero()[0])
        by_user = defaultdict(list)
        for index, stream in enumerate(bundle.streams):
            by_user[users[stream]].append(index)
        self._set(list(by_user.values()))
        if not self._folds():
            self._set([[index] for index in range(len(bundle.streams))])

    def _set(self, groups: list[list[int]]) -> None:
        self.groups, self.ports, stride = groups, len(groups[0]), self.bundle.stride
        self.lead = stride * (self.ports - 1)
        k = torch.arange(self.bundle.pilots.shape[1], device="cpu")
        own = (k - self._first) % (stride * self.ports) == 0
        self.pilots = pad(self.bundle.pilots & own, (self.lead, 0))

    def _folds(self) -> bool:
        """Whether the groups are alike, their shifts even, and the interleaved combs alike."""
        bundle, period = self.bundle, self.bundle.stride * self.ports
        even = all(
            len(group) == self.ports
            and len({bundle.shifts[index] * period % 1 for index in group}) == 1
            for group in self.groups
        )
        whole = (self._shifted(bundle.pilots) >= self.pilots).all()
        whole &= self.ports * self.pilots.sum() == bundle.pilots.sum()
        return bool(
            even and whole and not bundle.foreign and self.pilots.sum(1).min() >= _FEWEST_PILOTS
        )

    def _shifted(self, x: Tensor) -> Tensor:
        """From `x[..., K]` to `[V, ..., lead + K]`."""
        steps = range(0, self.lead + 1, self.bundle.stride)
        return torch.stack([pad(x, (self.lead - step, step)) for step in steps])

    @cached_property
    def shifts(self) -> tuple[Fraction, ...]:
        """Those of the sample's streams: of the groups, and then the foreign ones."""
        return (*(self.bundle.shifts[group[0]] for group in self.groups), *self.bundle.foreign)

    @cached_property
    def unmixing(self) -> Tensor:
        """`[groups, V, V]`: the inverse of each group's mixing."""
        bundle, index = self.bundle, torch.tensor(self.groups, device="cpu")
        shifts = torch.tensor(list(map(float, bundle.shifts)), dtype=torch.float64, device="cpu")[
            index
        ]
        k = self._first + bundle.stride * torch.arange(self.ports, device="cpu")[:, None]
        cycles = shifts[:, :1, None] * (self._first + self.lead) - shifts[:, None] * k
        return (
            bundle.gains[index][:, None] * phasors(2 * math.pi * cycles, torch.complex128)
        ).inverse()

    def fold(self, snapshots: Tensor) -> Tensor:
        """From the bundle's `snapshots[B, M, T, K]` to the sample `[B, T, M, V, lead + K]`."""
        return (self._shifted(snapshots) if self.lead else snapshots[None]).permute(1, 3, 2, 0, 4)

    def _aligned(self, x: Tensor, port: int) -> Tensor:
        start = self.lead - self.bundle.stride * port
        return x[..., start : start + self.bundle.pilots.shape[1]]

    def channel(self, x: Tensor, group: int, port: int) -> Tensor:
        """From a group's estimate `x[..., V, lead + K]` to that `[..., K]` of one of its ports."""
        terms = [
            self._aligned(x[..., v, :], v) * weight
            if weight != 1
            else self._aligned(x[..., v, :], v)
            for v, weight in enumerate(self.unmixing[group, port].tolist())
        ]
        return sum(terms[1:], terms[0])

    def error(self, x: Tensor, group: int, port: int) -> Tensor:
        """The same for the variance `x[..., lead + K]` of its error."""
        weights = self.unmixing[group, port].abs().square().tolist()
        terms = [self._aligned(x, v) * weight for v, weight in enumerate(weights)]
        return sum(terms[1:], terms[0])

    def gains(self, gains: Tensor, delays: Tensor, group: int, port: int) -> Tensor:
        """The same for the `gains[B, R, V, polarisations]` of paths with the `delays[B, R]`."""
        starts = self.lead - self.bundle.stride * torch.arange(self.ports, device=gains.device)
        turns = phasors(-2 * math.pi * delays[..., None] * starts, gains.dtype)
        return (gains * (turns * self.unmixing[group, port].to(gains))[..., None]).sum(2)

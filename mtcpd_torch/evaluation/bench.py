"""What all shards of an evaluation share: the links, the clock, and what is learnt across them."""

from __future__ import annotations

import copy
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from mtcpd_torch.estimator import run
from mtcpd_torch.evaluation import arrays, baselines, impairments
from mtcpd_torch.evaluation.config import Config
from mtcpd_torch.evaluation.custom import Custom
from mtcpd_torch.evaluation.setup import open_source, options_for
from mtcpd_torch.evaluation.sources import Links, Source
from mtcpd_torch.evaluation.store import Record, Store, shards
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.precision import normalise
from mtcpd_torch.options import Options
from mtcpd_torch.result import Estimate

T = TypeVar("T")

_TRAINING_POOL = 1200
"""`lmmse` learns from the even links among these to filter the odd ones, and the reverse."""


class Bench:
    def __init__(
        self,
        config: Config,
        source: Source,
        store: Store,
        device: torch.device,
    ) -> None:
        self.customs: Mapping[str, Custom] = {}
        self.config, self.source, self.store, self.device = config, source, store, device
        self.pilots = impairments.pilots(config.impairment, source.shape[2], device)
        self._array = arrays.array_of(config, source.shape[2])
        combiner = arrays.combiner_of(config, source.shape[0])
        self.combiner = None if combiner is None else combiner.to(device)
        self._reading = threading.Lock()
        self._warm: set[str] = set()
        self._errors: dict[tuple[float, str], Tensor] = {}

    def options(self, method: str) -> Options:
        """Those of `auto` or `steering`, which are told the array."""
        options = options_for(self.config, method)
        return options if self._array is None else replace(options, array=self._array)

    def on_chains(self, y: Tensor) -> Tensor:
        """What the receiver measures of `y[..., M, N, K]`."""
        return y if self.combiner is None else torch.einsum("lm,...mnk->...lnk", self.combiner, y)

    def received(self, y: Tensor) -> Tensor:
        """`y[..., M, N, K]` without what is not measured.

        It has straight lines between the pilots, and zeros in the directions that no chain sees.
        """
        if self.combiner is not None:
            y = torch.einsum(
                "lm,...lnk->...mnk", self.combiner.conj(), self.on_chains(y)
            ).contiguous()
        return impairments.interpolated(y, self.pilots)

    def estimate(self, method: str, y: Tensor, **given: Any) -> Estimate:
        """`auto` or `steering` on the `received` data."""
        return run(self.on_chains(y), self.options(method), combiner=self.combiner, **given)[0]

    def at_speed(self, speed_kmh: float | None) -> Bench:
        """The same with moving links. Those of a file move as they were recorded."""
        moving = copy.copy(self)
        if self.source.snapshots == 1:
            moving.source = open_source(self.config, speed_kmh)
        return moving

    def read(self, shard: range) -> Links:
        """The links of a shard on the host. Any thread may ask."""
        with self._reading:
            return self.source.read(shard.start, shard.stop)

    def links(self, shard: range, read: Links | None = None) -> Links:
        """Those links on the device, in complex64, impaired and scaled to unit norm.

        A sequence has unit norm at its last time.
        """
        links = read or self.read(shard)
        links = links._replace(channel=normalise(links.channel)[0].to(self.device, torch.complex64))
        links = impairments.on_channel(links, self.config.impairment, self.config.seed, shard)
        channel = links.channel
        norms = energy(channel).sum((-1, -2)).view(len(channel), -1)[:, -1].sqrt()
        if not (norms > 0).all():
            index = shard.start + int((norms > 0).byte().argmin())
            raise ValueError(f"realization {index} is not finite; remove it")
        return links._replace(channel=channel / norms.view(-1, *[1] * (channel.ndim - 1)))

    def following(self, shard: range, distance: int) -> Tensor:
        """The channels of the links `distance` after those of a shard, around the data set."""
        length = self.source.length or shard.stop + distance
        start = (shard.start + distance) % length
        spans = (
            range(start, min(start + len(shard), length)),
            range(max(start + len(shard) - length, 0)),
        )
        return torch.cat([self.links(span).channel for span in spans if span])

    @cached_property
    def lmmse(self) -> list[baselines.Lmmse]:
        """The filters for the even and for the odd links."""
        pool = shards(min(self.source.length or _TRAINING_POOL, _TRAINING_POOL), 32)

        def fold(parity: int) -> Iterator[Tensor]:
            return (self.links(shard).channel[parity::2] for shard in pool)

        return [baselines.Lmmse.learn(fold(1 - parity)) for parity in range(2)]

    def likely_rank(self, snr_db: float, method: str, record: Record) -> int:
        """The choice of `avg` by the shards so far. Scored at once, it saves drawing them again."""
        total = self._errors.get((snr_db, method), 0) + record["rank_errors"].sum(0)
        self._errors[snr_db, method] = total
        return int(total.argmin()) + 1

    def timed(self, name: str, work: Callable[[Tensor], T], y: Tensor) -> tuple[T, Tensor]:
        """`work(y)` and its seconds per link `[B]`, without the cost of a first call."""
        if name not in self._warm:
            work(y[:2])
            self._warm.add(name)
        synchronize = torch.get_device_module(self.device).synchronize
        synchronize()
        start = time.perf_counter()
        result = work(y)
        synchronize()
        return result, torch.full((len(y),), (time.perf_counter() - start) / len(y))

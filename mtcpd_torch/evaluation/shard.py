"""The work on one shard of links at one SNR: every estimator, skipping what is stored."""

from __future__ import annotations

import math
import threading
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.calling.names import PAPER_METHODS
from mtcpd_torch.decomposition import Decomposition
from mtcpd_torch.evaluation import baselines, impairments, terms
from mtcpd_torch.evaluation.bench import Bench
from mtcpd_torch.evaluation.config import AVERAGED
from mtcpd_torch.evaluation.custom import Custom
from mtcpd_torch.evaluation.metrics import measure
from mtcpd_torch.evaluation.setup import options_for
from mtcpd_torch.evaluation.sources import Links, bits, draw_noise, seed_of
from mtcpd_torch.evaluation.store import Record
from mtcpd_torch.paper import slicewise

METRICS = ("error", "slice_error", "se1", "se2", "rank", "seconds")
_TERMS = ("weights", "factors", "rank_errors", "seconds")
_CUSTOM = 4
"""The key of a custom estimator's random stream, after those of the impairments."""


class Shard:
    """A range of links, which are read only if some work needs them."""

    def __init__(self, bench: Bench, indices: range) -> None:
        self.bench, self.indices = bench, indices
        self._read: Links | None = None
        self._fetched = False
        self._reading = threading.Lock()

    def fetch(self) -> None:
        """Read the links to the host, unless another thread has."""
        with self._reading:
            if not self._fetched:
                self._read, self._fetched = self.bench.read(self.indices), True

    @cached_property
    def links(self) -> Links:
        read, self._read = self._read, None
        return self.bench.links(self.indices, read)

    @cached_property
    def perfect(self) -> Record:
        return self.score(self.truth, None, torch.zeros(len(self.indices)))

    @cached_property
    def interferers(self) -> list[Tensor]:
        count = self.bench.config.impairment.interferers
        return [self.bench.following(self.indices, 1 + user) for user in range(count)]

    @cached_property
    def truth(self) -> Tensor:
        """The channel `[B, M, N, K]` that is scored, which for a sequence is the last."""
        channel = self.links.channel
        return channel if channel.ndim == 4 else channel[:, -1].contiguous()

    @cached_property
    def _present(self) -> Tensor:
        """The subcarriers `[B, ..., K]` that the file has. No other is given or scored."""
        return self.links.channel.ne(0).any((-3, -2))

    @property
    def observed(self) -> Tensor:
        """The pilots `[B, ..., K]` among those."""
        return self.bench.pilots & self._present

    def where_present(self, estimate: Tensor) -> Tensor:
        """`estimate[B, M, N, K]` with zeros on the subcarriers that the truth lacks."""
        present = self._present.view(len(estimate), -1, 1, estimate.shape[-1])[:, -1:]
        return estimate if present.all() else estimate * present

    def run_custom(
        self,
        custom: Custom,
        snr_db: float,
        y: Tensor,
        variance: float,
        pilots: Tensor,
        **when: Tensor,
    ) -> tuple[Any, Tensor]:
        """Its result on `y[B, ..., M, N, K]` with `pilots[B, ..., K]`, and its seconds `[B]`."""
        seed = seed_of(self.bench.config.seed, _CUSTOM, self.indices.start, bits(snr_db))
        first = pilots.flatten(0, -2)[0]
        if self.bench.combiner is not None and "combiner" in custom.wants:
            y = self.bench.on_chains(y)
            when = when | {"combiner": self.bench.combiner}
        shared = bool((pilots == first).all())

        def work(y: Tensor) -> Any:
            noise_var = torch.full((len(y),), variance, dtype=torch.float32, device=y.device)
            own = first if shared else pilots[: len(y)]
            return custom(y, seed, noise_var=noise_var, pilots=own, **when)

        return self.bench.timed(custom.name, work, y)

    def score(self, estimate: Tensor, ranks: Tensor | None, seconds: Tensor) -> Record:
        record = measure(self.truth, estimate, self.bench.config.downlink_snr_db)
        mean_rank = torch.full_like(seconds, torch.nan) if ranks is None else ranks.float().mean(1)
        return record | {"rank": mean_rank, "seconds": seconds}


class Trial:
    """A shard at one SNR. Making one does all the reading and drawing, and touches no device.

    Attributes:
        missing: the estimators that are not stored. A rule `avg` needs only the terms.
        terms: the decomposition by each method that they need, or None if that is not stored.
        records: what has been computed since, by its name in the store.
    """

    def __init__(self, shard: Shard, snr_db: float, estimators: list[str]) -> None:
        self.shard, self.snr_db, bench = shard, snr_db, shard.bench
        self._averaged = [name.removesuffix("-avg") for name in estimators if name in AVERAGED]
        scored = (name for name in estimators if name not in AVERAGED)
        self.missing = [name for name in scored if not self._stored(name)]
        methods = {name.partition("-")[0] for name in self.missing + self._averaged}
        self.terms = {m: self._stored(f"{m}-terms", _TERMS) for m in PAPER_METHODS if m in methods}
        self.records: dict[str, Record] = {}
        self.needed = bool(self.missing) or None in self.terms.values()
        if self.needed:
            shard.fetch()
            shape = (len(shard.indices), *bench.source.shape)
            self._noise, self._variance = draw_noise(
                shape, bench.config.seed, shard.indices.start, snr_db
            )

    def _stored(self, name: str, keys: tuple[str, ...] = METRICS) -> Record | None:
        return self.shard.bench.store.load(self.snr_db, name, self.shard.indices, keys)

    @cached_property
    def received(self) -> Tensor:
        """The noisy links, as `Bench.received` leaves them."""
        shard, config, channel = self.shard, self.shard.bench.config, self.shard.links.channel
        y = channel.add(self._noise.to(channel.device), alpha=math.sqrt(self._variance))
        del self._noise
        faults = (shard.interferers, config.impairment, config.seed, shard.indices)
        y = impairments.on_received(y, channel, self._variance, *faults)
        return shard.bench.received(y)

    def add_terms(self, method: str, record: Record) -> None:
        """Take a new decomposition, which `avg` will choose from."""
        self.terms[method] = self.records[f"{method}-terms"] = record
        if method in self._averaged:
            name = f"{method}-{self.shard.bench.likely_rank(self.snr_db, method, record)}"
            self.missing += [] if self._stored(name) else [name]

    def finish(self) -> None:
        """Compute the missing records that follow from the terms, and all the others."""
        restored: dict[str, Decomposition] = {}
        for name in self.missing:
            if name in self.records:
                continue
            method, _, rule = name.partition("-")
            record = self.terms.get(method)
            if record is None:
                self.records[name] = self._baseline(name)
                continue
            options = options_for(self.shard.bench.config, method)
            if method not in restored:
                modes = options.modes(self.received.shape[-1])
                restored[method] = terms.restore(record, modes, options.to_slices(self.received))
            estimate, keep = slicewise.apply_rule(
                options.to_ports(self.received),
                restored[method],
                int(rule) if rule.isdigit() else rule,
                threshold=self.shard.bench.config.rank_rule.threshold,
            )
            ranks = keep.sum(-1).view(len(estimate), -1)
            self.records[name] = self.shard.score(
                options.from_ports(estimate), ranks, record["seconds"]
            )

    def _baseline(self, name: str) -> Record:
        shard, bench, noise_var = self.shard, self.shard.bench, self._variance
        if name == "perfect":
            return shard.perfect
        if name in bench.customs:
            custom, y = bench.customs[name], self.received
            result, seconds = shard.run_custom(custom, self.snr_db, y, noise_var, shard.observed)
            return shard.score(shard.where_present(custom.channel(result, y)), None, seconds)

        def work(y: Tensor) -> Tensor:
            if name == "dft":
                return baselines.dft(y, noise_var, options_for(bench.config, "auto"))
            if name == "lmmse":
                out = torch.empty_like(y)
                for parity, wiener in enumerate(bench.lmmse):
                    rows = slice((parity - shard.indices.start) % 2, None, 2)
                    out[rows] = wiener.filter(y[rows], noise_var)
                return out
            if name == "genie" and shard.links.paths is not None:
                oracle = baselines.Lmmse.genie(shard.links.channel, shard.links.paths)
                return baselines.Lmmse(*(p[: len(y)] for p in oracle)).filter(y, noise_var)
            return y

        estimate, seconds = bench.timed(name, work, self.received)
        return shard.score(estimate, None, seconds)

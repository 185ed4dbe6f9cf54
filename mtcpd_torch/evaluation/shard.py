"""The work on one shard of links: every estimator at every SNR, skipping what is stored."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import TypeVar

import torch
from torch import Tensor

from mtcpd_torch.decomposition import Decomposition, decompose
from mtcpd_torch.estimator import run
from mtcpd_torch.evaluation import baselines, impairments, terms
from mtcpd_torch.evaluation.config import Config
from mtcpd_torch.evaluation.metrics import measure
from mtcpd_torch.evaluation.setup import options_for
from mtcpd_torch.evaluation.sources import Links, Source, add_noise
from mtcpd_torch.evaluation.store import Record, Store, shards
from mtcpd_torch.names import PAPER_METHODS
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.precision import normalise
from mtcpd_torch.paper import slicewise

T = TypeVar("T")

METRICS = ("error", "slice_error", "se1", "se2", "rank", "seconds")
_TERMS = ("weights", "factors", "rank_errors", "seconds")

_TRAINING_POOL = 1200
"""`lmmse` learns from the even links among these to filter the odd ones, and the reverse."""


class Bench:
    """What all shards of an evaluation share."""

    def __init__(self, config: Config, source: Source, store: Store, device: torch.device) -> None:
        self.config, self.source, self.store, self.device = config, source, store, device
        self.pilots = impairments.pilots(config.impairment, source.shape[2], device)
        self._warm: set[str] = set()
        self._errors: dict[tuple[float, str], Tensor] = {}

    def links(self, shard: range) -> Links:
        """The links of a shard on the device, in complex64, impaired and scaled to unit norm."""
        links = self.source.read(shard.start, shard.stop)
        links = links._replace(channel=normalise(links.channel)[0].to(self.device, torch.complex64))
        links = impairments.on_channel(links, self.config.impairment, self.config.seed, shard)
        channel = links.channel
        norms = energy(channel).sum((1, 2)).sqrt()
        if not (norms > 0).all():
            index = shard.start + int((norms > 0).byte().argmin())
            raise ValueError(f"realization {index} is not finite; remove it")
        return links._replace(channel=channel / norms[:, None, None, None])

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
    def lmmse(self) -> list[baselines.Wiener]:
        """The filters for the even and for the odd links."""
        pool = shards(min(self.source.length or _TRAINING_POOL, _TRAINING_POOL), 32)

        def fold(parity: int) -> Iterator[Tensor]:
            return (self.links(shard).channel[parity::2] for shard in pool)

        return [baselines.Wiener.learn(fold(1 - parity)) for parity in range(2)]

    def likely_rank(self, snr_db: float, method: str, record: Record) -> int:
        """The choice of `avg` by the shards so far. Scored at once, it saves drawing them again."""
        total = self._errors.get((snr_db, method), 0) + record["rank_errors"].sum(0)
        self._errors[snr_db, method] = total
        return int(total.argmin()) + 1

    def timed(self, name: str, work: Callable[[Tensor], T], y: Tensor) -> tuple[T, Tensor]:
        """`work(y)` and its seconds per link `[B]`, without the cost of a first call."""
        if name not in self._warm:
            work(y[:1])
            self._warm.add(name)
        synchronize = torch.get_device_module(self.device).synchronize
        synchronize()
        start = time.perf_counter()
        result = work(y)
        synchronize()
        return result, torch.full((len(y),), (time.perf_counter() - start) / len(y))


class Shard:
    """A range of links, which are read only if some work needs them."""

    def __init__(self, bench: Bench, indices: range) -> None:
        self.bench, self.indices = bench, indices

    @cached_property
    def links(self) -> Links:
        return self.bench.links(self.indices)

    @cached_property
    def _perfect(self) -> Record:
        return self._score(self.links.channel, None, torch.zeros(len(self.indices)))

    @cached_property
    def _interferers(self) -> list[Tensor]:
        count = self.bench.config.impairment.interferers
        return [self.bench.following(self.indices, 1 + user) for user in range(count)]

    def _received(self, snr_db: float) -> tuple[Tensor, float]:
        """The noisy links, with straight lines between the pilots, and the thermal noise."""
        config, channel = self.bench.config, self.links.channel
        y, variance = add_noise(channel, config.seed, self.indices.start, snr_db)
        if config.impairment.interferers or config.impairment.noisy_antennas:
            faults = (self._interferers, config.impairment, config.seed, self.indices)
            y = channel + impairments.on_noise(y - channel, variance, *faults)
        return impairments.interpolated(y, self.bench.pilots), variance

    def _score(self, estimate: Tensor, ranks: Tensor | None, seconds: Tensor) -> Record:
        record = measure(self.links.channel, estimate, self.bench.config.downlink_snr_db)
        mean_rank = torch.full_like(seconds, torch.nan) if ranks is None else ranks.float().mean(1)
        return record | {"rank": mean_rank, "seconds": seconds}

    def complete(self, snr_db: float, estimators: list[str]) -> bool:
        """Store what is missing, and say whether anything was.

        Of a rule `avg`, that is the decomposition it will choose from.
        """
        store, config = self.bench.store, self.bench.config
        waiting = list(estimators)

        @cache
        def noisy() -> tuple[Tensor, float]:
            return self._received(snr_db)

        @cache
        def record(method: str) -> Record:
            stored = store.load(snr_db, f"{method}-terms", self.indices, _TERMS)
            if stored is None:
                stored = self._decompose(method, noisy()[0])
                store.save(snr_db, f"{method}-terms", self.indices, stored)
                if f"{method}-avg" in estimators:
                    waiting.append(f"{method}-{self.bench.likely_rank(snr_db, method, stored)}")
            return stored

        @cache
        def restored(method: str) -> Decomposition:
            modes = options_for(config, method).modes(self.bench.source.shape[2])
            return terms.restore(record(method), modes, self._slices(noisy()[0]))

        while waiting:
            name = waiting.pop(0)
            method, _, rule = name.partition("-")
            if rule == "avg":
                record(method)
            elif store.load(snr_db, name, self.indices, METRICS) is None:
                if method in PAPER_METHODS:
                    estimate, ranks = self._apply_rule(restored(method), rule, noisy()[0])
                    result = self._score(estimate, ranks, record(method)["seconds"])
                else:
                    result = self._perfect if name == "perfect" else self._estimate(name, *noisy())
                store.save(snr_db, name, self.indices, result)
        return noisy.cache_info().currsize > 0

    def _slices(self, links: Tensor) -> Tensor:
        return options_for(self.bench.config, "cpd").to_slices(links)

    def _decompose(self, method: str, y: Tensor) -> Record:
        config = self.bench.config
        modes = options_for(config, method).modes(y.shape[-1])

        def work(slices: Tensor) -> Decomposition:
            settings = (config.max_rank, config.max_iter, config.tol, config.backend)
            return decompose(slices, modes, *settings)

        found, seconds = self.bench.timed(method, work, self._slices(y))
        errors = terms.rank_errors(found, self._slices(self.links.channel))
        return terms.compact(found) | {"rank_errors": errors, "seconds": seconds}

    def _apply_rule(self, found: Decomposition, rule: str, y: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate `[B, M, N, K]` and the ranks `[B, N]`."""
        config = self.bench.config
        options, choice = options_for(config, "cpd"), int(rule) if rule.isdigit() else rule
        estimate, keep = slicewise.apply_rule(
            options.to_ports(y), found, choice, threshold=config.rank_rule.threshold
        )
        return options.from_ports(estimate), keep.sum(-1).view(len(y), -1)

    def _estimate(self, name: str, y: Tensor, noise_var: float) -> Record:
        config = self.bench.config

        def work(y: Tensor) -> tuple[Tensor, Tensor | None]:
            if name == "none":
                return y, None
            if name == "dft":
                return baselines.dft(y, noise_var, options_for(config, "auto")), None
            if name == "lmmse":
                out = torch.empty_like(y)
                for parity, wiener in enumerate(self.bench.lmmse):
                    rows = slice((parity - self.indices.start) % 2, None, 2)
                    out[rows] = wiener.filter(y[rows], noise_var)
                return out, None
            if name == "genie" and self.links.paths is not None:
                oracle = baselines.Wiener.genie(self.links.channel, self.links.paths)
                return baselines.Wiener(*(p[: len(y)] for p in oracle)).filter(y, noise_var), None
            # A subcarrier that the file lacks is neither given nor scored.
            present = self.links.channel[: len(y)].ne(0).flatten(1, 2).any(1)
            result, _ = run(y, options_for(config, name), pilots=self.bench.pilots & present)
            return result.channel * present[:, None, None], result.rank

        (estimate, ranks), seconds = self.bench.timed(name, work, y)
        return self._score(estimate, ranks, seconds)

"""The work on one shard of moving links: sound them, and precode one interval after the last."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, lru_cache

import torch
from torch import Tensor

from mtcpd_torch.estimator import run
from mtcpd_torch.evaluation.bench import Bench
from mtcpd_torch.evaluation.metrics import measure
from mtcpd_torch.evaluation.setup import open_source, options_for
from mtcpd_torch.evaluation.shard import METRICS
from mtcpd_torch.evaluation.sources import add_noise
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.result import Estimate

_LIGHT = 299_792_458.0


def stored_name(estimator: str, speed_kmh: float) -> str:
    return f"{estimator}@{speed_kmh:g}"


def jakes_prediction(each: Estimate, doppler: float) -> Tensor:
    """The Wiener forecast `[B, M, N, K]` from T evenly spaced estimates `[B, T, M, N, K]`.

    The channel's correlation over d steps is J0(2 pi doppler d), as for scatterers all around.
    """
    channel, count = each.channel, each.channel.shape[1]
    steps = torch.arange(count + 1, dtype=torch.float64, device=channel.device)
    correlation = torch.special.bessel_j0(2 * math.pi * doppler * (steps[:, None] - steps[:-1]))
    noise = each.error_var / power(channel).mean((1, 2, 3, 4))[:, None].clamp_min(1e-30)
    system = correlation[:-1] + torch.diag_embed(noise.double().clamp(1e-9, 1e9))
    weights = torch.linalg.solve(system, correlation[-1].expand(len(channel), -1))
    return (channel * weights.to(channel.dtype)[..., None, None, None]).sum(1)


class _MovingShard:
    """A range of links at every speed, which are drawn only if some work needs them."""

    def __init__(self, bench: Bench, indices: range) -> None:
        self.bench, self.indices = bench, indices
        self._links = lru_cache(maxsize=1)(self._draw)

    def _draw(self, speed_kmh: float) -> Tensor:
        """The channels `[B, T + 1, M, N, K]`, scaled to unit norm at the last time."""
        config, mobility = self.bench.config, self.bench.config.mobility
        motion = {"speed": speed_kmh / 3.6, "steps": mobility.soundings + 1}
        source = open_source(config.dataset, config.seed, **motion, interval=mobility.interval)
        stacked = source.read(self.indices.start, self.indices.stop).channel.to(self.bench.device)
        channel = stacked.unflatten(1, (mobility.soundings + 1, -1))
        return channel / energy(channel[:, -1], 3).sqrt().view(-1, 1, 1, 1, 1)

    def complete(self, snr_db: float, names: list[str]) -> bool:
        """Store what is missing of `names`, as `stored_name` gives them; say whether any was."""
        store, config = self.bench.store, self.bench.config
        missing = [
            name for name in names if store.load(snr_db, name, self.indices, METRICS) is None
        ]
        for speed in config.mobility.speeds_kmh:
            own = [e for e in config.estimators if stored_name(e, speed) in missing]
            if own:
                self._at_speed(snr_db, speed, own)
        return bool(missing)

    def _at_speed(self, snr_db: float, speed_kmh: float, estimators: list[str]) -> None:
        config, h = self.bench.config, self._links(speed_kmh)
        count, options = config.mobility.soundings, options_for(config, "auto")
        # The SNR is that of each sounding, and the noise's variance falls with the entries.
        level = snr_db - 10 * math.log10(count)
        y = add_noise(h[:, :-1].flatten(1, 2), config.seed, self.indices.start, level)[0]
        y = y.unflatten(1, (count, -1))

        @cache
        def together() -> tuple[Estimate, Tensor]:
            times, at = list(range(count)), [count - 1, count]
            return self.bench.timed("joint", lambda y: run(y, options, times=times, at=at)[0], y)

        for name in estimators:
            ranks, seconds = torch.full((len(h),), torch.nan), torch.zeros(len(h))
            if name in ("perfect", "stale"):
                estimate = h[:, -1 if name == "perfect" else -2]
            elif name in ("joint", "predict"):
                result, seconds = together()
                estimate, ranks = result.channel[:, int(name == "predict")], result.rank[:, 0]
            else:
                some = y if name == "wiener" else y[:, -1:]
                result, seconds = self.bench.timed(name, lambda y: run(y, options)[0], some)
                carrier = getattr(config.dataset, "carrier_frequency", 0)
                doppler = speed_kmh / 3.6 * carrier / _LIGHT * config.mobility.interval
                estimate = (
                    jakes_prediction(result, doppler) if name == "wiener" else result.channel[:, 0]
                )
                ranks = result.rank[:, -1, 0]
            record = measure(h[:, -1].contiguous(), estimate.contiguous(), config.downlink_snr_db)
            record |= {"rank": ranks.float(), "seconds": seconds}
            self.bench.store.save(snr_db, stored_name(name, speed_kmh), self.indices, record)


def complete(
    bench: Bench, shards: list[range], estimators: dict[float, list[str]]
) -> Iterator[tuple[range, bool]]:
    """As `batches.complete`, one shard and SNR at a time."""
    for indices in shards:
        shard = _MovingShard(bench, indices)
        for snr_db, names in estimators.items():
            yield indices, shard.complete(snr_db, names)

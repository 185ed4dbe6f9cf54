"""The work on one shard of moving links: sound them, and precode one interval after the last."""

from __future__ import annotations

import math
import warnings
from functools import cached_property

import torch
from torch import Tensor

from mtcpd_torch.arrays import LIGHT
from mtcpd_torch.evaluation import impairments
from mtcpd_torch.evaluation.custom import Custom
from mtcpd_torch.evaluation.shard import Shard
from mtcpd_torch.evaluation.sources import add_noise
from mtcpd_torch.evaluation.store import Record
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.result import Estimate
from mtcpd_torch.tracker import Tracker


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


class Sequences:
    """A shard of links `[B, T + 1, M, N, K]` at one speed and SNR, and its T noisy soundings."""

    def __init__(self, shard: Shard, snr_db: float, speed_kmh: float | None) -> None:
        self.shard, self.snr_db, self.speed_kmh = shard, snr_db, speed_kmh
        bench, h = shard.bench, shard.links.channel[:, :-1]
        self.count = h.shape[1]
        # The SNR is that of each sounding, and the noise's variance falls with the entries.
        level = snr_db - 10 * math.log10(self.count)
        y, self.variance = add_noise(h.flatten(1, 2), bench.config.seed, shard.indices.start, level)
        others = [channel[:, :-1] for channel in shard.interferers]
        faults = (others, bench.config.impairment, bench.config.seed, shard.indices)
        y = impairments.on_received(y.view(h.shape), h, self.variance, *faults)
        self.y, self.pilots = bench.received(y), shard.observed[:, :-1]

    @cached_property
    def _joint(self) -> tuple[Estimate, Tensor]:
        times, at = list(range(self.count)), [self.count - 1, self.count]

        def work(y: Tensor) -> Estimate:
            return self.shard.bench.estimate(
                "auto", y, pilots=self.pilots[: len(y)], times=times, at=at
            )

        return self.shard.bench.timed("joint", work, self.y)

    def _each(self, name: str, soundings: slice) -> tuple[Estimate, Tensor]:
        def work(y: Tensor) -> Estimate:
            return self.shard.bench.estimate("auto", y, pilots=self.pilots[: len(y), soundings])

        return self.shard.bench.timed(name, work, self.y[:, soundings])

    def _tracked(self, y: Tensor) -> Estimate:
        """The prediction of a tracker that has taken in the soundings one by one."""
        bench = self.shard.bench
        options = bench.options("auto")
        settings = {"polarization": options.polarization, "combiner": bench.combiner}
        tracker = Tracker(options.array, backend=options.backend, **settings)  # type: ignore[arg-type]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* are unreliable")
            for step, sounding in enumerate(bench.on_chains(y).unbind(1)):
                tracker.update(sounding, step, self.pilots[: len(y), step])
        return tracker.predict(self.count)

    def _custom(self, custom: Custom) -> tuple[Tensor, Tensor]:
        """One that takes no `times` gets the last sounding. Its last snapshot is scored."""
        shard, last = self.shard, self.y[:, -1]
        if "times" not in custom.wants:
            given = (self.snr_db, last, self.variance, self.pilots[:, -1])
            result, seconds = shard.run_custom(custom, *given)
            return custom.channel(result, last), seconds
        steps = torch.arange(self.count + 1, dtype=torch.float64, device=last.device)
        times, at = (shard.bench.config.mobility.interval * steps).split([self.count, 1])
        given = (self.snr_db, self.y, self.variance, self.pilots)
        result, seconds = shard.run_custom(custom, *given, times=times, at=at)
        like = last[:, None] if "at" in custom.wants else self.y
        channel = custom.channel(result, like, last.shape, last[:, None].shape)
        return channel.view(len(last), -1, *last.shape[1:])[:, -1], seconds

    def record(self, name: str) -> Record:
        h, config = self.shard.links.channel, self.shard.bench.config
        ranks, seconds = None, torch.zeros(len(h))
        if custom := self.shard.bench.customs.get(name):
            estimate, seconds = self._custom(custom)
        elif name in ("perfect", "stale"):
            estimate = h[:, -1 if name == "perfect" else -2]
        elif name in ("joint", "predict"):
            result, seconds = self._joint
            estimate = result.channel[:, int(name == "predict")]
            ranks = result.rank
        elif name == "single":
            result, seconds = self._each(name, slice(-1, None))
            estimate, ranks = result.channel[:, 0], result.rank[:, 0]
        elif name == "track":
            result, seconds = self.shard.bench.timed(name, self._tracked, self.y)
            estimate, ranks, seconds = result.channel, result.rank, seconds / self.count
        else:
            result, seconds = self._each(name, slice(None))
            wavelength = LIGHT / getattr(config.dataset, "carrier_frequency", math.nan)
            doppler = (self.speed_kmh or 0) / 3.6 / wavelength * config.mobility.interval
            estimate = jakes_prediction(result, doppler)
            ranks = result.rank[:, -1]
        return self.shard.score(self.shard.where_present(estimate.contiguous()), ranks, seconds)

"""The experiments that run at several speeds or numbers of users, one shard and SNR at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

from mtcpd_torch.evaluation import mobility, shard, sounding
from mtcpd_torch.evaluation.bench import Bench
from mtcpd_torch.evaluation.drops import Cell


def complete(
    bench: Bench, shards: list[range], estimators: dict[float, list[str]]
) -> Iterator[tuple[range, bool]]:
    """As `batches.complete`. Links are drawn only if they are needed."""
    config, store = bench.config, bench.store
    meanings = config.stored_names()
    cell = Cell(config, bench.source) if config.multi_user else None
    metrics = sounding.METRICS if cell else shard.METRICS
    at_speed = lru_cache(1)(lambda indices, speed: shard.Shard(bench.at_speed(speed), indices))

    @lru_cache(1)
    def trial(
        indices: range, snr_db: float, value: float | None
    ) -> sounding.Drops | mobility.Sequences:
        if cell:
            assert value is not None
            return sounding.Drops(bench, cell, indices, snr_db, int(value))
        return mobility.Sequences(at_speed(indices, value), snr_db, value)

    for indices in shards:
        for snr_db, names in estimators.items():
            missing = [name for name in names if not store.load(snr_db, name, indices, metrics)]
            for stored in missing:
                name, value = meanings[stored]
                store.save(snr_db, stored, indices, trial(indices, snr_db, value).record(name))
            yield indices, bool(missing)

"""Shards and SNRs in batches that fill the device, with the host's work out of its way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import torch
from torch import Tensor

from mtcpd_torch.calling.names import METHODS, PAPER_METHODS
from mtcpd_torch.decomposition import decompose
from mtcpd_torch.evaluation import terms
from mtcpd_torch.evaluation.bench import Bench
from mtcpd_torch.evaluation.setup import options_for
from mtcpd_torch.evaluation.shard import Shard, Trial
from mtcpd_torch.evaluation.store import Record
from mtcpd_torch.numerics.batching import memory_budget
from mtcpd_torch.numerics.threads import side_by_side, worker_count
from mtcpd_torch.result import Estimate

_FULL_DEVICE = 2**29
"""The bytes of a batch: at the paper's size, a few times the slices that an A100 runs at once."""


def _trials_per_batch(bench: Bench) -> int:
    """Zero on a CPU, where one shard fills the cores and other work would disturb the clock."""
    if bench.device.type == "cpu":
        return 0
    trial = bench.config.shard_size * math.prod(bench.source.shape) * torch.complex64.itemsize
    return max(min(memory_budget(bench.device), _FULL_DEVICE) // trial, 1)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _shares(trials: list[Trial], whole: Record) -> Iterator[tuple[Trial, Record]]:
    """Undo `_joined`, for each entry of a record."""
    parts = (x.split([len(trial.shard.indices) for trial in trials]) for x in whole.values())
    for trial, *own in zip(trials, *parts, strict=True):
        yield trial, dict(zip(whole, own, strict=True))


def _decompose(bench: Bench, method: str, trials: list[Trial]) -> None:
    config, options = bench.config, options_for(bench.config, method)
    modes = options.modes(bench.source.shape[2])
    settings = (config.max_rank, config.max_iter, config.tol, config.backend)
    noisy = options.to_slices(_joined([trial.received for trial in trials]))
    found, seconds = bench.timed(method, lambda y: decompose(y, modes, *settings), noisy)
    truth = options.to_slices(_joined([trial.shard.links.channel for trial in trials]))
    extras = {"rank_errors": terms.rank_errors(found, truth), "seconds": seconds}
    for trial, record in _shares(trials, terms.compact(found) | extras):
        trial.add_terms(method, record)


def _estimate(bench: Bench, method: str, trials: list[Trial]) -> None:
    pilots = _joined([trial.shard.observed for trial in trials])

    def work(y: Tensor) -> Estimate:
        return bench.estimate(method, y, pilots=pilots[: len(y)])

    result, seconds = bench.timed(method, work, _joined([trial.received for trial in trials]))
    whole = {"estimate": result.channel, "ranks": result.rank, "seconds": seconds}
    for trial, own in _shares(trials, whole):
        estimate = trial.shard.where_present(own.pop("estimate"))
        trial.records[method] = trial.shard.score(estimate, **own)


def _compute(bench: Bench, batch: list[Trial]) -> None:
    """Fill in the records. The heavy steps take all trials that need them in one call."""
    for method in METHODS:
        if method in PAPER_METHODS:
            step = _decompose
            trials = [t for t in batch if t.terms.get(method, {}) is None]
        else:
            step, trials = _estimate, [t for t in batch if method in t.missing]
        if trials:
            step(bench, method, trials)
    for trial in batch:
        trial.finish()


def _store(batch: list[Trial]) -> None:
    for trial in batch:
        for name, record in trial.records.items():
            trial.shard.bench.store.save(trial.snr_db, name, trial.shard.indices, record)


def complete(
    bench: Bench, shards: list[range], estimators: dict[float, list[str]]
) -> Iterator[tuple[range, bool]]:
    """Store what is missing of each SNR's estimators. Yields each trial's links, and if any was.

    Beside a GPU, other threads prepare the next batch and store the last.
    """
    size = _trials_per_batch(bench)
    own = (Shard(bench, indices) for indices in shards)
    plan = ((shard, snr_db, names) for shard in own for snr_db, names in estimators.items())
    trials: Iterator[Trial] = (Trial(*arguments) for arguments in plan)
    if size:
        trials = side_by_side(lambda arguments: Trial(*arguments), plan, worker_count(), size)

    with ThreadPoolExecutor(1) as writer:
        stored = writer.submit(_store, [])
        while batch := list(islice(trials, max(size, 1))):
            _compute(bench, batch)
            stored.result()
            stored = writer.submit(_store, batch)
            if not size:
                stored.result()
            yield from [(trial.shard.indices, trial.needed) for trial in batch]
            del batch  # before the next is drawn
        stored.result()

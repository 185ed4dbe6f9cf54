"""The work on one shard of drops: estimate all users from one grid, and serve them together."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mtcpd_torch.decomposition import decompose
from mtcpd_torch.evaluation import baselines
from mtcpd_torch.evaluation.bench import Bench
from mtcpd_torch.evaluation.drops import Cell
from mtcpd_torch.evaluation.metrics import sum_rate
from mtcpd_torch.evaluation.setup import options_for
from mtcpd_torch.evaluation.store import Record
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.paper.slicewise import apply_rule
from mtcpd_torch.receiver import receive
from mtcpd_torch.srs.resource import SHIFTS
from mtcpd_torch.tracker import Tracker

METRICS = ("error", "sum_rate", "seconds", "user_error")

_GUARD = 4
"""A delay window opens so many DFT bins ahead of the earliest arrival."""


class Drops:
    """A shard of drops with so many users at one SNR. Each estimator gives `[B, U, M, N, K]`."""

    def __init__(self, bench: Bench, cell: Cell, indices: range, snr_db: float, users: int) -> None:
        self._bench, self._config = bench, bench.config
        self._cell, self._noise_var = cell, 10 ** (-snr_db / 10)
        self._pilots = cell.pilots[:users].to(bench.device)
        self._links, each = [], []
        for index in indices:
            drop = cell.drop(index, users)
            parts, noise = cell.received(drop, index, snr_db)
            channel = drop.channel[:, -2:] * drop.gains.sqrt().view(-1, 1, 1, 1, 1)
            each.append((channel, drop.gains, parts.sum(0) + noise, parts[:, -1] + noise[-1]))
            self._links.append(drop.links)
        self._channel, self._gains, self._y, self._apart = (
            torch.stack(x).to(bench.device) for x in zip(*each, strict=True)
        )

    def _received(self, y: Tensor, pilots: Tensor, **tracking: Any) -> Tensor:
        options = options_for(self._config, "auto")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* are unreliable")
            users = receive(
                y[:, :, None],
                list(pilots[:, :, None]),
                options.array,
                backend=options.backend,
                **tracking,
            )
        return torch.stack([user.channel for user in users], 1)

    def _auto(self, y: Tensor) -> Tensor:
        return self._received(y[:, -1], self._pilots)

    def _alone(self, y: Tensor) -> Tensor:
        """Each user has the symbol to itself."""
        pairs = zip(self._apart[: len(y)].unbind(1), self._pilots.split(1), strict=True)
        return torch.cat([self._received(*pair) for pair in pairs], 1)

    def _track(self, y: Tensor) -> Tensor:
        config = self._config
        trackers = [Tracker(config.dataset.array, backend=config.backend) for _ in self._pilots]
        for period, grid in enumerate(y.unbind(1)):
            channel = self._received(grid, self._pilots, trackers=trackers, time=period)
        return channel

    def _dft(self, y: Tensor) -> Tensor:
        """A port's window reaches up to the next cyclic shift that is in use on its comb."""
        cell, sounding = self._cell, self._config.sounding
        resources, shifts = cell.resources[: len(self._pilots)], SHIFTS[sounding.comb]
        early = sounding.timing_error * cell.spacing + _GUARD / cell.subcarriers
        channels = []
        for own, pilots in zip(resources, self._pilots, strict=True):
            turn = shifts // own.ports
            others = (x.cyclic_shift for x in resources if x.comb_offset == own.comb_offset)
            gap = min((own.cyclic_shift - shift - 1) % turn + 1 for shift in others)
            width = gap / shifts / sounding.comb
            despread = y[:, -1, :, None] * pilots.conj() * sounding.comb
            channels.append(baselines.delay_window(despread, -min(early, width / 2), width))
        return torch.stack(channels, 1)

    def _mtcpd_pcm(self, y: Tensor) -> Tensor:
        config, options = self._config, options_for(self._config, "mtcpd")
        windowed = self._dft(y)
        links, modes = windowed.flatten(0, 1), options.modes(windowed.shape[-1])
        settings = (config.max_rank, config.max_iter, config.tol, config.backend)
        terms = decompose(options.to_slices(links).flatten(0, 1), modes, *settings)
        threshold = config.rank_rule.threshold
        kept = apply_rule(options.to_ports(links), terms, "pcm", threshold=threshold)[0]
        return options.from_ports(kept).view_as(windowed)

    @cached_property
    def _correlations(self) -> list[Tensor]:
        """For each drop, the mean over links that are not its own."""
        pool = self._cell.correlations.to(self._bench.device)
        others = ([i for i in range(len(pool)) if i not in links] for links in self._links)
        return [pool[index].mean(0) for index in others]

    def _lmmse(self, y: Tensor) -> Tensor:
        drops = zip(y[:, -1], self._gains, self._correlations, strict=False)
        return torch.stack(
            [baselines.joint_lmmse(*drop, self._pilots, self._noise_var) for drop in drops]
        )

    def record(self, name: str) -> Record:
        now, later = self._channel.unbind(2)
        channel, seconds = now, torch.zeros(len(now))
        if name != "perfect":
            work: Callable[[Tensor], Tensor] = getattr(self, f"_{name.replace('-', '_')}")
            channel, seconds = self._bench.timed(name, work, self._y)
        errors = (energy(channel - now, 3) / energy(now, 3)).double()
        return {
            "error": errors.mean(1).sqrt(),
            "sum_rate": sum_rate(later, channel, self._config.downlink_snr_db),
            "seconds": seconds / (self._y.shape[1] if name == "track" else 1),
            "user_error": errors.sqrt(),
        }

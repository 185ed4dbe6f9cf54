"""Drops of users who share a sounding symbol: their pilots, their channels and the grid."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from einops import einsum
from torch import Tensor

from mtcpd_torch.arrays import LIGHT
from mtcpd_torch.evaluation.choices import SampleDataset, require
from mtcpd_torch.evaluation.config import Config
from mtcpd_torch.evaluation.sources import Source, bits, seed_of
from mtcpd_torch.files.multipath import Multipath
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.srs.resource import SHIFTS, Resource
from mtcpd_torch.srs.tables import BANDWIDTHS

_LINKS, _USER, _NOISE = 5, 6, 7
"""The keys of the random streams, after those of the other experiments."""

_CARRIER = 3.6e9
"""That of the shipped links, in Hz. A file of paths is taken to have it too."""

_POOL = 64
"""`lmmse` learns the delay profile from so many links."""


class Drop(NamedTuple):
    """U counts the users, and T the periods."""

    channel: Tensor  # [U, T + 1, M, N, K]: of mean power 1 at the last sounding
    gains: Tensor  # [U]: each user's power over the lowest that a user can have
    links: list[int]


class Cell:
    """The users of a run. Those of a drop depend only on the seed and the drop's number."""

    def __init__(self, config: Config, source: Source) -> None:
        assert isinstance(config.dataset, SampleDataset)
        self._config, self._source, sounding = config, source, config.sounding
        ports, subcarriers = source.shape[1:]
        self.spacing = config.dataset.bandwidth / subcarriers
        require("the links' UE antennas", ports, ports in (1, 2, 4), "1, 2 or 4 for soundings")
        require("dataset.subcarriers", subcarriers, subcarriers >= 48, "at least 48 for soundings")
        room = SHIFTS[sounding.comb] // ports
        most = f"at most {room} with {ports} port(s) on a comb of {sounding.comb}"
        require("sounding.shifts", sounding.shifts, sounding.shifts <= room, most)
        if not source.has_paths:
            raise ValueError("soundings need paths with delays [path, link]; save them that way")
        if max(sounding.users) >= (source.length or math.inf):
            raise ValueError(f"sounding.users needs more links than the {source.length} there are")
        widths = [12 * row[0] for row in BANDWIDTHS]
        self.subcarriers = max(width for width in widths if width <= subcarriers)
        self.resources = [
            Resource(
                ports=ports,
                comb=sounding.comb,
                comb_offset=offset,
                cyclic_shift=turn * room // sounding.shifts,
                c_srs=widths.index(self.subcarriers),
            )
            for turn in range(sounding.shifts)
            for offset in range(sounding.comb)
        ]

    @cached_property
    def pilots(self) -> Tensor:
        """`[U, N, K]`, for as many users as there is room for."""
        return torch.stack([x.pilots(self.subcarriers)[:, -1] for x in self.resources])

    def _paths(self, links: list[int]) -> Iterator[Multipath]:
        """Each link's, with its first path at the delay zero."""
        run = links == list(range(links[0], links[-1] + 1))
        for span in [(links[0], links[-1] + 1)] if run else [(i, i + 1) for i in links]:
            paths = self._source.read(*span).paths
            assert paths is not None
            for coeff, delay in zip(*(x.split(1) for x in paths), strict=True):
                first = delay[power(coeff).sum((1, 2)) > 0].min()
                yield Multipath(coeff.to(torch.complex64), delay - first)

    def drop(self, index: int, users: int) -> Drop:
        """The first `users` of a drop. Each path turns at the Doppler of a random direction."""
        config, sounding, length = self._config, self._config.sounding, self._source.length
        links = [index * len(self.resources) + user for user in range(users)]
        if length is not None:
            random = np.random.default_rng([config.seed, _LINKS, index])
            links = random.permutation(length)[:users].tolist()
        wavelength = LIGHT / getattr(config.dataset, "carrier_frequency", _CARRIER)
        steps = np.arange(1 - sounding.periods, 2)[:, None]
        moved = steps * sounding.period * sounding.speed_kmh / 3.6 / wavelength
        channels, gains = [], []
        for user, (coeff, delay) in enumerate(self._paths(links)):
            random = np.random.default_rng([config.seed, _USER, index, user])
            gains.append(10 ** (random.uniform(0, sounding.near_far_db) / 10))
            late = random.uniform(-1, 1) * sounding.timing_error * self.spacing
            phases, directions = 2 * math.pi * random.random((2, delay.shape[1]))
            turns = torch.from_numpy(
                np.exp(1j * (phases + 2 * math.pi * moved * np.cos(directions)))
            )
            moving = Multipath(coeff * turns[:, None, None].to(coeff), delay + late)
            h = moving.response(self.subcarriers)
            channels.append(h / power(h[-2]).mean().sqrt())
        return Drop(torch.stack(channels), torch.tensor(gains), links)

    def received(self, drop: Drop, index: int, snr_db: float) -> tuple[Tensor, Tensor]:
        """Each user's part `[U, T, M, K]` of the grid, and the noise `[T, M, K]` on it."""
        pilots = self.pilots[: len(drop.links)] * drop.gains.sqrt()[:, None, None]
        parts = einsum(drop.channel[:, :-1], pilots, "u t m n k, u n k -> u t m k")
        seed = seed_of(self._config.seed, _NOISE, index, bits(snr_db))
        generator = torch.Generator("cpu").manual_seed(seed)
        noise = torch.randn(parts.shape[1:], dtype=parts.dtype, generator=generator)
        return parts, noise * 10 ** (-snr_db / 20)

    @cached_property
    def correlations(self) -> Tensor:
        """`[links, K]`: the first links' correlation over frequency, with any timing error."""
        rows = []
        for paths in self._paths(list(range(min(self._source.length or _POOL, _POOL)))):
            powers = power(paths.coeff).sum((1, 2))
            rows.append((powers / powers.sum()).to(paths.coeff) @ paths.tones(self.subcarriers)[0])
        reach = 2 * self._config.sounding.timing_error * self.spacing
        return torch.cat(rows) * torch.sinc(reach * torch.arange(self.subcarriers))

"""One user's sounding resource, by 3GPP TS 38.211, section 6.4.1.4."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.srs.sequences import base_sequence, gold
from mtcpd_torch.srs.tables import BANDWIDTHS

SYMBOLS = 14
SHIFTS = {2: 8, 4: 12}
"""The cyclic shifts on each comb."""

_PERIODS = (1, 2, 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640, 1280, 2560)
_HOPPING = ("neither", "group", "sequence")


def _check(name: str, value: Any, allowed: Collection[Any], reason: str = "") -> None:
    whole = isinstance(value, Integral | str) and not isinstance(value, bool)
    if not whole or value not in allowed:
        choices = f"one of {', '.join(map(repr, allowed))}"
        if isinstance(allowed, range):
            choices = f"a whole number from {allowed[0]} to {allowed[-1]}"
        raise ValueError(f"{name} must be {choices}{reason}, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Resource:
    """An SRS resource. The names follow the standard's parameters.

    Attributes:
        ports: 1, 2 or 4.
        comb: 2 or 4, and `comb_offset` is the first of its subcarriers.
        cyclic_shift: that of port 0, of 8 on a comb of 2, and of 12 on a comb of 4.
        c_srs, b_srs: the row and the level of the table of bandwidths.
        b_hop: the level whose band is hopped through. From `b_srs` on, there is no hopping.
        n_rrc, n_shift: the place within the band, and the band's first resource block.
        first_symbol, symbols: those of the slot that are sounded.
        repetition: the symbols that each hop is repeated on.
        sequence_id: the scrambling identity.
        hopping: of the sequence: "neither", "group" or "sequence".
        period, offset: the slots that are sounded.

    Example:
        >>> Resource(ports=2, c_srs=13).pilots(624).shape
        torch.Size([2, 14, 624])
    """

    ports: int = 1
    comb: int = 4
    comb_offset: int = 0
    cyclic_shift: int = 0
    c_srs: int = 13
    b_srs: int = 0
    b_hop: int = 3
    n_rrc: int = 0
    n_shift: int = 0
    first_symbol: int = 13
    symbols: int = 1
    repetition: int = 1
    sequence_id: int = 0
    hopping: str = "neither"
    period: int = 1
    offset: int = 0

    def __post_init__(self) -> None:
        _check("ports", self.ports, (1, 2, 4), " (8 ports are not supported)" * (self.ports == 8))
        _check("comb", self.comb, SHIFTS, " (a comb of 8 is not supported)" * (self.comb == 8))
        on_comb = f" on a comb of {self.comb}"
        _check("comb_offset", self.comb_offset, range(self.comb), on_comb)
        _check("cyclic_shift", self.cyclic_shift, range(SHIFTS[self.comb]), on_comb)
        limits = {"c_srs": 64, "b_srs": 4, "b_hop": 4, "n_rrc": 68, "n_shift": 269}
        for name, limit in (limits | {"sequence_id": 1024}).items():
            _check(name, getattr(self, name), range(limit))
        _check("symbols", self.symbols, (1, 2, 4))
        in_slot = f" for {self.symbols} symbol(s)"
        _check("first_symbol", self.first_symbol, range(SYMBOLS + 1 - self.symbols), in_slot)
        _check("repetition", self.repetition, [n for n in (1, 2, 4) if n <= self.symbols], in_slot)
        _check("hopping", self.hopping, _HOPPING)
        _check("period", self.period, _PERIODS)
        _check("offset", self.offset, range(self.period), f" for a period of {self.period}")

    def _first_subcarrier(self, count: int) -> int:
        """k0 of the sounding number `count`, before the comb's offset."""
        blocks, first, hops = BANDWIDTHS[self.c_srs], self.n_shift, 1
        for level in range(1, self.b_srs + 1):
            parts, turn = blocks[level - 1] // blocks[level], 0
            if level > self.b_hop:
                place = count % (hops * parts)
                even = parts // 2 * (place // hops) + place // (2 * hops)
                turn, hops = parts // 2 * (count // hops) if parts % 2 else even, hops * parts
            first += blocks[level] * ((turn + 4 * self.n_rrc // blocks[level]) % parts)
        return 12 * first

    def _sequence(self, symbol: int, length: int) -> np.ndarray:
        """That of a `symbol`, counted from the start of the frame."""
        group, number = self.sequence_id, 0
        if self.hopping == "group":
            bits = gold(int(self.sequence_id), 8 * (symbol + 1))[-8:]
            group += sum(bit << i for i, bit in enumerate(bits))
        elif self.hopping == "sequence" and length >= 72:
            number = gold(int(self.sequence_id), symbol + 1)[-1]
        return base_sequence(group % 30, number, length)

    def pilots(
        self, subcarriers: int, slot: int = 0, frame: int = 0, slots_per_frame: int = 20
    ) -> Tensor:
        """What the user sends in a slot, as complex64 `[N, 14, K]`: ports, symbols, subcarriers.

        Pilots have the modulus 1. All else is zero, and so is a slot that is not sounded.
        Subcarrier 0 is the first of resource block 0.
        """
        _check("slots_per_frame", slots_per_frame, [10 * 2**n for n in range(7)])
        _check("slot", slot, range(slots_per_frame), f" with {slots_per_frame} slots per frame")
        _check("frame", frame, range(1024))
        _check("subcarriers", subcarriers, range(1, 2**16 + 1))
        blocks, shifts = BANDWIDTHS[self.c_srs], SHIFTS[self.comb]
        length = 12 * blocks[self.b_srs] // self.comb
        grid, n = np.zeros((self.ports, SYMBOLS, subcarriers), np.complex64), np.arange(length)
        sounding, late = divmod(slots_per_frame * frame + slot - self.offset, self.period)
        for j in range(self.symbols):
            count = sounding * self.symbols // self.repetition + j // self.repetition
            first, symbol = self._first_subcarrier(count), self.first_symbol + j
            if (end := first + self.comb * length) > subcarriers:
                raise ValueError(
                    f"the sounding reaches up to subcarrier {end - 1}, but the grid has only "
                    f"{subcarriers}; lower c_srs or n_shift, or give a wider grid"
                )
            sequence = self._sequence(SYMBOLS * slot + symbol, length) * (late == 0)
            for port in range(self.ports):
                shift = (self.cyclic_shift + shifts * port // self.ports) % shifts
                moved = self.ports == 4 and port % 2 and 2 * self.cyclic_shift >= shifts
                offset = (self.comb_offset + moved * self.comb // 2) % self.comb
                turns = np.exp(2j * math.pi * (n * shift % shifts) / shifts)
                grid[port, symbol, first + offset : end : self.comb] = sequence * turns
        return torch.from_numpy(grid)

"""What the user said about the files."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from einops import rearrange

from mtcpd_torch.files.variables import Array

_LISTED = 8
"""A message lists at most so many variables."""


def listing(items: Sequence[object], joint: str = ", ") -> str:
    """The first few items, for a message."""
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return joint.join(map(str, items[:_LISTED])) + more if items else "no numeric array"


@dataclass(frozen=True)
class Request:
    """The flags of `mtcpd-denoise`. `option` formats the name of a setting for errors."""

    array: Sequence[int]
    polarization: str | None = None
    variable: str | None = None
    axes: str | None = None
    fft_order: bool = False
    bandwidth: float | None = None
    subcarriers: int | None = None
    domain: str | None = None
    pilots: str | None = None
    time_axis: str | None = None
    option: str = "--{} "

    def __post_init__(self) -> None:
        if self.domain not in (None, "frequency", "delay"):
            raise ValueError(f"{self.setting('domain', self.domain)} must be frequency or delay")
        for name in ("fft_order", "pilots") if self.domain == "delay" else ():
            if getattr(self, name):
                raise self.unused(name, "delay taps have no subcarriers")

    @property
    def antennas(self) -> int:
        return math.prod(self.array) * (2 if self.polarization else 1)

    def setting(self, name: str, value: object = "") -> str:
        """A setting as the user writes it."""
        name = name.replace("_", "-") if self.option.startswith("-") else name
        return f"{self.option.format(name)}{value}".rstrip(" =")

    def unused(self, name: str, reason: str) -> ValueError:
        return ValueError(f"{self.setting(name)} has no effect, as {reason}; drop it")

    def antenna_order(self) -> tuple[int, ...] | None:
        """DeepMIMO's panels run along X first."""
        if (self.axes or "").strip().lower() != "deepmimo" or len(self.array) == 1:
            return None
        pattern = "({} p)" if self.polarization == "interleaved" else "(p {})"
        change = f"{pattern.format('y x')} -> {pattern.format('x y')}"
        return tuple(rearrange(np.arange(self.antennas), change, x=self.array[0], y=self.array[1]))

    def pilot_mask(self, subcarriers: int) -> Array:
        """The observed subcarriers `[K]` in the file's order, from ranges such as `6:32,33:59`."""
        mask = np.full(subcarriers, self.pilots is None)
        for part in [] if self.pilots is None else self.pilots.replace(" ", "").split(","):
            found = re.fullmatch(r"(\d+)|(\d*):(\d*)(?::([1-9]\d*))?", part)
            index, first, stop, step = (
                int(n) if n else None for n in (found.groups() if found else [""] * 4)
            )
            span = range(first or 0, subcarriers if stop is None else stop, step or 1)
            span = span if index is None else range(index, index + 1)
            if not found or not span or span.stop > subcarriers:
                raise ValueError(
                    f"{self.setting('pilots', repr(part))} is no range of the {subcarriers} "
                    "subcarriers; count from 0 and leave out the end, as in 6:32,33:59 or 0::4"
                )
            mask[span] = True
        return mask

"""The estimator's options, checked once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.calling.inputs import check_count, check_stopping, is_count
from mtcpd_torch.calling.names import DEFAULT_RULES, METHODS, PAPER_METHODS, RULES, check_limit
from mtcpd_torch.paper.tensorization import Modes, Tensorization, resolve_modes

POLARIZATIONS = (None, "blocks", "interleaved")


@dataclass(frozen=True)
class Options:
    """See `estimate`."""

    array: Sequence[int] | AntennaArray = (8, 8)
    method: str = "auto"
    rank: int | str | None = None
    backend: str = "auto"
    polarization: str | None = None
    tensorization: Tensorization | None = None
    max_rank: int | None = None
    max_iter: int = 1000
    tol: float = 1e-6

    def __post_init__(self) -> None:
        sizes = self.array if isinstance(self.array, Sequence) else ()
        if isinstance(self.array, AntennaArray):
            self._check_array(self.array)
        elif len(sizes) not in (1, 2) or not all(map(is_count, sizes)):
            raise ValueError(
                "array must be (X, Y) or (M,) in whole numbers, or an AntennaArray, not "
                f"{self.array!r:.80}"
            )
        if self.method not in METHODS:
            raise ValueError(f"unknown method {self.method!r}; choose one of {', '.join(METHODS)}")
        if self.polarization not in POLARIZATIONS:
            raise ValueError(
                f"unknown polarization {self.polarization!r}; use None, 'blocks' or 'interleaved'"
            )
        rules = RULES if self.slicewise else ("noise",)
        if not is_count(self.rule) and self.rule not in rules:
            raise ValueError(
                f"rank {self.rank!r} does not suit method {self.method!r}; "
                f"give a whole number of at least 1, None, or one of: {', '.join(rules)}"
            )
        if self.tensorization is not None and self.method != "mtcpd":
            raise ValueError(f"tensorization applies to method 'mtcpd', not {self.method!r}")
        if self.max_rank is not None:
            check_count(self.max_rank, "max_rank")
            if not isinstance(self.rule, str) and self.rule > self.max_rank:
                raise ValueError(
                    f"rank {self.rank} exceeds max_rank {self.max_rank}; drop max_rank"
                )
        check_limit("terms", self.terms(1), "the rank", "lower rank and max_rank")
        check_limit("antennas", self.antennas, "the array", "estimate its parts one by one")
        check_stopping(self.max_iter, self.tol)
        kernels.check_backend(self.backend)

    def _check_array(self, array: AntennaArray) -> None:
        if self.slicewise:
            raise ValueError(
                f"method {self.method!r} needs the sizes of an ideal panel, and cannot use an "
                "AntennaArray; use 'auto' or 'steering'"
            )
        if self.polarization and len(array.elements()) == 1 and array.calibrated:
            raise ValueError(
                "the array was calibrated with one polarisation; calibrate it with polarization"
            )

    @property
    def slicewise(self) -> bool:
        """Whether the method is one of the paper's."""
        return self.method in PAPER_METHODS

    @property
    def rule(self) -> int | str:
        return DEFAULT_RULES[self.method] if self.rank is None else self.rank

    @property
    def panel(self) -> tuple[int, int]:
        """(X, Y), or (elements, 1) for an array of another shape."""
        if isinstance(self.array, AntennaArray):
            return self.array.panel or (self.array.elements().shape[1], 1)
        return int(self.array[0]), int(math.prod(self.array[1:]))

    @property
    def polarizations(self) -> int:
        own = len(self.array.elements()) if isinstance(self.array, AntennaArray) else 1
        return own if own > 1 or self.polarization is None else 2

    @property
    def antennas(self) -> int:
        return math.prod(self.panel) * self.polarizations

    def terms(self, default: int) -> int:
        """The most terms to extract."""
        return int(self.max_rank or default if isinstance(self.rule, str) else self.rule)

    def modes(self, subcarriers: int) -> Modes:
        default = "prime" if self.method == "mtcpd" else "none"
        tensorization = default if self.tensorization is None else self.tensorization
        return resolve_modes(tensorization, (*self.panel, subcarriers))

    def to_ports(self, y: Tensor) -> Tensor:
        """From `[B, M, N, K]` to the methods' `[B, ports * X * Y, K]`."""
        return rearrange(y, f"{self._outer} -> b (n p m) k", p=self.polarizations)

    def to_slices(self, y: Tensor) -> Tensor:
        """From `[B, M, N, K]` to `[B, ports, X, Y, K]`."""
        return self.to_ports(y).unflatten(1, (-1, *self.panel))

    def from_ports(self, y: Tensor) -> Tensor:
        """Undo `to_ports`."""
        sizes = {"p": self.polarizations, "m": math.prod(self.panel)}
        return rearrange(y, f"b (n p m) k -> {self._outer}", **sizes)

    def antenna_order(self, device: torch.device) -> Tensor | None:
        """The caller's index `[M]` of each antenna, when the polarisations follow each other.

        It is None if they already do.
        """
        if self.polarizations == 1:
            return None
        order = np.arange(self.antennas)
        if isinstance(self.array, AntennaArray) and len(self.array.positions) == len(order):
            order = self.array.elements().flatten()
        elif self.polarization == "interleaved":
            order = order.reshape(-1, 2).T.flatten()
        return None if (np.diff(order) > 0).all() else torch.from_numpy(order).to(device)

    @property
    def _outer(self) -> str:
        return "b (m p) n k" if self.polarization == "interleaved" else "b (p m) n k"

    def check_antennas(self, antennas: int) -> None:
        """Refuse an antenna axis that does not fit the array."""
        expected = self.antennas
        if antennas != expected:
            sizes = self.array if isinstance(self.array, Sequence) else ["given"]
            dual, described = "", "x".join(map(str, sizes))
            if antennas == 2 * expected:
                dual = "set the polarization of a dual-polarised array, or "
            if self.polarization:
                described += " dual-polarised"
            raise ValueError(
                f"the data has {antennas} base-station antennas, but the {described} array has "
                f"{expected}; {dual}correct the array or the order of the axes"
            )

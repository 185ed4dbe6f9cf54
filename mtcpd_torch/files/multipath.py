"""Channels in path form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.files.variables import Array, Box, Variable, complex_dtype


def _tones(delay: Tensor, subcarriers: int, dtype: torch.dtype) -> Tensor:
    angle = -2 * math.pi * delay[..., None] * delay.new_tensor(range(subcarriers))
    return torch.polar(torch.ones_like(angle), angle).to(dtype)


class Multipath(NamedTuple):
    """Links as sums of paths: `H[k] = sum(coeff * exp(-2j pi delay k))`."""

    coeff: Tensor  # [B, M, N, L], complex
    delay: Tensor  # [B, L], or like coeff; float64, in units of 1 / subcarrier spacing

    def tones(self, subcarriers: int) -> Tensor:
        """Each path's frequency response `[B, L, K]`, if all antennas share the delays."""
        return _tones(self.delay, subcarriers, self.coeff.dtype)

    def response(self, subcarriers: int) -> Tensor:
        """The channels `[B, M, N, K]`."""
        if self.delay.ndim == 2:
            flat = self.coeff.flatten(1, 2) @ self.tones(subcarriers)
            return rearrange(flat, "b (m n) k -> b m n k", m=self.coeff.shape[1])
        total = self.coeff.new_zeros(*self.coeff.shape[:3], subcarriers)
        for coeff, delay in zip(self.coeff.unbind(3), self.delay.unbind(3), strict=True):
            total += coeff[..., None] * _tones(delay, subcarriers, coeff.dtype)
        return total


@dataclass(frozen=True)
class PathFile:
    """QuaDRiGa's `coeff[ue, bs, path, ...]`, with `delay` in s as `[path, ...]` or of its shape.

    The further axes are snapshots or links. `owner` is the struct that holds both, if any.
    """

    coeff: Variable
    delay: Variable
    owner: str

    @classmethod
    def all_in(cls, variables: Sequence[Variable]) -> list[PathFile]:
        """Each pair of coefficients and delays among a file's variables."""
        by_name, found = {variable.name: variable for variable in variables}, []
        for coeff in variables:
            stem = coeff.name.removesuffix("coeff")
            delay = by_name.get(f"{stem}delay")
            if stem == coeff.name or not coeff.is_complex or len(coeff.shape) < 3:
                continue
            if delay is None or delay.is_complex:
                continue
            one_link = len(coeff.shape) == 3 and math.prod(delay.shape) == coeff.shape[2]
            if one_link or delay.shape in (coeff.shape, coeff.shape[2:]):
                found.append(cls(coeff, delay, stem.rstrip("./_")))
        return found

    @property
    def common_delays(self) -> bool:
        return self.delay.shape != self.coeff.shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.coeff.shape[3:] or (1,)

    def read(self, box: Box, spacing: float) -> Multipath:
        """The links in a box of the further axes, counted with the last one fastest."""
        box = (slice(None),) * 3 + box[: len(self.coeff.shape) - 3]
        coeff = self.coeff.read(box)
        coeff = rearrange(coeff.reshape(*coeff.shape[:3], -1), "n m l b -> b m n l")
        if not self.common_delays:
            delay = self.delay.read(box)
            delay = rearrange(delay.reshape(*delay.shape[:3], -1), "n m l b -> b m n l")
        else:
            delay = self.delay.read(box[2:]) if len(box) > 3 else self.delay.whole()
            delay = delay.reshape(coeff.shape[3], -1).T
        coeff = coeff.astype(complex_dtype(coeff.dtype), "C")
        return Multipath(torch.tensor(coeff), torch.tensor(delay.astype(float, "C") * spacing))

    def as_variable(self, spacing: float, subcarriers: int) -> Variable:
        """The frequency response `[ue, bs, sc, ...]`, computed on demand."""

        def read(box: Box) -> Array:
            sizes = [len(range(n)[cut]) for n, cut in zip(self.batch_shape, box[3:], strict=True)]
            links = self.read(box[3:], spacing).response(subcarriers).numpy()
            links = rearrange(links, "b m n k -> n m k b")
            return np.reshape(links, (*links.shape[:3], *sizes))[box[:3]]

        shape = (*self.coeff.shape[:2], subcarriers, *self.batch_shape)
        return Variable("H", shape, complex_dtype(self.coeff.dtype), read)

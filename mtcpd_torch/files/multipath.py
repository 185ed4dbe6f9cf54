"""Channels in path form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.files.variables import Array, Box, Variable, complex_dtype


class Multipath(NamedTuple):
    """Links as sums of paths: `H[k] = sum(coeff * exp(-2j pi delay k))`."""

    coeff: Tensor  # [B, M, N, L], complex
    delay: Tensor  # [B, L], float64, in units of 1 / subcarrier spacing

    def tones(self, subcarriers: int) -> Tensor:
        """Each path's frequency response `[B, L, K]`."""
        angle = -2 * math.pi * self.delay[..., None] * self.delay.new_tensor(range(subcarriers))
        return torch.polar(torch.ones_like(angle), angle).to(self.coeff.dtype)

    def response(self, subcarriers: int) -> Tensor:
        """The channels `[B, M, N, K]`."""
        flat = self.coeff.flatten(1, 2) @ self.tones(subcarriers)
        return rearrange(flat, "b (m n) k -> b m n k", m=self.coeff.shape[1])


class PathFile:
    """Links in QuaDRiGa's path form: `coeff[ue, bs, path, link]` and `delay[path, link]` in s."""

    def __init__(self, variables: Sequence[Variable], spacing: float, where: object) -> None:
        found = self.find(variables)
        if found is None:
            raise ValueError(
                f"{where} has no complex 'coeff' [ue, bs, path, link] with a 'delay' [path, link]; "
                f"it holds {', '.join(map(str, variables)) or 'no array'}"
            )
        self._coeff, self._delay = found
        self._spacing = spacing
        self.ue_antennas, self.antennas, _, self.links = (*self._coeff.shape, 1)[:4]

    @staticmethod
    def find(variables: Sequence[Variable]) -> tuple[Variable, Variable] | None:
        """The coefficients and the delays among a file's variables."""
        by_name = {variable.name: variable for variable in variables}
        coeff, delay = by_name.get("coeff"), by_name.get("delay")
        if not coeff or not delay or not coeff.is_complex or delay.is_complex:
            return None
        one_link = len(coeff.shape) == 3 and math.prod(delay.shape) == coeff.shape[2]
        return (coeff, delay) if one_link or delay.shape == coeff.shape[2:4] != () else None

    def read(self, start: int, stop: int) -> Multipath:
        if len(self._coeff.shape) == 3:
            coeff, delay = self._coeff.whole()[..., None], self._delay.whole().reshape(-1, 1)
        else:
            box = (slice(None), slice(None), slice(None), slice(start, stop))
            coeff, delay = self._coeff.read(box), self._delay.read(box[2:])
        coeff = rearrange(coeff, "n m l b -> b m n l").astype(complex_dtype(coeff.dtype), "C")
        return Multipath(torch.tensor(coeff), torch.tensor(delay.T.astype(float) * self._spacing))

    def as_variable(self, subcarriers: int) -> Variable:
        """The frequency response `[ue, bs, sc, link]`, computed on demand."""

        def read(box: Box) -> Array:
            links = self.read(*box[3].indices(self.links)[:2]).response(subcarriers)
            return rearrange(links.numpy(), "b m n k -> n m k b")[box[:3]]

        shape = (self.ue_antennas, self.antennas, subcarriers, self.links)
        return Variable("H", shape, complex_dtype(self._coeff.dtype), read)

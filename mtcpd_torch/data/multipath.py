"""Channels in path form."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor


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

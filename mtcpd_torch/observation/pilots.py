"""Which subcarriers are observations at all."""

from __future__ import annotations

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import power

_ROWS = 4
"""A few antennas are enough to see how the subcarriers were made."""

_EXACT, _ROUGH = 1e-11, 1e4
"""A second difference under this share of the power is rounding, if that of the other
subcarriers is this many times larger."""


def informative(y: Tensor, pilots: Tensor) -> Tensor:
    """The `pilots[B, T, K]` of a normalised `y[B, T, rows, K]`, less those that tell nothing.

    A subcarrier that is exactly zero was not measured. One that repeats its neighbour, or lies on
    the line between its two, was interpolated. The masks are on the host.
    """
    some = y[:, :, :: max(y.shape[2] // _ROWS, 1)].cpu()
    powers = power(some).sum(2)
    kept = pilots
    if ((powers == 0) & pilots).any():
        kept = pilots & (y != 0).any(2).cpu()
    if y.shape[-1] >= 8:
        steps = some.diff(dim=-1)
        bends = power(steps.diff(dim=-1)).sum(2)
        straight = bends < _EXACT * powers[..., 1:-1]
        if straight.any() or (power(steps).sum(2) == 0).any():
            kept = kept & ~_interpolated(steps, bends, straight, kept, powers)
    return torch.where(kept.any((1, 2), keepdim=True), kept, pilots)


def _interpolated(
    steps: Tensor, bends: Tensor, straight: Tensor, pilots: Tensor, powers: Tensor
) -> Tensor:
    """The subcarriers `[B, T, K]` that follow from their neighbours."""
    pad = torch.nn.functional.pad
    whole = pilots[..., 2:] & pilots[..., 1:-1] & pilots[..., :-2]
    rough = whole & (bends > _ROUGH * _EXACT * powers[..., 1:-1])
    flat = (steps == 0).all(2) & pilots[..., 1:]
    count = pilots.sum(-1, keepdim=True)

    # Of a run of equal values, the middle one was measured.
    index = torch.arange(pilots.shape[-1], device=pilots.device).expand_as(pilots)
    first = index.masked_fill(pad(flat, (1, 0)), 0).cummax(-1).values
    last = (
        index.masked_fill(pad(flat, (0, 1)), pilots.shape[-1]).flip(-1).cummin(-1).values.flip(-1)
    )
    repeated = index != (first + last) // 2
    held = 3 * flat.sum(-1, keepdim=True) >= count

    # An end lies on a line, or is held, if its neighbour is no kink.
    on_line = straight & whole
    ends = on_line[..., :1] | flat[..., :1], on_line[..., -1:] | flat[..., -1:]
    ends = ends[0] & _stray(on_line), ends[1] & _stray(on_line.flip(-1))
    lines = 3 * on_line.sum(-1, keepdim=True) >= count
    noisy = rough.sum(-1, keepdim=True) >= 3
    return torch.where(held, repeated, torch.cat([ends[0], on_line, ends[1]], -1) & lines) & noisy


def _stray(on_line: Tensor) -> Tensor:
    """Whether subcarrier 0 is off the comb of the first two kinks in `on_line[..., K - 2]`."""
    kinks = (~on_line).cumsum(-1)
    first, second = ((kinks < n).sum(-1, keepdim=True) + 1 for n in (1, 2))
    return first != second - first

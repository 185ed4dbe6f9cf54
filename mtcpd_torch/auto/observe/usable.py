"""Which subcarriers are observations at all."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.numerics.rows import originals

_ROWS = 4
"""A few antennas are enough to see how the subcarriers were made."""

_EXACT, _ROUGH = 1e-11, 1e4
"""A second difference under this share of the power is rounding, if that of the other
subcarriers is this many times larger."""


def informative(y: Tensor, preview: NDArray[Any], given: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The `given[B, T, K]` pilots of a normalised `y[B, T, N, M, K]`, less those that tell nothing.

    A subcarrier that is exactly zero was not measured. One that repeats its neighbour, or lies on
    the line between its two, was interpolated. A snapshot that is delivered again counts once. The
    `preview` holds some of the antennas of `y`, and is on the host like the masks.
    """
    some = preview.reshape(*preview.shape[:2], -1, preview.shape[-1])
    some = some[:, :, :: max(some.shape[2] // _ROWS, 1)]
    steps = some[..., 1:] - some[..., :-1]
    differences = (some, steps, steps[..., 1:] - steps[..., :-1])
    powers, rises, bends = [(x * x.conj()).real.sum(2) for x in differences]
    kept = given
    if ((powers == 0) & given).any():
        kept = given & (y != 0).any((2, 3)).cpu().numpy()
    if y.shape[1] > 1:
        kept = kept & ~_repeated(some, kept)[..., None]
    straight = bends < _EXACT * powers[..., 1:-1]
    both = kept[..., 1:] & kept[..., :-1]
    if y.shape[-1] >= 8 and ((straight & kept[..., 1:-1]).any() or ((rises == 0) & both).any()):
        evidence = (torch.tensor(x, device="cpu") for x in (steps, bends, straight, kept, powers))
        kept = kept & ~_interpolated(*evidence).numpy()
    return np.where(kept.any((1, 2), keepdims=True), kept, given)


def _repeated(some: NDArray[Any], pilots: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The snapshots `[B, T]` of `some[B, T, rows, K]` that are copies of an earlier one."""
    repeated = np.zeros(some.shape[:2], bool)
    sums = np.sort(some.sum((2, 3)), 1)
    for b in np.flatnonzero((sums[:, 1:] == sums[:, :-1]).any(1)):
        rows = np.concatenate([some[b].reshape(len(pilots[b]), -1), pilots[b]], 1)
        repeated[b] = (np.array(originals(rows)) < np.arange(len(rows))) & some[b].any((1, 2))
    return repeated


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
    last = index.masked_fill(pad(flat, (0, 1)), pilots.shape[-1])
    last = last.flip(-1).cummin(-1).values.flip(-1)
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

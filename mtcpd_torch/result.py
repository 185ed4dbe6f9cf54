"""What `estimate` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, is_dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Paths:
    """The plane waves of each sample, strongest first, padded with zeros to a common length R.

    At antenna (x, y), port n and subcarrier k, a path contributes
    `gains[n] * exp(2j pi (spatial_frequency[0] x + spatial_frequency[1] y - delay k))`.

    Attributes:
        spatial_frequency: `[..., R, 2]`, in cycles per element along X and Y, within +-1/2.
        delay: `[..., R]`, in units of 1 / subcarrier spacing. On all subcarriers, it is from -1/16
            to 15/16; on a comb, it lies in the delay window.
        gains: complex `[..., R, N]`; with two polarisations `[..., R, 2 * N]`, UE antenna slowest.
            With `times`, they are those at the first wanted time.
        valid: bool `[..., R]`, False for padding and for terms that are no plane wave.
        doppler: `[..., R]`, in cycles per unit of `times`; None without `times`.
    """

    spatial_frequency: Tensor
    delay: Tensor
    gains: Tensor
    valid: Tensor
    doppler: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """A denoised channel. Its tensors are NumPy arrays if the input was one.

    Attributes:
        channel: `[..., M, N, K]`, with the dtype and device of the input. With `times`,
            `[..., A, M, N, K]`.
        rank: `[..., N]`, the terms kept for each UE antenna; with two polarisations `[..., 2 * N]`.
        noise_var: `[...]`, the floor of the noise per entry, as given or estimated. Interference
            and faults above it are in `noise_cov`.
        error_var: `[...]`, the expected mean of `|channel - truth|^2` per entry, filled-in
            subcarriers included. With `times`, `[..., A]`.
        structure: each structure's share `[...]` of the estimate's energy, by name: "steering",
            "free" and "diffuse", or for the paper's methods "tensorized" or "cp".
        paths: the plane waves that "auto" or "steering" found, and None for other methods.
        reliable: bool `[...]`, False where the data contradicts the model. The channel is then the
            input, with straight lines between its pilots.
    """

    channel: Tensor
    rank: Tensor
    noise_var: Tensor
    error_var: Tensor
    structure: dict[str, Tensor]
    paths: Paths | None = None
    reliable: Tensor | None = None
    _excess: Tensor | None = field(default=None, repr=False)
    """`[..., M, M]`: `noise_cov` above `noise_var`. It has no rows if every sample's is white."""

    @property
    def noise_cov(self) -> Tensor:
        """`[..., M, M]`: the covariance of noise and interference over the antennas.

        It is the mean over the pilots, and is built when asked for.
        """
        excess = None if self._excess is None else torch.as_tensor(self._excess)
        full = noise_covariance(torch.as_tensor(self.noise_var), excess, self.channel.shape[-3])
        return full if isinstance(self.channel, Tensor) else cast("Tensor", full.numpy())


def noise_covariance(noise_var: Tensor, excess: Tensor | None, antennas: int) -> Tensor:
    """`noise_var[...] I + excess[..., M, M]`, where an excess without rows stands for none."""
    identity = torch.eye(antennas, dtype=noise_var.dtype.to_complex(), device=noise_var.device)
    white = noise_var[..., None, None] * identity
    return white + excess if excess is not None and excess.shape[-2] else white


def map_tensors(function: Callable[..., Any], first: T, *others: T) -> T:
    """Apply `function` to the corresponding tensors of nested results."""
    items: list[Any] = [first, *others]
    result = items[0]
    if is_dataclass(result):
        result = type(items[0])(**map_tensors(function, *map(vars, items)))
    elif isinstance(result, dict):
        result = {key: map_tensors(function, *(item[key] for item in items)) for key in result}
    elif result is not None:
        result = function(*items)
    return result


def padded_cat(*chunks: Tensor) -> Tensor:
    """Join chunks along the batch axis, padding a second axis that differs with zeros."""
    if len({chunk.shape[1:] for chunk in chunks}) == 1:
        return torch.cat(chunks)
    width = max(chunk.shape[1] for chunk in chunks)
    joined = chunks[0].new_zeros(sum(map(len, chunks)), width, *chunks[0].shape[2:])
    for place, chunk in zip(joined.split([len(chunk) for chunk in chunks]), chunks, strict=True):
        place[:, : chunk.shape[1]] = chunk
    return joined


def in_order(parts: list[tuple[Tensor, T]]) -> T:
    """Join the nested results of groups of samples, each given with its indices.

    A lone group must have them in order. A second axis that differs is padded with zeros.
    """
    if len(parts) == 1:
        return parts[0][1]

    def joined(*pieces: Tensor) -> Tensor:
        shape = [max(sizes) for sizes in zip(*(piece.shape[1:] for piece in pieces), strict=True)]
        even = all(piece.shape[1:] == pieces[0].shape[1:] for piece in pieces)
        new = pieces[0].new_empty if even else pieces[0].new_zeros
        whole = new(sum(map(len, pieces)), *shape)
        for (rows, _), piece in zip(parts, pieces, strict=True):
            (whole if even else whole[:, : piece.shape[1]]).index_copy_(0, rows, piece)
        return whole

    return map_tensors(joined, *(part for _, part in parts))


def with_rows(whole: T, rows: Tensor, part: T) -> T:
    """Nested results with the samples `rows`, which rise, replaced by `part`."""

    def replaced(old: Tensor, new: Tensor) -> Tensor:
        if len(new) == len(old):
            return new
        order = torch.arange(len(old), device=rows.device)
        order[rows] = len(old) + torch.arange(len(new), device=rows.device)
        return padded_cat(old, new)[order]

    return map_tensors(replaced, whole, part)

"""What `estimate` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar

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
        delay: `[..., R]`, in units of 1 / subcarrier spacing, from -1/16 to 15/16.
        gains: complex `[..., R, N]`; with two polarisations `[..., R, 2 * N]`, UE antenna slowest.
        valid: bool `[..., R]`, False for padding and for terms that are no plane wave.
    """

    spatial_frequency: Tensor
    delay: Tensor
    gains: Tensor
    valid: Tensor


@dataclass(frozen=True, eq=False)
class Estimate:
    """A denoised channel. Its tensors are NumPy arrays if the input was one.

    Attributes:
        channel: `[..., M, N, K]`, with the shape, dtype and device of the input.
        rank: `[..., N]`, the terms kept for each UE antenna; with two polarisations `[..., 2 * N]`.
        noise_var: `[...]`, the noise variance per entry, as given or estimated.
        error_var: `[...]`, the expected mean of `|channel - truth|^2` per entry.
        structure: each structure's share `[...]` of the estimate's energy, by name: "steering",
            "free" and "diffuse", or for the paper's methods "tensorized" or "cp".
        paths: the plane waves that "auto" or "steering" found, and None for other methods.
    """

    channel: Tensor
    rank: Tensor
    noise_var: Tensor
    error_var: Tensor
    structure: dict[str, Tensor]
    paths: Paths | None = None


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
    samples = [sample for chunk in chunks for sample in chunk]
    return torch.nn.utils.rnn.pad_sequence(samples, batch_first=True)

"""The strongest wavefront of a sample, found without knowing the array, and what it says of that."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.batch import Batch
from mtcpd_torch.frontend import implausibility
from mtcpd_torch.numerics.algebra import power, summed_power
from mtcpd_torch.numerics.linear import eigh
from mtcpd_torch.result import Estimate

_FEWEST_ELEMENTS, _MOST_SAMPLES = 8, 16

_FLAT = 0.85
"""A vector of this `flatness` is one wavefront. Many waves together have pi / 4."""


def dominant_vectors(y: Tensor) -> Tensor:
    """The main vector `[B, M]` over the antennas, at the strongest delay of `y[B, M, N, K]`."""
    spectrum = torch.fft.ifft(y, 2 * y.shape[3])
    strongest = summed_power(spectrum, 1, 2).argmax(1)
    taps = spectrum[torch.arange(len(y), device=y.device), :, :, strongest]
    return (taps * eigh(taps.mH @ taps)[1][:, None, :, -1]).sum(2)


def flatness(vectors: Tensor) -> Tensor:
    """`[B]`: 1 if all entries of `vectors[B, M]` have the same magnitude, and otherwise less."""
    return vectors.abs().mean(1).square() / power(vectors).mean(1).clamp_min(1e-30)


def warn_if_misfit(array: AntennaArray, batch: Batch, result: Estimate) -> None:
    """Say so if most samples show clear wavefronts that paths on this array do not explain."""
    advice = "the estimate makes no use of the array"
    if problem := implausibility(array):
        warnings.warn(
            f"{advice}, because {problem}; give the positions in metres and the carrier frequency "
            "in Hz",
            stacklevel=4,
        )
        return
    y, index = batch.y[:, 0], array.elements()[0]
    unused = result.structure["free"] + result.structure["diffuse"] > 0.5
    if (
        len(index) < _FEWEST_ELEMENTS
        or batch.noise.combiner is not None
        or 2 * int(unused.sum()) <= len(y)
    ):
        return
    some = y.detach()[unused.nonzero()[:_MOST_SAMPLES, 0]].nan_to_num(0, 0, 0)
    some = some / some.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-30)
    if float(flatness(dominant_vectors(some[:, index])).median()) < _FLAT:
        return
    warnings.warn(
        f"in {int(unused.sum())} of {len(y)} sample(s), {advice}, because its positions do not fit "
        f"the data; check their order and unit and the carrier frequency of "
        f"{array.carrier_frequency:g} Hz, or calibrate the antennas' phases",
        stacklevel=4,
    )

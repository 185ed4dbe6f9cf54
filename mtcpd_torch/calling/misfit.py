"""Warnings for an array or a combiner that the data does not bear out."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.auto.filters.filtered import STRUCTURES
from mtcpd_torch.calling.batch import Batch
from mtcpd_torch.calling.geometry import implausibility, usual_gap
from mtcpd_torch.numerics.algebra import power, summed_power
from mtcpd_torch.numerics.linear import eigh
from mtcpd_torch.result import Estimate

_FEWEST_ELEMENTS = 8
"""On fewer elements, a wavefront cannot be told from a sum of many waves."""

_MOST_SAMPLES = 16
"""So many samples are tested for a wavefront."""

_UNUSED = 0.8
"""The share of an estimate that must be made without the array."""

_FLAT = 0.85
"""A vector of this `_flatness` is one wavefront. Many waves together have pi / 4."""

_SPARSE = 2.0
"""The directions are checked on an array with gaps of so many wavelengths."""

_FEWEST_PATHS = 4
"""That check needs so many paths."""

_WEAK = 0.02
"""It ignores paths under this share of the strongest."""

_AHEAD = 0.75
"""It warns if this share of the energy comes from as narrow a cone as such an error would give."""

_UNKNOWN = 0.4
"""An estimate behind a combiner has failed if this share of the channel's power is error."""


def strongest_arrivals(y: Tensor) -> Tensor:
    """The main vector `[B, M]` over the antennas at the strongest delay of `y[B, M, N, K]`."""
    y = y.nan_to_num(0, 0, 0)
    spectrum = torch.fft.ifft(y / y.abs().amax((1, 2, 3), True).clamp_min(1e-30), 2 * y.shape[3])
    strongest = summed_power(spectrum, 1, 2).argmax(1)
    taps = spectrum[torch.arange(len(y), device=y.device), :, :, strongest]
    return (taps * eigh(taps.mH @ taps)[1][:, None, :, -1]).sum(2)


def _flatness(vectors: Tensor) -> Tensor:
    """`[B]`: 1 if all entries of `vectors[B, M]` have the same magnitude, and otherwise less."""
    return vectors.abs().mean(1).square() / power(vectors).mean(1).clamp_min(1e-30)


def unused_array(array: AntennaArray, y: Tensor, shares: Tensor) -> str | None:
    """A warning, if most samples show clear wavefronts that paths on this array do not explain.

    The estimate from `y[B, M, N, K]` has the energy `shares[B, 3]` in each of the `STRUCTURES`.
    """
    index = array.elements()[0]
    unused = shares[:, 1:].sum(1) > _UNUSED * shares.sum(1)
    if implausibility(array):  # that has a warning of its own
        return None
    if len(index) < _FEWEST_ELEMENTS or 2 * int(unused.sum()) <= len(unused):
        return None
    some = y.detach()[unused.nonzero()[:_MOST_SAMPLES, 0]][:, index]
    if 2 * int((_flatness(strongest_arrivals(some)) > _FLAT).sum()) < len(some):
        return None
    cause = "check the array's sizes and its gains"
    if array.panel is None:
        cause = (
            "check the order and unit of the positions and the carrier frequency of "
            f"{array.carrier_frequency:g} Hz, or calibrate the antennas' phases"
        )
    return (
        f"in {int(unused.sum())} of {len(unused)} sample(s), the estimate makes no use of the "
        f"array, which does not fit the data; {cause}"
    )


def _too_large(array: AntennaArray, batch: Batch, result: Estimate) -> str | None:
    """A flat array that is given too large fits well, with all its paths from straight ahead."""
    aperture, paths = batch.layout.aperture, result.paths
    if aperture is None or not 0 < aperture.resolved < 3:
        return None
    if paths is None or paths.direction is None:
        return None
    if (gap := usual_gap(array)) < _SPARSE or not paths.valid.any():
        return None
    energies = power(paths.gains).sum(2)
    shares = energies / energies.amax(1, keepdim=True)
    directions, shares = (x[shares > _WEAK].cpu().double() for x in (paths.direction, shares))
    sines = (directions @ torch.from_numpy(aperture.axes[: aperture.resolved]).T).norm(dim=1)
    if len(sines) < _FEWEST_PATHS or shares[sines < 0.6 / gap].sum() < _AHEAD * shares.sum():
        return None
    return (
        f"the antennas are {gap:.3g} wavelengths apart, and most paths seem to come from "
        "straight ahead; their directions are wrong if the positions are not in metres, or if the "
        f"carrier frequency is not {array.carrier_frequency:g} Hz"
    )


def _unseen(result: Estimate) -> str | None:
    """Most samples are above the noise on the chains, and still unknown at the antennas."""
    error = result.error_var.reshape(len(result.rank), -1).amin(1)
    kept = power(result.channel.detach()).flatten(1).mean(1)
    failed = (error > _UNKNOWN * (kept + error)) & (kept > result.noise_var)
    failed = failed if result.reliable is None else failed & result.reliable
    if 2 * int(failed.sum()) <= len(failed):
        return None
    return (
        f"in {int(failed.sum())} of {len(failed)} sample(s), much of the channel stays unknown, "
        "because the combiner misses some directions or the paths do not predict held-out chains; "
        "check the array and the combiner, or use more chains that each see all directions"
    )


def warn_if_implausible(array: AntennaArray) -> bool:
    """Warn if the array cannot be used at all, and say whether that is so."""
    if problem := implausibility(array):
        warnings.warn(
            f"the estimate makes no use of the array, because {problem}; give the positions in "
            "metres and the carrier frequency in Hz",
            stacklevel=3,
        )
    return bool(problem)


def warn_if_misfit(array: Sequence[int] | AntennaArray, batch: Batch, result: Estimate) -> None:
    """At most one warning, which names the likely cause. `result` has one batch axis."""
    problem = None
    if len(batch.y) == 0 or (isinstance(array, AntennaArray) and warn_if_implausible(array)):
        return
    if batch.noise.combiner is not None:
        problem = _unseen(result)
    elif isinstance(array, AntennaArray):
        shares = torch.stack([result.structure[name] for name in STRUCTURES], 1)
        problem = unused_array(array, batch.y[:, 0], shares) or _too_large(array, batch, result)
    if problem:
        warnings.warn(problem, stacklevel=5)

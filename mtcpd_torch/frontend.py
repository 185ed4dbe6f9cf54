"""From the caller's antennas to the ideal array of the model, and back.

The antennas are put in the model's order, with one polarisation after the other. A calibrated array
receives `F h`, where h is the channel on the ideal one and `F = diag(gains) coupling`. So the model
gets `F^-1 y` with the noise covariance `F^-1 R F^-H`, or the combiner `W F`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.arrays import LIGHT, AntennaArray, nominal_panel
from mtcpd_torch.auto.model import squint
from mtcpd_torch.auto.model.aperture import Aperture
from mtcpd_torch.auto.model.codebook import MOST_WEIGHTS, beam_count
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.search.antenna_gains import WEAKEST_GAIN
from mtcpd_torch.auto.stages import Outcome
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.options import Options
from mtcpd_torch.result import noise_covariance

_SMALLEST, _WIDEST_GAP = 0.05, 8.0
"""In wavelengths: the least extent of an array, and the most between its usual neighbours."""


@lru_cache(maxsize=16)
def usual_gap(array: AntennaArray) -> float:
    """The median distance from an element to its nearest neighbour, in wavelengths."""
    positions = array.positions[array.elements()[0]] * array.carrier_frequency / LIGHT
    gaps = [np.partition(np.linalg.norm(positions - p, axis=1), 1)[1] for p in positions[:64]]
    return float(np.median(gaps))


def implausibility(array: AntennaArray) -> str | None:
    """Why the positions and frequencies of an array cannot be used, if they cannot."""
    return _geometry(array, 1, False)[1]


@lru_cache(maxsize=16)
def _geometry(array: AntennaArray, groups: int, combined: bool) -> tuple[Aperture, str | None]:
    """The aperture. An implausible one gets no extent, and comes with the reason."""
    positions = array.positions[array.elements()[0]]
    wavelength = LIGHT / array.carrier_frequency
    ratio = (array.subcarrier_spacing or 0) / array.carrier_frequency
    made = partial(Aperture, unit=wavelength / 2, groups=groups, combined=combined)
    if array.panel is not None:
        aperture = made(positions, reach=math.inf)
    elif array.shifted:  # a direction is then the difference of two physical ones
        aperture = made(positions, reach=2.0)
    else:
        aperture = made(positions, squint=ratio, near_field=array.near_field)
    if len(positions) == 1:
        return aperture, None

    gap, extent = usual_gap(array), aperture.diameter / 2
    if extent < _SMALLEST:
        problem = f"the array is only {extent:.2g} wavelengths across"
    elif gap > _WIDEST_GAP:
        problem = f"neighbouring antennas are {gap:.3g} wavelengths apart"
    elif beam_count(aperture) * len(positions) * groups > MOST_WEIGHTS:
        problem = f"the array is {extent:.3g} wavelengths across, which is too wide to search"
    else:
        return aperture, None
    return made(0 * positions), problem


_nominal = lru_cache(maxsize=4)(nominal_panel)


def layout_of(options: Options, subcarriers: int, combined: bool) -> Layout:
    """A combiner may mix the polarisations, which are then groups of one aperture."""
    array = options.array
    groups = options.polarizations if combined else 1
    if not isinstance(array, AntennaArray):
        array = _nominal(options.panel)
    if array.panel is not None and not combined:
        return Layout(options.panel)
    aperture = _geometry(array, groups, combined)[0]
    too_wide = aperture.squint * subcarriers >= 2
    if too_wide or squint.needed(aperture, subcarriers, 1e-3) == squint.MOST_NODES:
        raise ValueError(
            f"{subcarriers} subcarriers {array.subcarrier_spacing:g} Hz apart are too wide a band "
            f"for this array at {array.carrier_frequency:g} Hz; give the spacing in Hz between two "
            "subcarriers of the data, or split the band"
        )
    return Layout((groups * len(aperture.positions), 1), aperture=aperture)


class FrontEnd:
    """The matrix `[M, M]` from the model's antennas to the caller's, as its three factors."""

    def __init__(self, options: Options, like: Tensor) -> None:
        self._order = options.antenna_order(like.device)
        self._gains: Tensor | None = None
        self._coupling: Tensor | None = None
        array = options.array
        if isinstance(array, AntennaArray) and array.coupling is not None:
            self._coupling = torch.tensor(array.coupling, device=like.device)
        if isinstance(array, AntennaArray) and array.gains is not None:
            gains = torch.tensor(array.gains, device=like.device)
            gains = gains / power(gains).mean().sqrt()
            self._gains = torch.where(gains.abs() < WEAKEST_GAIN, WEAKEST_GAIN, gains)

    @property
    def _calibrated(self) -> bool:
        return self._gains is not None or self._coupling is not None

    def _forward(self, x: Tensor) -> Tensor:
        """That matrix times `x[..., M, n]`."""
        x = x if self._order is None else x[..., self._order.argsort(), :]
        x = x if self._coupling is None else matmul(self._coupling.to(x.dtype), x)
        return x if self._gains is None else x * self._gains.to(x.dtype)[:, None]

    def _backward(self, x: Tensor) -> Tensor:
        """Its inverse times `x[..., M, n]`."""
        x = x if self._gains is None else x * (1 / self._gains).to(x.dtype)[:, None]
        x = x if self._coupling is None else matmul(self._coupling.inverse().to(x.dtype), x)
        return x if self._order is None else x[..., self._order, :]

    def to_model(self, y: Tensor, given: GivenNoise) -> tuple[Tensor, GivenNoise]:
        """For `y[B, T, N, M, K]`."""
        if given.combiner is None and not self._calibrated and given.shape is None:
            return self._backward(y), given
        size = y.shape[3] if given.combiner is None else given.combiner.shape[3]
        identity = torch.eye(size, dtype=torch.complex128, device=y.device)
        if given.combiner is not None:
            return y, replace(given, combiner=given.combiner @ self._forward(identity))
        shape = self._backward(self._backward(identity if given.shape is None else given.shape).mH)
        if given.shape is None and torch.allclose(shape, identity):  # the gains are phases
            return self._backward(y), given
        return self._backward(y), replace(given, shape=shape.expand(len(y), -1, -1))

    def from_model(self, x: Outcome, combined: bool) -> Outcome:
        if self._order is None and not self._calibrated:
            return x
        excess, size = x.excess, x.profile.shape[2]
        if excess.shape[1] and not combined:
            white = noise_covariance(x.noise_var, None, size) * self._calibrated
            excess = self._forward(self._forward(excess + white).mH) - white
        identity = torch.eye(size, dtype=x.channel.dtype, device=excess.device)
        profile = matmul(x.profile, power(self._forward(identity)).T)
        scale = profile.mean((1, 2))
        return replace(
            x,
            channel=self._forward(x.channel),
            error=x.error * scale.view(-1, 1, 1, 1),
            profile=profile / scale[:, None, None],
            excess=excess,
        )

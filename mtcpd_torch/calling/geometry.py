"""From the caller's array to the panel or the aperture of the model."""

from __future__ import annotations

import math
from functools import lru_cache, partial

import numpy as np

from mtcpd_torch.arrays import LIGHT, AntennaArray, nominal_panel
from mtcpd_torch.auto.model import squint
from mtcpd_torch.auto.model.aperture import Aperture
from mtcpd_torch.auto.model.codebook import MOST_WEIGHTS, beam_count
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.options import Options

_SMALLEST = 0.05
"""The least extent of a usable array, in wavelengths."""

_WIDEST_GAP = 8.0
"""The most wavelengths between its usual neighbours."""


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

    gap = usual_gap(array)
    # The aperture's diameter is zero for a tiny array, as it ignores axes without an extent.
    extent = 2 * np.linalg.norm(positions - positions.mean(0), axis=1).max() / wavelength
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

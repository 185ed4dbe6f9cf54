"""The array of an evaluation: its positions, links on it, and its combiner."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.arrays import LIGHT, AntennaArray
from mtcpd_torch.evaluation.config import Config
from mtcpd_torch.evaluation.sources import Links, Source
from mtcpd_torch.files.positions import read_array

_PATHS, _COMBINER = 5, 6
"""Keys of the random streams."""

_GAP = 3
"""The elements that are left out between subarrays."""

_AZIMUTH, _ELEVATION, _LATEST = 1.0, 0.3, 0.1
"""Paths come from within so many radians of +x, and within this share of a symbol."""


def _positions(shape: str, sizes: list[int]) -> NDArray[np.float64]:
    """`[M, 3]` in half wavelengths."""
    count = math.prod(sizes)
    if shape == "circle":
        turns = np.exp(2j * np.pi * np.arange(count) / count) * count / (2 * np.pi)
        return np.stack([turns.real, turns.imag, np.zeros(count)], 1)
    extents = np.array([1, count, 1] if shape == "line" else [1, *sizes, 1][:3])
    places = np.indices(tuple(extents)).reshape(3, -1).T
    if shape == "subarrays":
        places = places + _GAP * (2 * places >= extents)
    return places - places.mean(0)


def array_of(config: Config, subcarriers: int) -> AntennaArray | None:
    """What `auto` and `steering` are told, unless that is the data set's panel."""
    choice = config.array
    if choice.shape == "panel":
        return None
    if choice.shape == "file":
        path = Path(choice.path or "").expanduser()
        array = read_array(path, choice.carrier_frequency, "array.carrier_frequency=HZ")
    else:
        assert choice.carrier_frequency is not None
        positions = _positions(choice.shape, config.dataset.array)
        array = AntennaArray(
            positions * LIGHT / choice.carrier_frequency / 2, choice.carrier_frequency
        )
    if choice.bandwidth is None:
        return array
    return replace(array, subcarrier_spacing=choice.bandwidth / subcarriers)


def waves_on(
    array: AntennaArray, distances: list[float] | None, seed: int, sizes: tuple[int, int, int]
) -> Source:
    """Gaussian paths from a sector. `sizes` counts paths, UE antennas and subcarriers."""
    (paths, ports, subcarriers), elements = sizes, array.elements()
    k = np.arange(subcarriers)
    frequencies = array.carrier_frequency + (k - subcarriers // 2) * (array.subcarrier_spacing or 0)
    polarization = np.argsort(elements.flatten()) // elements.shape[1]

    def link(index: int) -> NDArray[np.complex128]:
        random = np.random.default_rng([seed, _PATHS, index])
        azimuth, elevation = random.uniform(-1, 1, (2, paths)) * [[_AZIMUTH], [_ELEVATION]]
        flat = np.cos(elevation) * np.exp(1j * azimuth)
        towards = np.stack([flat.real, flat.imag, np.sin(elevation)], 1)
        longer = -towards @ array.positions.T
        if distances is not None:
            away = random.uniform(distances[0], distances[1], (paths, 1))
            longer = np.linalg.norm((away * towards)[:, None] - array.positions, axis=2) - away
        cycles = (
            longer[..., None] * frequencies / LIGHT + random.uniform(0, _LATEST, (paths, 1, 1)) * k
        )
        gains = random.standard_normal((paths, len(elements), 2 * ports)).view(complex)
        h = np.einsum("lmn,lmk->mnk", gains[:, polarization], np.exp(-2j * np.pi * cycles))
        h = h if array.coupling is None else np.tensordot(array.coupling, h, 1)
        return h if array.gains is None else array.gains[:, None, None] * h

    def read(start: int, stop: int) -> Links:
        return Links(torch.from_numpy(np.stack([link(index) for index in range(start, stop)])))

    return Source(read, (len(array.positions), ports, subcarriers), has_paths=False)


def combiner_of(config: Config, antennas: int) -> Tensor | None:
    """`[L, M]`: random phases with orthonormal rows, so that white noise stays white."""
    chains = config.array.chains
    if chains is None:
        return None
    if chains > antennas:
        raise ValueError(f"array.chains is {chains}, but there are only {antennas} antennas")
    random = np.random.default_rng([config.seed, _COMBINER])
    rows = np.fft.fft(np.eye(antennas), norm="ortho")[random.permutation(antennas)[:chains]]
    return torch.from_numpy(rows * np.exp(2j * np.pi * random.random(antennas))).to(torch.complex64)

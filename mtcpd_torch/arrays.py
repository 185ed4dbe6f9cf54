"""An antenna array of any shape, with what is known of its calibration."""

from __future__ import annotations

import math
import os
import zipfile
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtcpd_torch.calling.inputs import is_count, to_array
from mtcpd_torch.files.atomic import atomic

LIGHT = 299_792_458.0
FORMAT_VERSION = 1

_SAME_PLACE = 1e-9
"""Antennas closer than this share of the array's extent are at one position."""

_WORST_CONDITION = 1e6
"""A coupling matrix with a higher condition number cannot be undone."""


def _numbers(value: Any, name: str, dtype: type) -> NDArray[Any]:
    """A finite copy that cannot be changed."""
    array = to_array(value, name)
    if array.dtype.kind == "c" and dtype is float:
        raise TypeError(f"{name} must be real")
    array = array.astype(dtype)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; replace it")
    array.flags.writeable = False
    return array


def _hertz(value: Any, name: str) -> float:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number in Hz, not {value!r}")
    return float(value)


@dataclass(frozen=True, eq=False, repr=False)
class AntennaArray:
    """Antennas at any positions. It goes wherever the sizes of a panel do.

    A path from the unit direction d at the distance r reaches the antenna at p, on subcarrier k of
    K, as `exp(-2j pi (f_k (|r d - p| - r) / c + delay k))`.

    Attributes:
        positions: `[M, 3]` (antennas, then x, y and z) in metres, in the order of the data.
            Antennas at the same position are the polarisations of one element.
        carrier_frequency: in Hz.
        subcarrier_spacing: in Hz. With it, `f_k = carrier_frequency + (k - K // 2) * spacing`,
            which models beam squint. Without it, `f_k` is the carrier.
        near_field: whether a path may have a finite distance.
        gains: complex `[M]`, each antenna's factor on the ideal response, as from `calibrate`.
        coupling: complex `[M, M]`. The response is then `gains * (coupling @ ideal)`.
        panel: (X, Y), if this is a calibrated uniform panel. Its positions are then only nominal.
        shifted: whether the gains hold an unknown phase ramp, which shifts all directions.

    Example:
        >>> AntennaArray([[0, 0, 0], [0, 0.04, 0], [0, 0.12, 0]], 3.5e9)
        AntennaArray(3 antennas, 3.5e+09 Hz)
    """

    positions: NDArray[np.float64]
    carrier_frequency: float
    subcarrier_spacing: float | None = None
    _: KW_ONLY
    near_field: bool = True
    gains: NDArray[np.complex128] | None = None
    coupling: NDArray[np.complex128] | None = None
    panel: tuple[int, int] | None = None
    shifted: bool = False

    def __post_init__(self) -> None:
        positions = _numbers(self.positions, "positions", float)
        if positions.ndim != 2 or positions.shape[1] != 3 or len(positions) == 0:
            raise ValueError(
                "positions must be [M, 3], with x, y and z in metres for each antenna, not "
                f"{list(positions.shape)}; transpose them, or add a column of zeros"
            )
        checked = vars(self)
        checked["positions"], count = positions, len(positions)
        checked["carrier_frequency"] = _hertz(self.carrier_frequency, "carrier_frequency")
        if self.subcarrier_spacing is not None:
            checked["subcarrier_spacing"] = _hertz(self.subcarrier_spacing, "subcarrier_spacing")
        checked["near_field"], checked["shifted"] = bool(self.near_field), bool(self.shifted)
        for name, shape in (("gains", (count,)), ("coupling", (count, count))):
            if checked[name] is not None:
                checked[name] = _numbers(checked[name], name, complex)
                if checked[name].shape != shape or not checked[name].any():
                    raise ValueError(f"{name} must be {list(shape)} here, and not all zeros")
        if self.coupling is not None and np.linalg.cond(self.coupling) > _WORST_CONDITION:
            raise ValueError("coupling must be invertible; it is the identity on an ideal array")
        elements = self.elements().shape[1]
        if self.panel is not None:
            checked["panel"] = sizes = tuple(np.ravel(self.panel).tolist())
            if len(sizes) != 2 or not all(map(is_count, sizes)) or math.prod(sizes) != elements:
                raise ValueError(f"panel must be (X, Y) with {elements} elements, not {sizes}")

    def __repr__(self) -> str:
        where = f"{self.carrier_frequency:g} Hz"
        if self.panel is not None:
            where = "a {}x{} panel".format(*self.panel)
        known = [name for name in ("gains", "coupling") if getattr(self, name) is not None]
        return f"AntennaArray({', '.join([f'{len(self.positions)} antennas', where, *known])})"

    @property
    def calibrated(self) -> bool:
        return self.gains is not None or self.coupling is not None

    def elements(self) -> NDArray[np.int64]:
        """The index `[polarisations, elements]` of each antenna."""
        return _elements(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive without pickles, under exactly this name."""
        known: dict[str, Any] = {k: v for k, v in vars(self).items() if v is not None}
        with atomic(Path(path)) as partial, partial.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, **known)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> AntennaArray:
        """Read what `save` wrote."""
        foreign = f"{path} is no saved AntennaArray, or is damaged; write it with AntennaArray.save"
        with Path(path).open("rb") as file:
            try:
                with np.lib.npyio.NpzFile(file) as archive:
                    stored: dict[str, Any] = {name: archive[name] for name in archive}
                version = int(stored.pop("format_version"))
            except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, OSError):
                raise ValueError(foreign) from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}; upgrade mtcpd-torch"
            )
        if not {"positions", "carrier_frequency"} <= set(stored) <= {f.name for f in fields(cls)}:
            raise ValueError(foreign)
        return cls(**stored)


@lru_cache(maxsize=16)
def _elements(array: AntennaArray) -> NDArray[np.int64]:
    offsets = array.positions - array.positions[0]
    places = np.round(offsets / (_SAME_PLACE * abs(offsets).max() or 1)).astype(np.int64)
    together: dict[tuple[int, ...], list[int]] = {}
    for index, place in enumerate(places.tolist()):
        together.setdefault(tuple(place), []).append(index)
    fewest = min(together.values(), key=len)
    most = max(together.values(), key=len)
    if len(fewest) != len(most):
        raise ValueError(
            f"the antennas {most[:4]} share a position, but antenna {fewest[0]} shares its own "
            "with fewer; give every position once for each polarisation"
        )
    return np.array(list(together.values())).T


def nominal_panel(sizes: Sequence[int]) -> AntennaArray:
    """A uniform panel whose spacing is unknown, as one of half a wavelength in the plane x = 0."""
    panel = (int(sizes[0]), int(math.prod(sizes[1:])))
    positions = np.indices((1, *panel)).reshape(3, -1).T / 2
    return AntennaArray(positions, LIGHT, near_field=False, panel=panel)

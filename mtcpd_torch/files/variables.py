"""Arrays in files, whatever the format, and the forms that complex data takes in them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Box = tuple[slice, ...]

_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q"))
_POLAR = tuple(product(("amplitude", "amp", "magnitude", "mag", "abs"), ("phase", "angle", "arg")))


@dataclass(frozen=True)
class Variable:
    """An array that is read on demand, with its axes in the order that its own tool shows."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Box], Array]
    parts: tuple[str, ...] = ()
    """The names of its real and imaginary parts, if it is stored as two variables."""
    polar: bool = False
    """Whether those are its amplitude and phase instead."""

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def whole(self) -> Array:
        return self.read((slice(None),) * len(self.shape))

    def split(self, values: Array) -> tuple[Array, Array]:
        """Complex `values` as the two `parts`."""
        return (abs(values), np.angle(values)) if self.polar else (values.real, values.imag)

    def __str__(self) -> str:
        return f"{self.name or 'the array'} {list(self.shape)}{'' if self.is_complex else ' real'}"


def complex_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The working precision for stored numbers: double only if they need it."""
    single = np.result_type(dtype, np.complex64).itemsize == 8
    return np.dtype(np.complex64 if single else np.complex128)


def join(real: Array, imaginary: Array) -> Array:
    """The complex array with these parts."""
    out = np.empty(real.shape, complex_dtype(np.result_type(real, imaginary)))
    out.real, out.imag = real, imaginary
    return out


def numeric(variable: Variable) -> Iterator[Variable]:
    """The variable if it holds numbers, with a compound type read as complex."""
    fields = {name.lower(): name for name in variable.dtype.names or ()}
    if variable.dtype.kind in "iufc":
        yield variable
    for real, imaginary in _PARTS:
        if set(fields) == {real, imaginary} and variable.dtype[0].kind in "iuf":

            def read(box: Box, names: Sequence[str] = (fields[real], fields[imaginary])) -> Array:
                records = variable.read(box)
                return join(records[names[0]], records[names[1]])

            yield replace(variable, dtype=complex_dtype(variable.dtype[0]), read=read)


def _from_polar(amplitude: Variable, phase: Variable, box: Box) -> Array:
    sizes, angles = amplitude.read(box), phase.read(box)
    if (sizes < 0).any() or (abs(angles) > 2.001 * np.pi).any():
        raise ValueError(
            f"{amplitude.name} is negative or {phase.name} exceeds 2 pi, so they may be in dB or "
            "in degrees; save a linear amplitude, and a phase in radians from -pi to pi"
        )
    return join(sizes * np.cos(angles), sizes * np.sin(angles))


def _is_polar(first: Variable, second: Variable) -> bool:
    return any(a in first.name.lower() and b in second.name.lower() for a, b in _POLAR)


def pair(first: Variable, second: Variable, name: str) -> Variable:
    """One complex variable from its two real parts, or from its amplitude and phase if so named."""
    if first.is_complex or second.is_complex or first.shape != second.shape:
        raise ValueError(
            f"{first} and {second} cannot be the parts of one array; "
            "name two real variables of one shape"
        )
    if _is_polar(second, first) and not _is_polar(first, second):
        first, second = second, first
    dtype = complex_dtype(np.result_type(first.dtype, second.dtype))
    polar = _is_polar(first, second)

    def read(box: Box) -> Array:
        return _from_polar(first, second, box) if polar else join(first.read(box), second.read(box))

    return Variable(name, first.shape, dtype, read, (first.name, second.name), polar)


def pairs(variables: Sequence[Variable]) -> Iterator[Variable]:
    """The complex arrays stored as two variables, such as `H_r` and `H_i`, or `amp` and `phase`."""
    reals = {v.name.lower(): v for v in variables if not v.is_complex}
    for lowered, first in reals.items():
        for real, imaginary in _PARTS + _POLAR:
            stem = lowered.removesuffix(real)
            second = reals.get(stem + imaginary)
            if stem != lowered and second and second.shape == first.shape:
                name = re.sub(r"[_./]$", "", first.name[: len(stem)])
                taken = not name or any(v.name == name for v in variables)
                yield pair(first, second, f"{first.name},{second.name}" if taken else name)

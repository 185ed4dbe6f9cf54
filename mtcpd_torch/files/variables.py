"""Arrays in files, whatever the format, and the forms that complex data takes in them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Box = tuple[slice, ...]

_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q"))


@dataclass(frozen=True)
class Variable:
    """An array that is read on demand, with its axes in the order that its own tool shows."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Box], Array]
    parts: tuple[str, ...] = ()
    """The names of its real and imaginary parts, if it is stored as two variables."""

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def whole(self) -> Array:
        return self.read((slice(None),) * len(self.shape))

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


def pair(real: Variable, imaginary: Variable, name: str) -> Variable:
    """One complex variable from two real ones."""
    if real.is_complex or imaginary.is_complex or real.shape != imaginary.shape:
        raise ValueError(
            f"{real} and {imaginary} cannot be the parts of one array; "
            "name two real variables of one shape"
        )
    return Variable(
        name,
        real.shape,
        complex_dtype(np.result_type(real.dtype, imaginary.dtype)),
        lambda box: join(real.read(box), imaginary.read(box)),
        (real.name, imaginary.name),
    )


def pairs(variables: Sequence[Variable]) -> Iterator[Variable]:
    """The complex arrays stored as two variables, such as `H_r` and `H_i`."""
    reals = {v.name.lower(): v for v in variables if not v.is_complex}
    for lowered, first in reals.items():
        for real, imaginary in _PARTS:
            stem = lowered.removesuffix(real)
            second = reals.get(stem + imaginary)
            if stem != lowered and second and second.shape == first.shape:
                name = re.sub(r"[_./]$", "", first.name[: len(stem)])
                taken = not name or any(v.name == name for v in variables)
                yield pair(first, second, f"{first.name},{second.name}" if taken else name)

"""Checks on what callers pass in."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.structure import is_count


def to_tensor(value: Any, name: str) -> Tensor:
    """A tensor from a tensor, or from anything that NumPy reads as numbers."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise TypeError(f"{name} must hold numbers of at most double precision, not {array.dtype}")
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def complex_tensor(value: Any, name: str, axes: str) -> Tensor:
    """`value` as a complex64 or complex128 tensor that ends in the three `axes`, or an error."""
    if not isinstance(value, Tensor | np.ndarray):
        raise TypeError(f"{name} must be a tensor or a NumPy array, not {type(value).__name__}")
    tensor = to_tensor(value, name)
    if tensor.dtype not in (torch.complex64, torch.complex128):
        fix = "use .to(torch.complex64)" if tensor.is_complex() else "use real + 1j * imaginary"
        raise TypeError(f"{name} must be complex64 or complex128, not {value.dtype}; {fix}")
    if tensor.ndim < 3 or 0 in tensor.shape[-3:]:
        raise ValueError(
            f"{name} must have shape [..., {axes}] with none of the three empty, not "
            f"{list(tensor.shape)}; give a missing axis the size 1"
        )
    return tensor


def check_finite(tensor: Tensor, name: str, observed: Tensor | None = None) -> None:
    """Refuse NaN and infinity, except outside the mask `observed` of the last axis."""
    if tensor.detach().sum().isfinite():  # one cheap pass settles nearly every call
        return
    bad = ~tensor.isfinite() if observed is None else ~tensor.isfinite() & observed
    if bad.any():
        first = int(bad.flatten().byte().argmax())
        index = [int(i) for i in np.unravel_index(first, tensor.shape)]
        raise ValueError(f"{name} holds NaN or infinity at index {index}; remove or replace it")


def check_count(value: Any, name: str) -> None:
    """Refuse anything but a whole number of at least 1."""
    if not is_count(value):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")


def check_stopping(max_iter: int, tol: float) -> None:
    """Refuse a bad stopping rule for ALS."""
    check_count(max_iter, "max_iter")
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 <= tol < math.inf:
        raise ValueError(f"tol must be a finite number of at least 0, not {tol!r}")

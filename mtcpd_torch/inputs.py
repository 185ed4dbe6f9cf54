"""Checks on what callers pass in."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_count(value: object) -> bool:
    """Whether `value` is a whole number of at least 1."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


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


def pilot_mask(pilots: Any, y: Tensor) -> Tensor:
    """The checked mask `[K]` of the observed subcarriers of `y`."""
    if pilots is None:
        return torch.ones(y.shape[-1], dtype=torch.bool, device=y.device)
    mask = to_tensor(pilots, "pilots")
    if mask.dtype != torch.bool or mask.shape != y.shape[-1:]:
        raise ValueError(
            f"pilots must be a bool mask [{y.shape[-1]}] over the subcarriers, "
            f"not {mask.dtype} {list(mask.shape)}"
        )
    if not mask.any():
        raise ValueError("pilots marks no subcarrier as observed; set at least one to True")
    return mask.to(y.device)


def noise_variances(noise_var: Any, y: Tensor) -> Tensor | None:
    """The checked float64 variance of each sample of `y[..., M, N, K]`, flattened."""
    if noise_var is None:
        return None
    given, batch = to_tensor(noise_var, "noise_var").detach(), y.shape[:-3]
    if given.is_complex() or given.dtype == torch.bool:
        raise TypeError(f"noise_var must be real, not {given.dtype}")
    if not (given.isfinite() & (given >= 0)).all():
        raise ValueError("noise_var must be finite and at least 0; it is a variance, not in dB")
    if given.ndim == y.ndim and given.shape[-3:].numel() == 1:
        given = given[..., 0, 0, 0]
    try:
        return given.to(y.device, torch.float64).expand(batch).flatten()
    except RuntimeError:
        raise ValueError(
            f"noise_var has shape {list(given.shape)}; give one number, or one per sample: "
            f"{list(batch)}"
        ) from None

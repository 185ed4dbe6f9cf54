"""Checks on what callers pass in."""

from __future__ import annotations

import cmath
import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def is_count(value: object) -> bool:
    """Whether `value` is a whole number of at least 1."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def to_array(value: Any, name: str) -> NDArray[Any]:
    """An array from a tensor, or from anything that NumPy reads as numbers."""
    array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise TypeError(f"{name} must hold numbers of at most double precision, not {array.dtype}")
    return array


def to_tensor(value: Any, name: str) -> Tensor:
    """The same as a tensor."""
    if isinstance(value, Tensor):
        return value
    array = to_array(value, name)
    array = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
    # An axis of size 1 may have any stride, and PyTorch refuses a negative one.
    return torch.from_numpy(array.ravel().reshape(array.shape))


def refuse_transforms() -> None:
    """Refuse the ways of running that would fail inside PyTorch, or freeze one input's result."""
    if torch.compiler.is_exporting():
        transform, fix = (
            "torch.export of this call",
            "use a ChannelEstimator, with tensors or numbers as arguments",
        )
    elif torch.compiler.is_compiling():
        return
    elif torch.jit.is_tracing():  # type: ignore[attr-defined]
        transform, fix = "torch.jit.trace", "call it outside the traced module"
    elif torch._C._are_functorch_transforms_active():
        transform = "torch.vmap, torch.func.grad and the rest of torch.func"
        fix = "pass the batch as leading axes, and take gradients with torch.autograd"
    else:
        return
    raise ValueError(
        f"mtcpd_torch does not support {transform}, because its steps depend on the data; {fix}"
    )


def complex_tensor(value: Any, name: str, axes: str) -> Tensor:
    """`value` as a complex64 or complex128 tensor that ends in the three `axes`, or an error."""
    if not isinstance(value, Tensor | np.ndarray):
        raise TypeError(f"{name} must be a tensor or a NumPy array, not {type(value).__name__}")
    tensor = to_tensor(value, name)
    if tensor.dtype not in (torch.complex64, torch.complex128):
        fix = "use .to(torch.complex64)" if tensor.is_complex() else "use real + 1j * imaginary"
        raise TypeError(f"{name} must be complex64 or complex128, not {value.dtype}; {fix}")
    if tensor.is_mps:
        raise ValueError(f"{name} is on MPS, which lacks the float64 needed here; use .cpu()")
    if tensor.ndim < 3 or 0 in tensor.shape[-3:]:
        raise ValueError(
            f"{name} must have shape [..., {axes}] with none of the three empty, not "
            f"{list(tensor.shape)}; give a missing axis the size 1"
        )
    return tensor


def check_finite(tensor: Tensor, name: str, observed: NDArray[np.bool_] | None = None) -> None:
    """Refuse NaN and infinity, except outside the mask `observed`."""
    if cmath.isfinite(tensor.detach().sum().item()):  # one cheap pass settles nearly every call
        return
    bad = ~tensor.isfinite()
    if observed is not None:
        bad &= torch.tensor(observed, device=tensor.device)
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


def per_sample(given: Tensor, shape: tuple[int, ...], name: str, expected: str) -> Tensor:
    """`given` expanded to `shape`, or an error that says what was `expected`."""
    try:
        return given.expand(shape)
    except RuntimeError:
        raise ValueError(f"{name} has shape {list(given.shape)}; give {expected}") from None


def pilot_masks(pilots: Any, y: Tensor, timed: bool, needed: bool = True) -> NDArray[np.bool_]:
    """The checked masks `[..., T, K]` of the observed subcarriers of `y[..., T, M, N, K]`.

    Unless `timed`, the caller knows of no axis T, and its size is 1. A sample may have no
    pilots unless they are `needed`.
    """
    batch, snapshots, subcarriers = y.shape[:-4], y.shape[-4], y.shape[-1]
    shape = (*batch, snapshots, subcarriers)
    if pilots is None:
        return np.ones(shape, bool)
    mask = to_tensor(pilots, "pilots")
    if mask.dtype != torch.bool or mask.shape[-1:] != (subcarriers,):
        raise ValueError(
            f"pilots must be a bool mask [..., {subcarriers}] over the subcarriers, "
            f"not {mask.dtype} {list(mask.shape)}"
        )
    expected = f"[{subcarriers}], or one mask per sample: {[*batch, subcarriers]}"
    if timed:
        expected += f", or one per snapshot: {list(shape)}"
    each_sample = not timed or (mask.ndim == len(batch) + 1 and mask.shape[:-1] == batch)
    if timed and each_sample and snapshots > 1 and mask.ndim > 1 and mask.shape[-2] == snapshots:
        raise ValueError(
            f"pilots {list(mask.shape)} may be one mask per sample or one per snapshot; "
            "give it an axis of size 1 for the other, as in pilots[..., None, :] or pilots[None]"
        )
    if each_sample:
        mask = per_sample(mask, (*batch, subcarriers), "pilots", expected).unsqueeze(-2)
    mask = per_sample(mask.cpu(), shape, "pilots", expected)
    if needed and not mask.flatten(-2).any(-1).all():
        raise ValueError("pilots marks no subcarrier of a sample as observed; set one to True")
    return mask.numpy()


def delay_window(delay_range: Any) -> tuple[float, float]:
    """The checked first and last delay."""
    given = to_tensor(delay_range, "delay_range").detach()
    if given.shape != (2,) or given.is_complex() or not 0 < float(given[1] - given[0]) <= 1:
        raise ValueError(
            "delay_range must be (first, last) in units of 1 / subcarrier spacing, rising and "
            f"at most 1 apart, not {delay_range!r}"
        )
    return float(given[0]), float(given[1])


def noise_covariances(noise_cov: Any, batch: torch.Size, antennas: int) -> Tensor:
    """The checked complex128 covariance `[B, M, M]` of each sample."""
    given = to_tensor(noise_cov, "noise_cov").detach().to(torch.complex128)
    expected = f"[{antennas}, {antennas}], or one per sample: {[*batch, antennas, antennas]}"
    if given.shape[-2:] != (antennas, antennas):
        raise ValueError(f"noise_cov has shape {list(given.shape)}; give {expected}")
    check_finite(given, "noise_cov")
    slack = 1e-4 * given.abs().amax((-1, -2), keepdim=True)
    lifted = given + slack * torch.eye(antennas, device=given.device)
    if ((given - given.mH).abs() > slack).any() or torch.linalg.cholesky_ex(lifted).info.any():
        raise ValueError("noise_cov must be Hermitian and positive definite: the mean of z z^H")
    shape = (*batch, antennas, antennas)
    return per_sample(given, shape, "noise_cov", expected).reshape(-1, antennas, antennas)


def combiners(combiner: Any, y: Tensor, timed: bool, antennas: int) -> Tensor:
    """The checked complex128 combiner `[B, 1 or T, L, M]` of `y[..., T, L, N, K]`.

    Unless `timed`, the caller knows of no axis T, and its size is 1.
    """
    given = to_tensor(combiner, "combiner").detach().to(y.device, torch.complex128)
    batch, snapshots, matrix = y.shape[:-4], y.shape[-4], (y.shape[-3], antennas)
    expected = f"{list(matrix)} (the chains in y, then the antennas of the array)"
    expected += f", or one per sample: {[*batch, *matrix]}" if batch else ""
    expected += f", or one per snapshot: {[*batch, snapshots, *matrix]}" if timed else ""
    if given.shape[-2:] != matrix:
        raise ValueError(f"combiner has shape {list(given.shape)}; give {expected}")
    check_finite(given, "combiner")
    if not given.flatten(-2).ne(0).any(-1).all():
        raise ValueError("a combiner is all zeros; give the weights that were used")
    leading = given.shape[:-2]
    each_sample = not timed or not leading or leading == batch
    if timed and leading and each_sample and 1 < snapshots == leading[-1]:
        raise ValueError(
            f"combiner {list(given.shape)} may be one per sample or one per snapshot; give it an "
            "axis of size 1 for the other, as in combiner[..., None, :, :] or combiner[None]"
        )
    given = given.unsqueeze(-3) if each_sample else given
    groups = 1 if given.shape[-3] == 1 else snapshots
    shape = (*batch, groups, *matrix)
    return per_sample(given, shape, "combiner", expected).reshape(-1, groups, *matrix)


def noise_variances(noise_var: Any, batch: torch.Size) -> Tensor:
    """The checked float64 variance `[B]` of each sample."""
    given = to_tensor(noise_var, "noise_var").detach()
    if given.is_complex() or given.dtype == torch.bool:
        raise TypeError(f"noise_var must be real, not {given.dtype}")
    if not (given.isfinite() & (given >= 0)).all():
        raise ValueError("noise_var must be finite and at least 0; it is a variance, not in dB")
    if given.ndim >= len(batch) + 3 and given.shape[len(batch) :].numel() == 1:
        given = given.reshape(given.shape[: len(batch)])
    expected = f"one number, or one per sample: {list(batch)}"
    return per_sample(given.double(), batch, "noise_var", expected).flatten()

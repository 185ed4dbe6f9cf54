"""The hot steps, once per back end, and the choice between the back ends."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Sequence
from functools import cache
from typing import cast

import torch

from mtcpd_torch.kernels.interface import Kernel
from mtcpd_torch.kernels.parity import disagreement
from mtcpd_torch.names import BACKENDS


def check_backend(backend: str) -> None:
    """Refuse a name that is no back end."""
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"unknown backend {backend!r}; choose one of {', '.join(BACKENDS)}")


def select(backend: str, device: torch.device, als_shape: Sequence[int] = ()) -> Kernel:
    """The back end for tensors on `device`; `als_shape` is (X, Y, K) if `extract` will be called.

    A back end asked for by name runs or raises.
    """
    check_backend(backend)
    odd = [size for size in als_shape if size & (size - 1)]
    if backend == "auto":
        backend = "torch" if odd and device.type == "cuda" else _preferred(device)
    if backend == "triton" and odd:
        raise ValueError(
            f"backend 'triton' decomposes sizes that are powers of two, not {odd[0]}; "
            "use backend='auto' or 'torch'"
        )
    return _load(backend, device)


def _load(name: str, device: torch.device) -> Kernel:
    try:
        module = importlib.import_module(f"{__name__}.{name}")
    except ImportError as error:
        raise ValueError(
            f"backend {name!r} cannot be loaded ({error}); install {name}, or use backend='torch'"
        ) from error
    if name != "torch" and device.type not in module.DEVICES:
        raise ValueError(
            f"backend {name!r} does not run on {device.type} tensors; "
            f"move them to {module.DEVICES[0]}, or use backend='auto'"
        )
    return cast("Kernel", module)


@cache
def _preferred(device: torch.device) -> str:
    """The fused back end of a device if it works there, and otherwise, with a warning, `torch`."""
    name = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")
    try:
        kernel = _load(name, device)
        problem = disagreement(kernel, _load("torch", device), device) if name == "triton" else None
    except Exception as error:  # a compiler or driver can fail in any way
        problem = f"{type(error).__name__}: {error}"
    if problem is None:
        return name
    warnings.warn(f"using the slower 'torch' back end, not {name!r}: {problem}", stacklevel=2)
    return "torch"

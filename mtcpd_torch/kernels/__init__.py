"""The hot steps, once per back end, and the choice between the back ends."""

from __future__ import annotations

import importlib
import warnings
from functools import cache
from typing import cast

from torch import OutOfMemoryError, Tensor  # the name `torch` is taken by a back end
from torch import device as Device
from torch import dtype as DType

from mtcpd_torch.kernels.interface import Components, Kernel
from mtcpd_torch.kernels.parity import disagreement
from mtcpd_torch.names import BACKENDS
from mtcpd_torch.paper.tensorization import Modes


def check_backend(backend: str) -> None:
    """Refuse a name that is no back end."""
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"unknown backend {backend!r}; choose one of {', '.join(BACKENDS)}")


def select(backend: str, device: Device) -> Kernel:
    """The back end for tensors on `device`. One that is asked for by name runs or raises."""
    check_backend(backend)
    return _preferred(device) if backend == "auto" else _load(backend, device)


def _load(name: str, device: Device) -> Kernel:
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


def _warn_slower(name: str, problem: str) -> None:
    warnings.warn(f"using the slower 'torch' back end, not {name!r}: {problem}", stacklevel=3)


class _Guarded:
    """A fused back end that leaves to `torch` the shapes on which it has failed."""

    def __init__(self, name: str, device: Device) -> None:
        self._name, self.fused, self._plain = name, _load(name, device), _load("torch", device)
        self._failed: set[tuple[Modes, DType]] = set()

    def extract(self, x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
        if (modes, x.dtype) not in self._failed:
            try:
                return self.fused.extract(x, modes, count, max_iter, tol)
            except (OutOfMemoryError, MemoryError):
                raise
            except Exception as error:  # a compiler or driver can fail in any way
                self._failed.add((modes, x.dtype))
                shape = " x ".join(map(str, x.shape[1:]))
                _warn_slower(self._name, f"on {shape}, {type(error).__name__}: {error}")
        return self._plain.extract(x, modes, count, max_iter, tol)


@cache
def _preferred(device: Device) -> Kernel:
    """The fused back end of a device if it works there, and otherwise, with a warning, `torch`."""
    name = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")
    plain = _load("torch", device)
    try:
        guarded = _Guarded(name, device)
        problem = disagreement(guarded.fused, plain, device) if name == "triton" else None
    except Exception as error:  # as above
        problem = f"{type(error).__name__}: {error}"
    if problem is None:
        return guarded
    _warn_slower(name, problem)
    return plain

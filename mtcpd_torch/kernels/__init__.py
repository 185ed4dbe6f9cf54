"""The hot steps, once per back end, and the choice between the back ends."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable, Hashable
from functools import cache, partial
from types import ModuleType
from typing import TypeVar, cast

from torch import OutOfMemoryError, Tensor  # the name `torch` is taken by a back end
from torch import device as Device

from mtcpd_torch.calling.names import BACKENDS
from mtcpd_torch.kernels.interface import Components, Kernel
from mtcpd_torch.kernels.parity import disagreement
from mtcpd_torch.numerics import linear
from mtcpd_torch.numerics.batching import is_tracked, with_gradient_of
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.paper.tensorization import Modes

T = TypeVar("T")
_FAILED: set[tuple[str, Hashable]] = set()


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


def with_fallback(name: str, shape: Hashable, fused: Callable[[], T], plain: Callable[[], T]) -> T:
    """`fused()`, or `plain()` on a `shape` where the back end `name` has failed, with one warning.

    An error that `plain` raises too is the input's, and no failure of the back end.
    """
    if (name, shape) in _FAILED:
        return plain()
    try:
        return fused()
    except (OutOfMemoryError, MemoryError):
        raise
    except Exception as error:  # a compiler or driver can fail in any way
        problem = f"on {shape}, {type(error).__name__}: {error}"
    result = plain()
    _FAILED.add((name, shape))
    _warn_slower(name, problem)
    return result


class _Guarded:
    """A fused back end that leaves to `torch` the shapes on which it has failed."""

    def __init__(self, name: str, device: Device) -> None:
        self._name = name
        self.fused = _load(name, device)
        self._plain = _load("torch", device)

    def extract(self, x: Tensor, modes: Modes, count: int, max_iter: int, tol: float) -> Components:
        fused, plain = (
            partial(kernel.extract, x, modes, count, max_iter, tol)
            for kernel in (self.fused, self._plain)
        )
        shape = f"{' x '.join(map(str, x.shape[1:]))} in {x.dtype} as {modes}"
        return with_fallback(self._name, shape, fused, plain)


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


def compile() -> None:
    """Build all CPU kernels now, as for a container image, so that no later call waits for them.

    They are stored in `NUMBA_CACHE_DIR` if that is set, and otherwise in the package's folder or
    the user's cache. They serve CPUs of the model that built them.
    """
    importlib.import_module(f"{__name__}.numba.building").build("panel", "aperture", "paper")


@cache
def prepared(backend: str, device: Device, aperture: bool) -> str:
    """The back end of `auto` on a panel or an `aperture`: "numba", compiled by now, or "torch"."""
    if device.type != "cpu" or backend not in ("auto", "numba"):
        return "torch"
    try:
        kinds = ("panel", "aperture") if aperture else ("panel",)
        importlib.import_module(f"{__name__}.numba.building").build(*kinds)
    except Exception as error:  # as above
        if backend == "numba":
            raise
        _warn_slower("numba", f"{type(error).__name__}: {error}")
        return "torch"
    return "numba"


@cache
def compiled_core(backend: str) -> ModuleType | None:
    """The compiled steps of `auto` on a `prepared` back end, or None if PyTorch does the work."""
    return importlib.import_module(f"{__name__}.numba.core") if backend == "numba" else None


def scatter(x: Tensor, backend: str, kept: Tensor | None = None) -> Tensor:
    """The sum `[B, A, A]` of `z z^H` over the `kept[B, n]` columns z of `x[B, ..., A, n]`."""
    core = compiled_core(backend)
    if core is not None:
        return core.scatter(x, kept)
    each = x.flatten(1, -3)
    return matmul(each if kept is None else each * kept[:, None, None].to(x.dtype), each.mH).sum(1)


def posterior(
    gram: Tensor, ridge: Tensor, right: Tensor, backend: str, rooted: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """`linear.posterior` on a back end. Unless `rooted`, the root may be left out."""
    core = compiled_core(backend)
    if core is None:
        return linear.posterior(gram, ridge, right)
    tracked = is_tracked(right)
    root, diagonal, mean = core.posterior(gram, ridge, right, rooted or tracked)
    if tracked:
        mean = with_gradient_of(mean, matmul(root.mH, matmul(root, right)))
    return root, diagonal, mean

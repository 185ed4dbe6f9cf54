"""The estimator as the operator `torch.ops.mtcpd.estimate`, for compiled and exported graphs.

A graph holds the options as the text of a Python literal, so a saved one needs nothing else.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.auto.filters.filtered import STRUCTURES
from mtcpd_torch.calling.batch import Batch, estimate_batch
from mtcpd_torch.calling.misfit import warn_if_misfit
from mtcpd_torch.calling.reliability import count_causes, warn_unreliable
from mtcpd_torch.options import Options
from mtcpd_torch.result import Estimate, Paths

GIVEN = ("noise_var", "pilots", "noise_cov", "delay_range", "times", "at", "combiner")
"""The arguments of `estimate` that the operator takes as tensors, in their order."""

_NUMBERS = (Tensor, int, float, list, tuple, range, np.ndarray)
_FIGURES = ["channel", "rank", "noise_var", "error_var", "reliable", "_excess"]
_FIGURES += ["subcarrier_error_var", "snr", "timing_offset", "detected"]


def _plain(value: Any) -> Any:
    """With only the types of a Python literal."""
    if isinstance(value, AntennaArray):
        return {name: _plain(x) for name, x in vars(value).items()}
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    return (
        value
        if isinstance(value, str) or not isinstance(value, Sequence)
        else [*map(_plain, value)]
    )


def as_text(*options: Any) -> str:
    """The arguments of `Options`, as the operator takes them."""
    return repr(_plain(options))


@lru_cache(maxsize=16)
def _options(text: str) -> Options:
    array, *others = ast.literal_eval(text)
    return Options(AntennaArray(**array) if isinstance(array, dict) else array, *others)


def _names(method: str, timed: bool, located: bool) -> list[str]:
    """The fields of an `Estimate`, in the order of the operator's results."""
    if method in ("mtcpd", "cpd"):
        return [*_FIGURES, "structure.tensorized" if method == "mtcpd" else "structure.cp"]
    paths = ["spatial_frequency", "delay", "gains", "valid"]
    paths += ["doppler"] * timed + ["direction", "distance"] * located
    return [*_FIGURES, *[f"structure.{x}" for x in STRUCTURES], *[f"paths.{x}" for x in paths]]


def _names_for(options: Options, given: Sequence[Tensor | None], whole: bool) -> list[str]:
    located = isinstance(options.array, AntennaArray) and options.array.panel is None
    return _names(options.method, given[4] is not None, located) if whole else ["channel"]


@contextmanager
def _as_in_eager() -> Iterator[None]:
    """An operator may run below autograd, the tracking of views and the lazy `conj`. Undo that."""
    with ExitStack() as stack:
        for name in ("ADInplaceOrView", "Conjugate", "Negative", "ZeroTensor"):
            key = getattr(torch.DispatchKey, name)
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        stack.enter_context(torch.inference_mode(False))
        yield


def _fields(y: Tensor, options: Options, given: Sequence[Tensor | None], warn: bool) -> Any:
    """The fields of the estimate, by name and with the batch axes of `y`."""
    batch = Batch.of(y, options, *given)
    e, cause = estimate_batch(batch, options, None)
    if warn:
        warn_if_misfit(options.array, batch, e)
        warn_unreliable(count_causes(cause))
    fields = vars(e) | {f"structure.{name}": x for name, x in e.structure.items()}
    fields |= {f"paths.{name}": x for name, x in vars(e.paths).items()} if e.paths else {}
    if e._excess is None:
        fields["_excess"] = y.new_empty(len(batch.y), 0, y.shape[-3])
    tensors = {name: x for name, x in fields.items() if isinstance(x, Tensor)}
    return {name: x.reshape((*batch.shape, *x.shape[1:])) for name, x in tensors.items()}


@torch.library.custom_op("mtcpd::estimate", mutates_args=())
def _estimate(y: Tensor, options: str, given: list[Tensor | None], whole: bool) -> list[Tensor]:
    """The channel, and if `whole`, the other fields of its `Estimate`."""
    names = _names_for(_options(options), given, whole)
    with _as_in_eager(), torch.no_grad():
        fields = _fields(y.detach(), _options(options), given, warn=True)
        return [fields[name].clone(memory_format=torch.contiguous_format) for name in names]


@_estimate.register_fake
def _(y: Tensor, options: str, given: list[Tensor | None], whole: bool) -> list[Tensor]:
    own, (times, at) = _options(options), given[4:6]
    if y.ndim < 3 + (times is not None) or not y.is_complex():
        raise ValueError(f"y must be complex [..., M, N, K], not {y.dtype} {list(y.shape)}")
    batch, (chains, ports, size) = y.shape[: -3 if times is None else -4], y.shape[-3:]
    when = () if times is None else (times if at is None else at).shape[-1:]
    ports_in_all, real = ports * own.polarizations, y.dtype.to_real()
    unknown = torch.library.get_ctx().new_dynamic_size
    paths, rows = unknown() if whole and not own.slicewise else 0, unknown() if whole else 0
    kinds: dict[str, tuple[tuple[Any, ...], torch.dtype]] = {
        "channel": ((*when, own.antennas, ports, size), y.dtype),
        "rank": ((ports_in_all,), torch.int64),
        "error_var": (when, real),
        "subcarrier_error_var": ((*when, size), real),
        "reliable": ((), torch.bool),
        "detected": ((), torch.bool),
        "_excess": ((rows, chains), y.dtype),
        "paths.spatial_frequency": ((paths, 2), torch.float64),
        "paths.gains": ((paths, ports_in_all), y.dtype),
        "paths.valid": ((paths,), torch.bool),
        "paths.direction": ((paths, 3), torch.float64),
        **{f"paths.{x}": ((paths,), torch.float64) for x in ("delay", "doppler", "distance")},
    }
    each = (kinds.get(name, ((), real)) for name in _names_for(own, given, whole))
    return [y.new_empty((*batch, *shape), dtype=dtype) for shape, dtype in each]


@torch.library.custom_op("mtcpd::estimate_backward", mutates_args=())
def _backward(gradient: Tensor, y: Tensor, options: str, given: list[Tensor | None]) -> Tensor:
    """A graph cannot hold the factors, whose number depends on the data. They are found again."""
    with _as_in_eager(), torch.enable_grad():
        y = y.detach().clone().requires_grad_()
        channel = _fields(y, _options(options), given, warn=False)["channel"]
        return torch.autograd.grad(channel, y, gradient)[0].contiguous()


@_backward.register_fake
def _(gradient: Tensor, y: Tensor, options: str, given: list[Tensor | None]) -> Tensor:
    return y.new_empty(y.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    y, ctx.options, given, _ = inputs
    ctx.save_for_backward(y, *given)
    ctx.mark_non_differentiable(*output[1:])


def _gradients(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
    y, *given = ctx.saved_tensors
    nothing = [None] * len(given) if all(x is not None for x in given) else None
    return _backward(gradients[0], y, ctx.options, given), None, nothing, None


_estimate.register_autograd(_gradients, setup_context=_remember)


def suits(y: Any, given: Sequence[Any]) -> TypeGuard[Tensor]:
    """Whether a graph is being recorded, and can hold these arguments."""
    if not torch.compiler.is_compiling() or not isinstance(y, Tensor):
        return False
    return all(x is None or isinstance(x, _NUMBERS) for x in given)


def _tensors(given: Sequence[Any]) -> list[Tensor | None]:
    return [
        x if x is None or isinstance(x, Tensor) else torch.as_tensor(np.array(x)) for x in given
    ]


def channel_in_graph(y: Tensor, options: str, given: Sequence[Any]) -> Tensor:
    return _estimate(y, options, _tensors(given), False)[0]


def estimate_in_graph(y: Tensor, options: str, method: str, given: Sequence[Any]) -> Estimate:
    """For a panel."""
    names = _names(method, given[4] is not None, located=False)
    parts: dict[str, dict[str, Any]] = {"": {}, "structure": {}, "paths": {}}
    for name, x in zip(names, _estimate(y, options, _tensors(given), True), strict=True):
        part, _, field = name.rpartition(".")
        parts[part][field] = x
    paths = Paths(**parts["paths"]) if parts["paths"] else None
    return Estimate(structure=parts["structure"], paths=paths, **parts[""])

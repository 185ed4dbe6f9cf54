"""A pretend GPU, on which the code takes the branches that it takes on CUDA.

Its tensors are CPU tensors of the class `OnDevice`. They name CUDA as their device, refuse NumPy,
and refuse to mix with the host's tensors. It says nothing about speed, or about CUDA's kernels.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
_FACTS = {"device": CUDA, "is_cuda": True, "is_cpu": False}
_ACROSS = {"copy_", "expand_as", "view_as", "grad", "backward"}
"""These may take tensors of both devices."""


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


def _tensors(nested):
    return [x for x in tree_leaves(nested) if isinstance(x, torch.Tensor)]


def _on_device(result):
    for x in _tensors(result):
        x.__class__ = OnDevice
    return result


def _moved(function, name, args, kwargs):
    """The result of a call that names a device, or that may copy a tensor to another one."""
    source = isinstance(args[0], OnDevice) if args else False
    target = {"cpu": False, "cuda": True}.get(name, source)

    def for_cpu(x):
        nonlocal target
        if isinstance(x, torch.Tensor):
            target = isinstance(x, OnDevice)
        elif isinstance(x, torch.device | str):
            target = torch.device(x).type == "cuda"
            return "cpu"
        return x

    if name == "to":
        args = (args[0], *map(for_cpu, args[1:]))
    if kwargs.get("device") is not None:
        kwargs = kwargs | {"device": for_cpu(kwargs["device"])}
    result = args[0] if name in ("cpu", "cuda") else function(*args, **kwargs)
    if target != source and name in ("to", "cpu", "cuda", "as_tensor"):
        result = result.clone()
    return _on_device(result) if target else result


def _strays(name, args, kwargs):
    """The host's tensors that CUDA would refuse beside its own. Numbers and indices may stay."""
    if name in ("__getitem__", "__setitem__") and isinstance(args[0], OnDevice):
        return []
    return [x for x in _tensors((args, kwargs)) if x.ndim and not isinstance(x, OnDevice)]


class _Mode(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if function is torch.device:
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda") or kwargs.get("device") is not None:
            return _moved(function, name, args, kwargs)
        if not any(isinstance(x, OnDevice) for x in tree_leaves((args, kwargs))):
            return function(*args, **kwargs)
        if name == "__get__" and function.__self__.__name__ in _FACTS:
            return _FACTS[function.__self__.__name__]
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("a tensor on the pretend device is no NumPy array")
        if name not in _ACROSS and (strays := _strays(name, args, kwargs)):
            raise RuntimeError(f"{name} got {list(strays[0].shape)} from the host, on the device")
        result = function(*args, **kwargs)
        return result if name == "copy_" else _on_device(result)


@contextmanager
def gpu():
    """Within this block, the calling thread may use `CUDA`."""
    memory = {
        "mem_get_info": lambda _: (2**34, 2**34),
        "memory_reserved": lambda _: 0,
        "memory_allocated": lambda _: 0,
    }
    # Parsing a CUDA device would start CUDA.
    with mock.patch.multiple(torch.cuda, **memory, _lazy_init=lambda: None), _Mode():
        yield CUDA

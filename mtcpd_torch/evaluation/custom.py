"""A user's estimator: built once, given what its signature names, and checked."""

from __future__ import annotations

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor, nn

from mtcpd_torch.estimator import ChannelEstimator, estimate
from mtcpd_torch.evaluation import provenance
from mtcpd_torch.evaluation.config import Config
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.options import Options

_OFFERED = ("noise_var", "pilots", "times", "at", "combiner")


class Setting(NamedTuple):
    config: Config
    ours: Options
    """Those of `auto`, which are the defaults where our own estimator is a target."""
    folder: Path
    device: torch.device


@contextmanager
def _blamed(name: str, doing: str) -> Iterator[None]:
    """Raise whatever a user's code raises as a ValueError that names the estimator.

    The working folder is put back, as the results and the data may be named from it.
    """
    try:
        with chdir(Path.cwd()):
            yield
    except (Exception, SystemExit) as error:
        cause: BaseException = error
        while isinstance(cause, InstantiationException | ImportError) and cause.__cause__:
            cause = cause.__cause__
        frames = traceback.extract_tb(cause.__traceback__)
        own = [frame for frame in frames if provenance.is_own(Path(frame.filename))]
        where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise ValueError(
            f"estimator {name!r} {doing}: {type(cause).__name__}: {cause}{where}; "
            "correct it or leave it out, as all stored results are kept"
        ) from error


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Make torch's random numbers the same on every rank and in every run."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.manual_seed(seed)
        yield


def _parameters(estimator: Any) -> Mapping[str, inspect.Parameter]:
    estimator = getattr(estimator, "_orig_mod", estimator)  # of a compiled module
    function = estimator.forward if isinstance(estimator, nn.Module) else estimator
    if hasattr(function, "schema"):  # TorchScript
        names = [argument.name for argument in function.schema.arguments if argument.name != "self"]
        return {n: inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names}
    try:
        return inspect.signature(function).parameters
    except ValueError:  # a built-in function
        return {"y": inspect.Parameter("y", inspect.Parameter.POSITIONAL_ONLY)}


def _build(arguments: dict[str, Any], ours: Options) -> Any:
    """A class is instantiated. A function is too, unless its first parameter is left for `y`."""
    target = provenance.locate(arguments["_target_"])
    if target is ChannelEstimator or target is estimate:
        given = {key: value for key, value in arguments.items() if key != "_target_"}
        given = {key: getattr(ours, key) for key in ("array", "polarization", "backend")} | given
        given |= {k: instantiate(v) for k, v in given.items() if isinstance(v, dict)}
        return partial(estimate, **given) if target is estimate else ChannelEstimator(**given)
    if not callable(target) or (isinstance(target, nn.Module) and len(arguments) == 1):
        return target
    first = next(iter(_parameters(target).values()), None)
    takes_y = first is not None and first.default is first.empty and first.name not in arguments
    unbound = takes_y and not inspect.isclass(target) and "_args_" not in arguments
    return instantiate({"_partial_": unbound, "_convert_": "all"} | arguments)


@contextmanager
def _in_evaluation_mode(module: nn.Module, device: torch.device) -> Iterator[None]:
    """A module on the device, which is put back as it was."""
    modes = [(part, part.training) for part in module.modules()]
    homes = {tensor.device for tensor in chain(module.parameters(), module.buffers())}
    module.to(device).train(False)
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training
        if len(homes) == 1:
            module.to(homes.pop())


@dataclass(frozen=True)
class Custom:
    name: str
    estimator: Callable[..., Any]
    wants: Mapping[str, bool]
    """The offered arguments that its signature names, and whether each is required."""
    fingerprint: str | None
    """None if it cannot be identified."""

    def __call__(self, y: Tensor, seed: int, **offered: Tensor) -> Any:
        """What the estimator returns. It gets copies, and so cannot change another's input."""
        given = {
            name: offered[name].clone() if name in offered else None
            for name, required in self.wants.items()
            if required or name in offered
        }
        with _blamed(self.name, "failed"), _seeded(seed, y.device), torch.no_grad():
            return self.estimator(y.clone(), **given)

    def channel(self, result: Any, like: Tensor, *others: tuple[int, ...]) -> Tensor:
        """The checked channel in a result, with the shape of `like` or one of the `others`."""
        channel = getattr(result, "channel", result)
        if isinstance(channel, np.ndarray) and channel.dtype.kind in "fc":
            channel = torch.from_numpy(channel.copy())
        if not isinstance(channel, Tensor):
            problem = f"a {type(channel).__name__}"
        elif tuple(channel.shape) not in (tuple(like.shape), *others):
            problem = f"the shape {list(channel.shape)}"
        elif not channel.is_complex():
            problem = f"{channel.dtype} numbers"
        elif not channel.to(like.dtype).isfinite().all():
            problem = "NaN or infinity"
        elif not energy(channel.to(like.dtype), channel.ndim - 1).square().isfinite().all():
            problem = f"values up to {channel.abs().max():.0e}, which overflow the metrics"
        else:
            return channel.detach().to(like).resolve_conj().contiguous()
        raise ValueError(
            f"estimator {self.name!r} returned {problem}; it must return a finite complex channel "
            f"{list(like.shape)}, or an object with one as .channel"
        )


def _prepared(name: str, live: Any, setting: Setting, stack: ExitStack) -> Custom:
    config, ours, folder, device = setting
    estimator = live
    fingerprint = None
    arguments = config.custom.get(name, {})
    with _blamed(name, "could not be built"), _seeded(config.seed, device):
        if arguments:
            provenance.forget_if_edited(provenance.source_files(arguments))
            estimator = _build(arguments, ours)
            fingerprint = provenance.identify(arguments, estimator, folder)
        if not callable(estimator) or inspect.isclass(estimator):
            raise TypeError(f"{estimator!r:.60} is no function or callable instance")
        owner = estimator.func if isinstance(estimator, partial) else estimator
        owner = getattr(owner, "__self__", owner)
        if isinstance(owner, nn.Module):
            stack.enter_context(_in_evaluation_mode(owner, device))
        bound = {*arguments, *getattr(estimator, "keywords", ())}
        named = [p for p in _parameters(estimator).values() if p.name in _OFFERED]
    wants = {p.name: p.default is p.empty for p in named}
    wants = {key: required for key, required in wants.items() if required or key not in bound}
    return Custom(name, estimator, wants, fingerprint)


@contextmanager
def prepare(live: Mapping[str, Any], setting: Setting) -> Iterator[dict[str, Custom]]:
    """The custom estimators of a run by name. Their code is found from the working folder."""
    config = setting.config
    names = [name for name in config.estimators if name in config.custom or name in live]
    with ExitStack() as stack:
        if any(name in config.custom for name in names):
            sys.path.insert(0, str(Path.cwd()))
            stack.callback(sys.path.remove, sys.path[0])
            importlib.invalidate_caches()
        yield {n: _prepared(n, live.get(n), setting, stack) for n in names}

"""A user's channel from one sounding to the next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from statistics import median_low
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.auto.model.layout import WINDOW
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.calling import inputs
from mtcpd_torch.calling.batch import Batch, as_estimate, kinds_of
from mtcpd_torch.calling.reliability import count_causes, warn_unreliable
from mtcpd_torch.estimator import Array, handed_out
from mtcpd_torch.numerics.rows import map_tensors, send
from mtcpd_torch.options import Options
from mtcpd_torch.result import Estimate
from mtcpd_torch.streams.users import User
from mtcpd_torch.tracking import steps, storing
from mtcpd_torch.tracking.storing import Memory
from mtcpd_torch.tracking.window import Fitter, Window

_SILENCE = 48
"""A sounding is forgotten after so many usual steps."""

_SAME_STEP = 1.3
"""The paths' motion is learnt anew if the usual step changes by more than this factor."""

_MOST_KNOWN = 256
"""So many known paths are kept, the newest first."""


class Tracker:
    """Follows channels through their soundings, with a memory and a cost that do not grow.

    It takes the options of `estimate`, for the methods "auto" and "steering". A batch is a set of
    users with common sounding times.

    Example:
        >>> tracker, h = Tracker(array=(4,)), torch.ones(4, 1, 48, dtype=torch.complex64)
        >>> for step in range(4):
        ...     e = tracker.update(h * 1j**step, time=0.005 * step)
        >>> bool((tracker.predict(0.02).channel - h).abs().max() < 0.01)
        True
    """

    def __init__(
        self,
        array: Sequence[int] | AntennaArray = (8, 8),
        method: str = "auto",
        rank: int | str | None = None,
        noise_var: float | Array | None = None,
        pilots: Array | Sequence[bool] | None = None,
        backend: str = "auto",
        *,
        noise_cov: Array | None = None,
        delay_range: Sequence[float] | None = None,
        combiner: Array | None = None,
        **options: Any,
    ) -> None:
        self._options = Options(array, method, rank, backend, **options)
        if self._options.slicewise:
            raise ValueError(f"method {method!r} cannot track; use 'auto' or 'steering'")
        self._pilots = pilots
        self._given = {
            "noise_var": noise_var,
            "noise_cov": noise_cov,
            "delay_range": delay_range,
            "combiner": combiner,
        }
        self._memory: Memory | None = None

    @torch.compiler.disable
    def update(
        self,
        y: Array,
        time: float,
        pilots: Array | Sequence[bool] | None = None,
        *,
        noise_var: float | Array | None = None,
    ) -> Estimate:
        """Take in a sounding, and return the estimate at its time.

        Args:
            y: complex `[..., M, N, K]`: users, base-station antennas, UE antennas and subcarriers.
            time: a number in any one unit, later than that of the last update.
            pilots: bool `[K]` or `[..., K]`, the observed subcarriers. A user with none, or with
                only zeros, has missed the sounding, and gets the prediction.
            noise_var: replaces the tracker's own.

        If this raises, the tracker is as it was. Gradients flow to this `y` alone.
        """
        inputs.refuse_transforms()
        x, memory = self._updated(y, time, self._pilots if pilots is None else pilots, noise_var)
        warn_unreliable(count_causes(x.cause), stacklevel=4)
        self._memory = memory._replace(known=_with_known(memory.known, x.prior.shares()))
        return handed_out(self._estimate(x, memory), memory.shape[:-3], y)

    @torch.compiler.disable
    def predict(self, time: float) -> Estimate:
        """The estimate `[..., M, N, K]` at a time from the last update on. Nothing changes."""
        memory = self._memory
        if memory is None:
            raise ValueError("the tracker has had no sounding yet; call update first")
        now = _number(time) - memory.origin
        if now < memory.times[-1]:
            raise ValueError(
                f"time {time} is before the last update; for the past, use estimate with times"
            )
        fitter = self._fitter(memory, None)
        with torch.no_grad():
            x = steps.predicted(memory.state, fitter, _in_steps(now, memory))
        like = np.empty(0) if memory.numpy else x.channel
        return handed_out(self._estimate(x, memory), memory.shape[:-3], like)

    def state_dict(self) -> dict[str, Any]:
        """All that the tracker has learnt, as tensors and numbers.

        The options are not part of it.
        """
        return storing.flattened(self._memory)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict` of a tracker with the same options."""
        memory = storing.restored(state)
        if memory is not None:
            y = memory.state.window.y[:, -1].reshape(memory.shape)
            if not storing.are_alike(memory.state, self._blank(y)):
                raise ValueError("the state is that of a tracker with another array or method")
        self._memory = memory

    def _blank(self, y: Tensor) -> steps.State:
        batch = Batch.of(y, self._options, combiner=self._given["combiner"])
        coordinates, kinds = kinds_of(batch, self._options)
        ports = batch.y.shape[3] * self._options.polarizations
        return steps.blank(batch.y[:, 0], batch.antennas, coordinates, (kinds, ports))

    def _check(self, time: Any, shape: Sequence[int]) -> None:
        """Refuse a sounding that does not continue the last."""
        memory, now = self._memory, _number(time)
        if memory is not None and tuple(shape) != memory.shape:
            raise ValueError(
                f"y has shape {list(shape)}, but the tracker follows {list(memory.shape)}; use a "
                "new Tracker for other users, and pilots for a part of the band"
            )
        if memory is not None and now - memory.origin <= memory.times[-1]:
            raise ValueError(
                f"time {time} is not after the last update, at {memory.origin + memory.times[-1]}; "
                "unwrap the clock, or use a new Tracker"
            )

    def _fitter(self, memory: Memory, noise_var: Any) -> Fitter:
        given = self._given | ({} if noise_var is None else {"noise_var": noise_var})
        given = {name: x for name, x in given.items() if x is not None}
        batch, device = torch.Size(memory.shape[:-3]), memory.known.device
        if "noise_var" in given:
            given["noise_var"] = inputs.noise_variances(given["noise_var"], batch).to(device)
        for name in {"noise_cov", "combiner"} & set(given):
            x = inputs.to_tensor(given[name], name).to(device)
            x = inputs.per_sample(x, (*batch, *x.shape[-2:]), name, "one matrix, or one per user")
            given[name] = x.reshape(-1, *[1] * (name == "combiner"), *x.shape[-2:])
        if "delay_range" in given:
            given["delay_range"] = inputs.delay_window(given["delay_range"])
        return Fitter(self._options, tuple(_in_steps(t, memory) for t in memory.times), given)

    def _updated(self, y: Array, time: Any, pilots: Any, noise_var: Any) -> tuple[Rendered, Memory]:
        tensor = inputs.complex_tensor(y, "y", "M, N, K")
        self._check(time, tensor.shape)
        masks = inputs.pilot_masks(pilots, tensor.unsqueeze(-4), timed=False, needed=False)
        inputs.check_finite(tensor, "y", masks[..., None, :])
        memory = self._memory
        if memory is None:
            known = tensor.new_zeros(tensor.shape[:-3].numel(), 0, 4, dtype=torch.float64)
            memory = Memory(
                tuple(tensor.shape), False, _number(time), (), 1.0, known, self._blank(tensor)
            )
        elif (memory.known.device, memory.state.window.y.dtype) != (tensor.device, tensor.dtype):
            memory = storing.moved(memory, tensor)
        tensor = tensor.reshape(-1, *tensor.shape[-3:])
        seen = send(masks.reshape(len(tensor), -1).copy(), tensor.device)
        seen = seen & ((tensor != 0) & seen[:, None, None]).flatten(1).any(1, keepdim=True)
        memory = _appended(memory, torch.where(seen[:, None, None], tensor, 0), seen, _number(time))
        x, state = steps.updated(memory.state, self._fitter(memory, noise_var))
        state = map_tensors(lambda z: z.detach(), state)
        return x, memory._replace(state=state, numpy=isinstance(y, np.ndarray))

    def _estimate(self, x: Rendered, memory: Memory) -> Estimate:
        doppler = None if x.paths.doppler is None else x.paths.doppler / memory.step
        e = as_estimate(x, self._options, timed=False)
        return replace(e, paths=e.paths and replace(e.paths, doppler=doppler))

    def _known_paths(self, count: int) -> Tensor:
        """For `receive`: the paths `[count, Q, 4]` that are known to be this user's."""
        memory = self._memory
        return torch.zeros(count, 0, 4, dtype=torch.float64) if memory is None else memory.known

    def _receive(self, user: User, time: Any, shape: torch.Size) -> Estimate:
        """For `receive`: update with a user's part of the grid, learning only its certain paths."""
        assert user.sounding is not None
        y, noise_var, doubt, certain = user.sounding
        y, noise_var = y.view(*shape, *y.shape[1:]), noise_var.view(shape)
        x, memory = self._updated(y, time, (y != 0).any(-2).any(-2), noise_var)
        self._memory = memory._replace(known=_with_known(memory.known, certain))
        e = self._estimate(replace(x, error=x.error + doubt.view(-1, 1, 1, 1)), memory)
        own = user.estimate
        return replace(
            e,
            reliable=own.reliable,
            detected=own.detected,
            noise_var=own.noise_var,
            _excess=own._excess,
            snr=own.snr,
        )


def _number(time: Any) -> float:
    time = (
        time.item()
        if getattr(time, "ndim", None) == 0 and not isinstance(time, np.datetime64)
        else time
    )
    if isinstance(time, bool) or not isinstance(time, Real) or not math.isfinite(time):
        raise ValueError(f"time must be one finite number, such as seconds, not {time!r:.80}")
    return time if isinstance(time, int) else float(time)


def _in_steps(time: float, memory: Memory) -> float:
    """Counted from the newest sounding. Rounding lets even times share their tables."""
    return round((time - memory.times[-1]) / memory.step, 9)


def _appended(memory: Memory, y: Tensor, masks: Tensor, time: float) -> Memory:
    """With a further sounding in the window, and without those that are too old."""
    times, (window, model, mean) = (*memory.times, time - memory.origin), memory.state
    step = median_low([later - earlier for earlier, later in pairwise(times)] or [1.0])
    if 1 / _SAME_STEP < step / memory.step < _SAME_STEP and len(times) > 2:
        step = memory.step
    else:
        model = model._replace(steps=0 * model.steps)
    times = tuple(t for t in times[-WINDOW:] if times[-1] - t <= _SILENCE * step)
    jump = window.jumps[:, -1] if window.jumps.shape[1] else torch.ones_like(y[:, 0, 0])
    kept = zip(window.last(len(times) - 1), (y, masks, jump), strict=True)
    window = Window(*(torch.cat([old, new[:, None]], 1) for old, new in kept))
    model = model._replace(steps=model.steps * window.masks[:, :-1].flatten(1).any(1))
    known = memory.known if len(times) > 1 else memory.known[:, :0]
    return memory._replace(
        times=times, step=step, known=known, state=steps.State(window, model, mean)
    )


def _with_known(known: Tensor, new: Tensor) -> Tensor:
    """The known paths `[B, Q, 4]`, the `new` ones first."""
    both = torch.cat([new, known], 1)
    order = (both[..., 3] == 0).byte().argsort(dim=1, stable=True)[:, :_MOST_KNOWN]
    return both.take_along_dim(order[..., None], 1)

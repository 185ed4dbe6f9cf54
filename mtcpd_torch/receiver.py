"""Several users' channels from the received grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.calling import inputs
from mtcpd_torch.calling.misfit import warn_if_implausible
from mtcpd_torch.calling.names import check_limit
from mtcpd_torch.calling.reliability import count_causes, warn_unreliable
from mtcpd_torch.estimator import Array, handed_out
from mtcpd_torch.numerics.rows import grouped, in_order, map_tensors
from mtcpd_torch.options import Options
from mtcpd_torch.result import Estimate
from mtcpd_torch.streams.users import Users
from mtcpd_torch.tracker import Tracker


@torch.compiler.disable
def receive(
    y: Array,
    pilots: Sequence[Array],
    array: Sequence[int] | AntennaArray = (8, 8),
    *,
    at: Array | Sequence[float] | None = None,
    noise_var: float | Array | None = None,
    trackers: Sequence[Tracker] | None = None,
    time: Any = None,
    method: str = "auto",
    polarization: str | None = None,
    max_rank: int | None = None,
    backend: str = "auto",
) -> list[Estimate]:
    """Estimate each user's channel from a grid `y = sum over users and ports of H x + Z`.

    Users may share subcarriers by cyclic shifts or cover codes, or with pilots that are not
    orthogonal. Hops and repetitions within the grid are combined.

    Args:
        y: complex `[..., M, T, K]`: base-station antennas, OFDM symbols and subcarriers.
        pilots: what each user sent, as complex `[N, T, K]` or `[..., N, T, K]`: ports, symbols and
            subcarriers. It is zero where nothing was sent. `srs.Resource.pilots` makes it.
        array, method, polarization, max_rank, backend: as for `estimate`.
        at: `[A]`, the symbols wanted. By default, each user's last one with pilots.
        noise_var: the thermal noise per entry of `y`, a number or `[...]`. Estimated if None.
        trackers: one for each user. Their known paths tell the users apart, and each is updated
            with its user's sounding.
        time: that of the sounding, for the `trackers`.

    Returns:
        Each user's `Estimate`, with the channel `[..., M, N, K]`, or `[..., A, M, N, K]` with `at`.
        A path that may be either of two users' counts towards both errors. Where that dominates,
        `reliable` is False and a warning says so, but the channel is still the best estimate.

    Example:
        >>> from mtcpd_torch.srs import Resource
        >>> x = [Resource(cyclic_shift=shift, c_srs=4).pilots(192) for shift in (0, 6)]
        >>> y = torch.ones(4, 1, 1) * (x[0] + 0.5 * x[1])
        >>> [round(float(user.channel.abs().mean()), 2) for user in receive(y, x, (4,))]
        [1.0, 0.5]
    """
    inputs.refuse_transforms()
    options = Options(array, method, None, backend, polarization, max_rank=max_rank)
    if options.slicewise:
        raise ValueError(f"method {method!r} cannot fill in a comb; use 'auto' or 'steering'")
    if isinstance(array, AntennaArray):
        warn_if_implausible(array)
    grid = inputs.complex_tensor(y, "y", "M, T, K")
    options.check_antennas(grid.shape[-3])
    shape, grid = grid.shape[:-3], grid.reshape(-1, *grid.shape[-3:])
    sent, ports = _checked_pilots(pilots, shape, grid.shape[2:])
    inputs.check_finite(grid.view(*shape, *grid.shape[1:]), "y", (sent != 0).any((0, 1)).numpy())
    symbols = None if at is None else _checked_symbols(at)
    noise = None if noise_var is None else inputs.noise_variances(noise_var, shape).to(grid.device)
    _check_trackers(trackers, time, len(ports), at)
    if len(grid) == 0:  # one blank sample gives every field its shape
        blank = receive(
            grid.new_zeros(grid.shape[1:]),
            list(sent[0].split(ports)),
            array,
            at=at,
            polarization=polarization,
        )
        return [handed_out(map_tensors(lambda x: x[None][:0], e), shape, y) for e in blank]

    known = None
    if trackers is not None:
        for tracker, count in zip(trackers, ports, strict=True):
            tracker._check(time, (*shape, grid.shape[1], count, grid.shape[3]))
        known = _known_paths(trackers, len(grid), grid.device)
    parts = []
    keys = [x.numpy().tobytes() for x in sent] * (len(grid) // len(sent))
    for key, rows in grouped(keys, grid.device):
        users = _users(key, sent.shape[1:], ports, replace(options, array=_hashable(array)))
        parts.append((rows, users(*rows.take((grid, noise, known)), symbols, trackers is not None)))
    found = in_order(parts)
    results = [user.estimate for user in found]
    if trackers is not None:
        results = [t._receive(user, time, shape) for t, user in zip(trackers, found, strict=True)]
    warn_unreliable(count_causes(torch.cat([user.cause for user in found])), stacklevel=4)
    return [handed_out(e, shape, y) for e in results]


def _hashable(array: Sequence[int] | AntennaArray) -> Sequence[int] | AntennaArray:
    return array if isinstance(array, AntennaArray) else tuple(array)


@lru_cache(maxsize=4)
def _users(pilots: bytes, shape: torch.Size, ports: tuple[int, ...], options: Options) -> Users:
    """Recent pilots need not be analysed again."""
    return Users(
        torch.tensor(np.frombuffer(pilots, np.complex64).reshape(shape), device="cpu"),
        ports,
        options,
    )


def _checked_pilots(
    pilots: Any, batch: torch.Size, grid: torch.Size
) -> tuple[Tensor, tuple[int, ...]]:
    """All ports' pilots `[B or 1, S, T, K]` on the host, and each user's number of ports."""
    if not isinstance(pilots, list | tuple) or not pilots:
        raise TypeError("pilots must be a list with each user's pilots [N, T, K], as in [x0, x1]")
    each = []
    for user, own in enumerate(pilots):
        x = inputs.to_tensor(own, f"pilots[{user}]").detach().to("cpu", torch.complex64)
        expected = f"[N, {grid[0]}, {grid[1]}]: its ports, and the symbols and subcarriers of y"
        if x.ndim < 3 or x.shape[-2:] != grid:
            raise ValueError(f"pilots[{user}] has shape {list(x.shape)}; give {expected}")
        inputs.check_finite(x, f"pilots[{user}]")
        if not x.flatten(-2).ne(0).any(-1).all() or x.shape[-3] == 0:
            raise ValueError(
                f"pilots[{user}] has a port that sends nothing; leave out the users and ports that "
                "do not sound in this slot"
            )
        if x.shape[:-3].numel() > 1:
            x = inputs.per_sample(x, (*batch, *x.shape[-3:]), f"pilots[{user}]", expected)
        each.append(x.reshape(-1, *x.shape[-3:]))
    count = max(map(len, each))
    ports = tuple(x.shape[1] for x in each)
    check_limit("ports", sum(ports), "pilots", "give the users of each comb a call of their own")
    return torch.cat([x.expand(count, -1, -1, -1) for x in each], 1), ports


def _checked_symbols(at: Any) -> list[float]:
    given = inputs.to_tensor(at, "at")
    if given.ndim != 1 or len(given) == 0 or given.is_complex() or not given.isfinite().all():
        raise ValueError(f"at must be a list of the symbols wanted, such as [13], not {at!r:.80}")
    check_limit("wanted times", len(given), "at", "ask for them in several calls")
    return given.double().tolist()


def _check_trackers(trackers: Any, time: Any, users: int, at: Any) -> None:
    if (trackers is None) != (time is None):
        raise ValueError("trackers and time go together; give both, or neither")
    if trackers is None:
        return
    if len({id(x) for x in trackers if isinstance(x, Tracker)}) != users or len(trackers) != users:
        raise ValueError(f"trackers must hold a Tracker of its own for each of the {users} users")
    if at is not None:
        raise ValueError("at cannot be used with trackers; ask each tracker to predict")


def _known_paths(trackers: Sequence[Tracker], count: int, device: torch.device) -> Tensor:
    """`[B, users, Q, 4]`; see `GivenNoise.paths`."""
    each = [tracker._known_paths(count).to(device) for tracker in trackers]
    most = max(1, *(x.shape[1] for x in each))
    return torch.stack([torch.nn.functional.pad(x, (0, 0, 0, most - x.shape[1])) for x in each], 1)

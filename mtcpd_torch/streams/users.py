"""From the streams of a `Reception` to its users, each with all its ports."""

from __future__ import annotations

from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.auto.filters.filtered import STRUCTURES
from mtcpd_torch.numerics.algebra import power, summed_power
from mtcpd_torch.numerics.chance import median
from mtcpd_torch.numerics.rows import map_tensors
from mtcpd_torch.options import Options
from mtcpd_torch.result import Estimate, Paths
from mtcpd_torch.streams.figures import Figures
from mtcpd_torch.streams.reception import Receiver


class OwnPart(NamedTuple):
    """One user's part of the grid, as if nobody shared it."""

    y: Tensor  # [B, M, N, K]: the least-squares estimate, zero off each port's pilots
    noise_var: Tensor  # [B]
    doubt: Tensor  # [B]: the error from paths that may be another user's
    certain: Tensor  # see `Figures`


class User(NamedTuple):
    estimate: Estimate
    cause: Tensor  # [B]
    sounding: OwnPart | None


def _paths(ports: list[Figures], options: Options) -> Paths:
    """Those of all ports, strongest first. Ports with the same paths list them once."""
    groups = list({id(x.certain): x for x in ports}.values())

    def with_all_gains(group: Figures) -> Paths:
        own = [
            x.paths.gains if x.certain is group.certain else 0 * group.paths.gains for x in ports
        ]
        return replace(group.paths, gains=torch.cat(own, 2), doppler=None)

    paths = map_tensors(lambda *x: torch.cat(x, 1), *map(with_all_gains, groups))
    if not isinstance(options.array, AntennaArray) or options.array.panel is not None:
        paths = replace(paths, direction=None, distance=None)
    order = (power(paths.gains).sum(2) + paths.valid * 1e-37).argsort(
        dim=1, descending=True, stable=True
    )
    order = order[:, : int(paths.valid.sum(1).max())]
    return map_tensors(
        lambda x: x.take_along_dim(order.view(order.shape + (1,) * (x.ndim - 2)), 1), paths
    )


class Users:
    """For the `pilots[S, symbols, K]` of users with so many `ports`, one after the other."""

    def __init__(self, pilots: Tensor, ports: tuple[int, ...], options: Options) -> None:
        self._streams = [slice(*ends) for ends in pairwise(accumulate(ports, initial=0))]
        users = [user for user, count in enumerate(ports) for _ in range(count)]
        self._receiver, self._used = Receiver(pilots, users, options), pilots != 0
        self._last = [int(self._used[own].any(2).any(0).nonzero()[-1]) for own in self._streams]

    def __call__(
        self,
        y: Tensor,
        noise_var: Tensor | None,
        known: Tensor | None,
        at: list[float] | None,
        apart: bool,
    ) -> tuple[User, ...]:
        """The users of `y[B, M, symbols, K]`.

        See `Receiver`. If `apart`, each has its `OwnPart`.
        """
        receiver = self._receiver
        y = torch.where(self._used.any(0).to(y.device), y, 0)
        needed = receiver.symbols if receiver.crossing or apart else []
        wanted = list(dict.fromkeys([*(at or self._last), *needed]))
        noise = None if noise_var is None else noise_var[:, None].expand(-1, y.shape[1])
        channel, figures = receiver(y, noise, wanted, known)
        # A dense fit takes in some of its comb's noise, and the floor is that of all combs.
        floor = median(torch.stack([x.noise_var for x in figures], 1), 1)[:, 0]
        figures = tuple(x._replace(noise_var=x.noise_var.maximum(floor)) for x in figures)
        sent = receiver.sent(channel, wanted) if apart else None
        rest = None if sent is None else y[:, :, receiver.symbols] - sent.sum(2)
        users = []
        for own, last in zip(self._streams, self._last, strict=True):
            ports, index = list(figures[own]), [wanted.index(t) for t in at or [last]]
            e = self._estimate(
                channel[:, :, own][:, :, :, index], ports, own, index, at is not None
            )
            sounding = None
            if sent is not None and rest is not None:
                sounding = self._sounding(sent[:, :, own] + rest[:, :, None], ports, own)
            users.append(User(e, torch.stack([x.cause for x in ports]).amax(0), sounding))
        return tuple(users)

    def _sounding(self, y: Tensor, ports: list[Figures], own: slice) -> OwnPart:
        """From each port's part `y[B, M, N, symbols with pilots, K]` of the grid."""
        x = self._receiver.pilots[own][:, self._receiver.symbols].to(y)
        energies = power(x).sum(1)
        gain = float(energies[energies > 0].reciprocal().mean())
        noise_var, doubt = (
            torch.stack(z).mean(0)
            for z in zip(*((p.noise_var, p.doubt) for p in ports), strict=True)
        )
        certain = torch.cat(list({id(p.certain): p.certain for p in ports}.values()), 1)
        return OwnPart(
            (y * x.conj()).sum(3) / energies.clamp_min(1e-30), noise_var * gain, doubt, certain
        )

    def _estimate(
        self, channel: Tensor, ports: list[Figures], own: slice, index: list[int], timed: bool
    ) -> Estimate:
        """From the user's `channel[B, M, N, A, K]`, at the wanted symbols `index`."""
        options, time = self._receiver.options, slice(None) if timed else 0

        def stacked(name: str) -> Tensor:
            return torch.stack([getattr(x, name) for x in ports])

        error, noise_var = stacked("error")[:, :, index].mean(0), stacked("noise_var").mean(0)
        sounded = self._used[own].any(1).to(channel.device)
        powers = (summed_power(channel, 1).mean(2) * sounded).sum((1, 2)) / (
            sounded.sum() * channel.shape[1]
        )
        shares, paths = stacked("shares").sum(0), _paths(ports, options)
        shares = shares / shares.sum(1, keepdim=True).clamp_min(1e-36)
        detected = stacked("detected")
        timing = stacked("timing").masked_fill(~detected & detected.any(0), torch.inf).amin(0)
        rank = torch.stack([x.paths.valid.sum(1) for x in ports], 1)
        return Estimate(
            channel=rearrange(channel, "b m n a k -> b a m n k")[:, time],
            rank=rank.repeat_interleave(options.polarizations, 1),
            noise_var=noise_var,
            error_var=error.mean(2)[:, time],
            structure=dict(zip(STRUCTURES, shares.unbind(1), strict=True)),
            paths=paths,
            reliable=(stacked("cause") == 0).all(0),
            _excess=ports[0].excess,
            subcarrier_error_var=error[:, time],
            snr=powers / noise_var.clamp_min(1e-37),
            timing_offset=timing,
            detected=detected.any(0),
        )

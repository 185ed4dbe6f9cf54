"""The channels of streams that share a resource grid, from the received grid and their pilots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.auto.causes import TOO_CLOSE
from mtcpd_torch.auto.model.layout import GivenNoise
from mtcpd_torch.calling.batch import Batch, pursue_chunk
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.batching import in_light_chunks, new_result
from mtcpd_torch.numerics.chance import median
from mtcpd_torch.numerics.precision import full_precision, scaled
from mtcpd_torch.numerics.rows import map_tensors, marked, padded_cat
from mtcpd_torch.options import Options
from mtcpd_torch.streams.figures import Figures, figures_of
from mtcpd_torch.streams.folding import Folded
from mtcpd_torch.streams.sharing import bundles

_LEAK = 0.25
"""Overlapping bundles are estimated again while what they subtract of each other changes by this
share of their error."""

_MOST_PASSES = 5


class Reception(NamedTuple):
    """S counts the streams, and A the symbols wanted."""

    channel: Tensor  # [B, M, S, A, K]
    figures: tuple[Figures, ...]  # each stream's


def _goes_with(first: Folded, second: Folded) -> bool:
    keys = {(tuple(x.bundle.times.tolist()), x.shifts, x.ports, x.lead) for x in (first, second)}
    return len(keys) == 1 and not (first.bundle.pilots & second.bundle.pilots).any()


class Receiver:
    """For streams with `pilots[S, symbols, K]`, zero where there is none, of the `users[S]`."""

    def __init__(self, pilots: Tensor, users: Sequence[int], options: Options) -> None:
        self.pilots, self.options, self._users = pilots, options, users
        found, self.crossing = bundles(pilots)
        self.folded = [Folded(bundle, users) for bundle in found]
        # Bundles that differ only in their subcarriers go through one call, unless they overlap.
        self._calls: list[list[Folded]] = []
        for x in self.folded:
            alike = (call for call in self._calls if all(_goes_with(x, other) for other in call))
            if (call := next(alike, None)) is None:
                self._calls.append([x])
            else:
                call.append(x)

    @cached_property
    def symbols(self) -> list[int]:
        """Those with a pilot."""
        return (self.pilots != 0).any(2).any(0).nonzero()[:, 0].tolist()

    def __call__(
        self, y: Tensor, noise_var: Tensor | None, at: Sequence[float], known: Tensor | None = None
    ) -> Reception:
        """Estimate from `y[B, M, symbols, K]`, at the symbols `at`.

        If the bundles are `crossing`, those must include all `symbols`. `noise_var[B, M]` is each
        antenna's noise, and `known[B, users, Q, 4]` holds each user's `GivenNoise.paths`.
        """
        channel = new_result(y, *y.shape[:2], len(self.pilots), len(at), y.shape[3])
        figures: dict[int, Figures] = {}
        if self.crossing:
            self._in_turns(y, channel.zero_(), figures, (noise_var, known), at)
            figures = self._with_rivals_doubt(figures)
        else:
            for call in self._calls:
                figures |= self._estimate(call, y, noise_var, known, at, channel)
        return Reception(channel, tuple(figures[stream] for stream in range(len(self.pilots))))

    def _in_turns(
        self,
        y: Tensor,
        channel: Tensor,
        figures: dict[int, Figures],
        given: tuple[Tensor | None, Tensor | None],
        at: Sequence[float],
    ) -> None:
        """Fill in `channel` and `figures`, each call's from what all the others leave of `y`."""
        usable = y.new_zeros(len(y), len(self.pilots), dtype=torch.bool)
        last: dict[int, Tensor] = {}
        idle = 0  # the turns since one changed anything
        for number, call in list(enumerate(self._calls)) * _MOST_PASSES:
            if idle == len(self._calls):
                break
            own = [stream for x in call for stream in x.bundle.streams]
            others = usable.clone()
            others[:, own] = False
            rest = y.clone()
            rest[:, :, self.symbols] -= (
                self.sent(channel, at) * others[:, None, :, None, None]
            ).sum(2)
            changed = y.new_full((len(y),), number not in last, dtype=torch.bool)
            for x in call if number in last else ():
                change = power(x.bundle.despread(rest.detach() - last[number])).mean(1).sum((1, 2))
                errors = torch.stack([figures[s].error.amin(2).mean(1) for s in x.bundle.streams])
                changed |= change > _LEAK * int(x.bundle.pilots.sum()) * errors.mean(0)
            (rows,) = marked(changed)
            idle = 0 if rows else idle + 1
            if rows:
                last[number] = rows.put(last.get(number, y), rows.take(rest.detach()))
                part = rows.take(channel).clone()
                new = self._estimate(call, *rows.take((rest, *given)), at, part)
                channel.copy_(rows.put(channel, part))
                for stream, x_new in new.items():
                    figures[stream] = rows.put(figures.get(stream, x_new), x_new)
                    # An estimate that is only the data would take the others' signal away.
                    usable[:, stream] = figures[stream].denoised

    def _with_rivals_doubt(self, figures: dict[int, Figures]) -> dict[int, Figures]:
        """What one stream has wrongly taken is missing from the rival that it resembles."""
        result = dict(figures)
        for bundle in (x.bundle for x in self.folded if x.bundle.rivals):
            doubted = torch.stack([figures[s].cause == TOO_CLOSE for s in bundle.rivals]).any(0)
            for stream in bundle.streams:
                x = figures[stream]
                cause = x.cause.masked_fill(doubted & (x.cause == 0), TOO_CLOSE)
                result[stream] = x._replace(cause=cause)
        return result

    def sent(self, channel: Tensor, at: Sequence[float]) -> Tensor:
        """What each stream puts on the `symbols`, as `[B, M, S, symbols, K]`."""
        index = [at.index(t) for t in self.symbols]
        return channel[:, :, :, index] * self.pilots[:, self.symbols].to(channel)

    def _batch(
        self,
        call: list[Folded],
        grid: Tensor,
        noise_var: Tensor | None,
        known: Tensor | None,
        at: Sequence[float],
    ) -> Batch:
        """The samples `[bundles * B, ...]` of a call."""
        first, y = call[0], torch.stack([x.fold(x.bundle.despread(grid)) for x in call])
        pilots = torch.stack([x.pilots for x in call])[:, None]
        batch = Batch.of(y, self.options, pilots=pilots, times=first.bundle.times, at=list(at))
        divisions = math.lcm(*(shift.denominator for shift in first.shifts))
        shifts = tuple(int(shift * divisions) for shift in first.shifts)
        layout, noise = replace(batch.layout, shifts=shifts, divisions=divisions), GivenNoise()
        if noise_var is not None:
            floors = torch.cat([noise_var.double() * x.bundle.noise_gain for x in call])
            level = median(floors, 1)[:, 0]
            shape = torch.diag_embed((floors / level[:, None]).nan_to_num(1, 1e6).clamp_min(1e-6))
            uneven = bool((floors != level[:, None]).any())
            noise = GivenNoise(level, shape.to(y.device, torch.complex128) if uneven else None)
        if known is not None and len(shifts) > 1:
            users = ([self._users[x.bundle.streams[group[0]]] for group in x.groups] for x in call)
            widths = (0, 0, 0, 0, 0, len(first.bundle.foreign))
            paths = torch.cat([known[:, own] for own in users])
            noise = replace(noise, paths=torch.nn.functional.pad(paths, widths))
        return replace(batch, layout=layout, noise=noise)

    def _fill(
        self, out: Tensor, call: list[Folded], batch: Batch, rows: slice
    ) -> dict[int, Figures]:
        """Estimate some `rows` of a call's batch into the channel `out`, and return all else."""
        x, scale = pursue_chunk(batch, rows, self.options)
        size, figures = len(out), dict[int, Figures]()
        for index in range(rows.start // size, (rows.stop - 1) // size + 1):
            first, end = max(rows.start, index * size), min(rows.stop, (index + 1) * size)
            source = slice(first - rows.start, end - rows.start)
            target = slice(first - index * size, end - index * size)
            folded = call[index]
            for group, members in enumerate(folded.groups):
                own = rearrange(x.channel[source, group], "b a m v k -> b m a v k")
                for port, member in enumerate(members):
                    stream = folded.bundle.streams[member]
                    scaled(folded.channel(own, group, port), scale[source], out[target, :, stream])
            figures |= figures_of(map_tensors(itemgetter(source), x), folded)
        return figures

    def _estimate(
        self,
        call: list[Folded],
        y: Tensor,
        noise_var: Tensor | None,
        known: Tensor | None,
        at: Sequence[float],
        out: Tensor,
    ) -> dict[int, Figures]:
        """The figures of a call's streams. Their channels go into `out`."""
        batch = self._batch(call, y, noise_var, known, at)
        fill = partial(self._fill, out, call, batch)
        with full_precision(y.device):
            chunks = [x for _, x in in_light_chunks(fill, batch.y, batch.working_bytes)]
        streams = (stream for folded in call for stream in folded.bundle.streams)
        return {s: map_tensors(padded_cat, *(x[s] for x in chunks if s in x)) for s in streams}

"""Entries that were not measured on some ports or antennas: exact zeros, and exact copies.

A row is one port on one antenna. Rows with the same pilots make a block, which is fitted alone.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.fit import Nuisance
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import GivenNoise, Times
from mtcpd_torch.auto.model.responses import response_of
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.rendered import Render, Rendered
from mtcpd_torch.numerics.rows import originals, send

_MOST = 0.75
"""A block keeps the array if it has more than this share of the antennas. The others count as dead.
A smaller block is taken as a line."""

_MOST_BLOCKS = 16
"""With more, the zeros follow no plan, and are left in the data."""

_STRAY = 0.1
"""A row with under this share of the pilots of another is a dead antenna with stray entries."""


class Block(NamedTuple):
    ports: tuple[int, ...]
    antennas: tuple[int, ...]
    pilots: bytes  # bool [T, K], over the snapshots that have any in some block


def _without_array(x: Rendered, measurement: Measurement) -> Rendered:
    """`x`, made on a line of some antennas, with no paths on the array of the `measurement`."""
    batch, _, ports, antennas, _ = measurement.y.shape
    _, grid = measurement.on_grid(measurement.layout)
    places = x.prior.places.new_zeros(batch, 0, grid.array.coordinates)
    gains = x.channel.new_zeros(batch, 0, ports * max(antennas // grid.antennas, 1))
    return replace(
        x,
        paths=response_of(grid).paths(places, places[..., 0], gains, 0.0, places.new_zeros(batch)),
        prior=Prior(places, x.prior.strength[:, :0], x.prior.chances[:, :0]),
        excess=x.excess.new_empty(batch, 0, antennas),
    )


@dataclass(frozen=True)
class Blocks(Nuisance):
    blocks: tuple[Block, ...]  # the largest first
    sources: tuple[int, ...]  # each row's place among those of all blocks, or -1 if it is all zeros

    def _antennas(self, block: Block, measurement: Measurement) -> list[int]:
        count = measurement.y.shape[3]
        return list(range(count) if len(block.antennas) > _MOST * count else block.antennas)

    def undo(self, measurement: Measurement) -> Iterator[Measurement]:
        for block in self.blocks:
            layout, given = measurement.layout, measurement.given
            antennas = self._antennas(block, measurement)
            y = measurement.y[:, :, list(block.ports)][:, :, :, antennas]
            y = y * send(np.isin(antennas, block.antennas), y.device)[:, None]
            if len(antennas) < measurement.y.shape[3]:
                layout = replace(layout, panel=(len(antennas), 1), aperture=None)
                shape = None if given.shape is None else given.shape[:, antennas][:, :, antennas]
                given = replace(given, shape=shape)
            masks = np.frombuffer(block.pilots, bool).reshape(measurement.masks.shape[1:])
            masks = np.repeat(masks[None], len(y), 0)
            yield Measurement(y, masks, layout, given, measurement.recipe).measured()

    def apply(self, parts: Sequence[Render], measurement: Measurement, at: Times) -> Rendered:
        each, (ports, antennas) = [x(at) for x in parts], measurement.y.shape[2:4]
        channels, errors = [], []
        for block, x in zip(self.blocks, each, strict=True):
            own = np.searchsorted(self._antennas(block, measurement), block.antennas).tolist()
            channels.append(x.channel[:, :, :, :, own].flatten(3, 4))
            profile = x.profile[:, None, None, :, own].flatten(3)
            errors.append(x.error[:, :, :, None] * profile[..., None])
        padded = (torch.cat([*z, 0 * z[0][:, :, :, :1]], 3) for z in (channels, errors))
        channel, error = (z[:, :, :, list(self.sources)] for z in padded)
        x, profile = reduce(Rendered.joined, each), error.mean((1, 2, 4)) + 1e-30
        if x.channel.shape[4] < antennas:
            x = _without_array(x, measurement)
        else:  # the paths have gains on the ports of the largest block
            gains = x.paths.gains.unflatten(2, (len(self.blocks[0].ports), -1))
            every = gains.new_zeros(*gains.shape[:2], ports, gains.shape[3])
            every[:, :, list(self.blocks[0].ports)] = gains
            x = replace(x, paths=replace(x.paths, gains=every.flatten(2)))
        return replace(
            x,
            channel=channel.unflatten(3, (ports, antennas)),
            error=error.mean(3),
            profile=(profile / profile.mean(1, keepdim=True)).view(-1, ports, antennas),
        )


def _blocks(y: NDArray[Any], pilots: NDArray[np.bool_]) -> tuple[Blocks, ...]:
    """Those of one sample `y[T, N, M, K]` with the `pilots[T, K]`, unless it is one block."""
    y, pilots = y[pilots.any(1)], pilots[pilots.any(1)]
    ports, antennas = y.shape[1:3]
    rows = np.moveaxis(y * pilots[:, None, None], 0, 2).reshape(ports * antennas, -1)
    present, observed = rows != 0, rows[:, pilots.ravel()]
    # In coarsely quantised data, one part of a number is zero more often than both are.
    if ((observed.real == 0) != (observed.imag == 0)).sum() > (observed == 0).sum() / 4:
        present = present.any(1, keepdims=True) & pilots.ravel()
    live, counts = present.any(1), present.sum(1)
    present[live & (counts < _STRAY * counts.max())] = pilots.ravel()
    # Smooth rows that are equal may be a wave from straight ahead, so most rows must differ.
    noisy = len(np.unique(rows[live].sum(1))) > 1 or len(rows) == 2
    sources = originals(rows) if noisy else list(range(len(rows)))

    by_port: dict[tuple[int, bytes], list[int]] = defaultdict(list)
    for row in np.flatnonzero(live & (np.array(sources) == np.arange(len(rows)))).tolist():
        by_port[row // antennas, present[row].tobytes()].append(row % antennas)
    alike: dict[tuple[tuple[int, ...], bytes], list[int]] = defaultdict(list)
    for (port, mask), own in by_port.items():
        alike[tuple(own), mask].append(port)
    blocks = [Block(tuple(own), *rest) for rest, own in alike.items()]
    blocks.sort(key=lambda x: -len(x.ports) * len(x.antennas) * sum(x.pilots))
    order = [n * antennas + m for block in blocks for n in block.ports for m in block.antennas]
    if not 0 < len(blocks) <= _MOST_BLOCKS or (len(blocks) == 1 and len(order) == len(rows)):
        return ()
    places = {row: place for place, row in enumerate(order)}
    return (Blocks(tuple(blocks), tuple(places.get(row, -1) for row in sources)),)


def blocks_of(
    y: Tensor, preview: NDArray[Any], pilots: NDArray[np.bool_], given: GivenNoise
) -> list[tuple[Blocks, ...]]:
    """Each sample's `Blocks`, if `y[B, T, N, M, K]` has any. A few of its columns show that."""
    result: list[tuple[Blocks, ...]] = [()] * len(y)
    if given.combiner is not None or y.shape[2:4].numel() == 1:
        return result
    gaps = ((preview == 0).any((2, 3)) & pilots).any((1, 2))
    last = pilots.any(1).argmax(1).max() + _MOST_BLOCKS  # some way past each sample's first pilot
    sums = np.sort(y[..., :last].sum((1, 4)).flatten(1).cpu().numpy(), 1)
    for b in np.flatnonzero(gaps | (sums[:, 1:] == sums[:, :-1]).any(1) | (sums == 0).any(1)):
        result[b] = _blocks(y[b].cpu().numpy(), pilots[b])
    return result

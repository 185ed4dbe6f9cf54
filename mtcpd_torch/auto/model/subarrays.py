"""Many beams on a large array, formed in two steps.

Over a few neighbouring antennas, any wave is nearly a plane one, and many beams look alike. So each
subarray first forms a few local beams. A beam of the whole array then sums one of those from each
subarray, with the phase and the squint's delay of that subarray's centre. All of it is on the host.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from mtcpd_torch.auto.model.aperture import CURVATURE, DIRECTION, Aperture, path_differences

_STEP = 0.6
"""Between the local beams, in radians at one standard deviation of the subarray."""

_LOSS, _LOSS_IF_COMBINED = 0.08, 0.01
"""The share of a wave's energy that the two steps may lose."""

_TRIED = 256
"""That loss is measured on so many beams."""


class Subarrays(NamedTuple):
    """G subarrays of n antennas with L local beams each, and the B beams that they make."""

    members: NDArray[np.int64]  # [G, n]: the last one may be padded with repeats
    weights: NDArray[Any]  # [G, L, n]: of the local beams, and zero on the padding
    choices: NDArray[np.int64]  # [B, G]: which of those a beam takes,
    phasors: NDArray[Any]  # [B, G]: with which factor,
    lags: NDArray[np.int64]  # [B, G]: and how many taps later

    def by_antenna(self, beams: slice) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """The weight and the lag `[beams, M]` of each antenna."""
        places = np.unique(self.members, return_index=True)[1]
        subarray, member = np.divmod(places, self.members.shape[1])
        local = self.weights[subarray, self.choices[beams][:, subarray], member]
        return self.phasors[beams][:, subarray] * local, self.lags[beams][:, subarray]


def _neighbours(positions: NDArray[Any], some: NDArray[np.int64], size: int) -> NDArray[np.int64]:
    """`some` antennas, ordered so that each `size` of them lie close together."""
    if len(some) <= size:
        return some
    some = some[positions[some, positions[some].var(0).argmax()].argsort(kind="stable")]
    halves = np.split(some, [math.ceil(len(some) / size) // 2 * size])
    return np.concatenate([_neighbours(positions, half, size) for half in halves])


def _lengths(places: NDArray[Any], points: NDArray[Any]) -> list[NDArray[Any]]:
    """l and rho `[B, n]` of `path_differences`."""
    given = (2 * places[:, DIRECTION], places[:, CURVATURE, None], points)
    return [x.numpy() for x in path_differences(*map(torch.from_numpy, given))[:2]]


def _of_size(aperture: Aperture, places: NDArray[Any], taps: float, size: int) -> Subarrays:
    count = len(aperture.positions)
    order = _neighbours(aperture.positions, np.arange(count), size)
    members = np.pad(order, (0, -count % size), "edge").reshape(-1, size)
    centres = aperture.positions[members].mean(1)
    lengths, rho = _lengths(places, centres)
    local, choices = [], np.empty(lengths.shape, np.int64)
    for g, centre in enumerate(centres):
        # The subarray's positions are `shapes * spreads` along its principal `axes`.
        shapes, spreads, axes = np.linalg.svd(aperture.positions[members[g]] - centre, False)
        seen = (2 * places[:, DIRECTION] - places[:, CURVATURE, None] * centre) / rho[:, g, None]
        steps = (seen @ axes.T * (math.pi * spreads / size**0.5 / _STEP)).round()
        keys = steps @ 2.0 ** (16 * np.arange(steps.shape[1]))
        _, first, choices[:, g] = np.unique(keys, True, True)
        local.append(np.exp(-1j * _STEP * size**0.5 * steps[first] @ shapes.T))
    most = max(map(len, local))
    weights = np.stack([np.pad(own, [(0, most - len(own)), (0, 0)]) for own in local])
    weights[-1, :, size - -count % size :] = 0
    phasors = np.exp(1j * math.pi * lengths) / count**0.5
    return Subarrays(members, weights, choices, phasors, (lengths * taps).round().astype(np.int64))


def subarrays(aperture: Aperture, places: NDArray[Any], subcarriers: int, cells: int) -> Subarrays:
    """The cheapest ones that lose little on the beams at `places[B, 6]`. A cell has two taps."""
    taps = aperture.squint * cells
    some = slice(None, None, math.ceil(len(places) / _TRIED))
    lengths = _lengths(places[some], aperture.positions)[0]

    def kept(x: Subarrays, beams: slice) -> float:
        weights, lags = x.by_antenna(beams)
        coherence = np.sinc((lengths * taps - lags) * subcarriers / (2 * cells))
        gains = (weights * np.exp(-1j * math.pi * lengths) * coherence).sum(1)
        return float(np.mean(abs(gains) ** 2))

    loss = _LOSS_IF_COMBINED if aperture.combined else _LOSS
    least = (1 - loss) * kept(_of_size(aperture, places[some], taps, 1), slice(None))
    count, best, lowest = len(aperture.positions), None, math.inf
    for size in 2 ** np.arange(max(count.bit_length() - 2, 0), -1, -1):
        if len(places) * count / size > lowest:
            break
        x = _of_size(aperture, places, taps, int(size))
        if (cost := x.weights.size + x.choices.size) < lowest and kept(x, some) >= least:
            best, lowest = x, cost
    assert best is not None
    return best

"""The beams on which the coarse search looks at an array of any shape."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.model.aperture import COORDINATES, CURVATURE, DIRECTION, GROUP, Aperture
from mtcpd_torch.auto.model.subarrays import subarrays
from mtcpd_torch.numerics.algebra import kron
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import send
from mtcpd_torch.numerics.small import cached, remembered

_STEP = 1.2
"""Between neighbouring beams, in radians at one standard deviation. A DFT has 1.8."""

_FINE_STEP = 0.7
"""The same behind a combiner."""

_COARSE_STEP = 1.6
"""The same between beams that are focused on the near field, and the most between any others."""

_BEAMS_PER_ANTENNA = 24
"""An aperture that would have more beams, such as a wide circle, gets a coarser step. That saves up
to a third of its time, and loses about 0.15 dB."""

_LIKELY = 1.1
"""A calibration centres its shifted directions on zero. A beam further from zero than this is
probably an alias."""

_UNLIKELY = 0.85
"""The weights of such a beam are multiplied by this."""

MOST_WEIGHTS = 2**24
"""The limit on the size of a codebook."""

_PIECE = 512
"""Responses are computed for so many beams at a time, which bounds their float64 temporaries."""


def _lattice(steps: NDArray[np.float64], radius: float) -> NDArray[np.float64]:
    """The points `[n, axes]` with these steps whose cells reach into a ball."""
    points = np.zeros((1, 0))
    for step in steps:
        count = math.ceil(radius / step - 0.5)
        line = step * np.arange(-count, count + 1)
        points = np.column_stack([points.repeat(len(line), 0), np.tile(line, len(points))])
    return points[np.linalg.norm((abs(points) - steps / 2).clip(0), axis=1) <= radius]


def _steps(aperture: Aperture, step: float) -> NDArray[np.float64]:
    """The change of direction along each resolved axis, from one beam to the next."""
    return np.minimum(step / (math.pi * aperture.variances[: aperture.resolved] ** 0.5), 0.75)


def _directions(aperture: Aperture, step: float) -> NDArray[np.float64]:
    """`[n, 3]`. A sphere is covered from six sides, each where it is flattest in steps."""
    steps = _steps(aperture, step)
    if aperture.reach == math.inf:
        lines = [np.fft.fftfreq(math.ceil(2 / x), 0.5) for x in steps] + [[0.0]] * (3 - len(steps))
        return np.stack(np.meshgrid(*lines), -1).reshape(-1, 3)
    if not aperture.on_sphere:
        return np.pad(_lattice(steps, aperture.reach), [(0, 0), (0, 3 - len(steps))])
    sides = []
    for axis in range(3):
        disc = _lattice(np.delete(steps, axis), 1)
        disc = disc[np.linalg.norm(disc, axis=1) < 1]
        for sign in (1, -1):
            points = np.insert(disc, axis, sign * np.sqrt(1 - np.sum(disc**2, 1)), 1)
            slopes = abs(points) * steps
            sides.append(points[slopes[:, axis] >= 0.8 * slopes.max(1)])
    return np.concatenate(sides)


def _direction_count(aperture: Aperture, step: float) -> float:
    """About the number of `_directions`, found without making them."""
    radius = 1 if aperture.reach == math.inf else aperture.reach
    across = 2 * radius / _steps(aperture, step) + 1
    return float(np.prod(across[: aperture.turns])) * (1 + 2 * aperture.on_sphere)


def _far_step(aperture: Aperture) -> float:
    if aperture.combined:
        return _FINE_STEP
    excess = _direction_count(aperture, _STEP) / (_BEAMS_PER_ANTENNA * len(aperture.positions))
    return min(_STEP * math.sqrt(max(excess, 1)), _COARSE_STEP)


def beam_count(aperture: Aperture) -> float:
    """About the number of beams towards the far field."""
    return _direction_count(aperture, _far_step(aperture)) * aperture.groups


def _places(directions: NDArray[np.float64], groups: int) -> Tensor:
    places = np.zeros((groups, len(directions), COORDINATES))
    places[..., DIRECTION], places[..., GROUP] = directions / 2, np.arange(groups)[:, None]
    return torch.from_numpy(places).flatten(0, 1)


class Codebook:
    """Beams, as `Beams` are for a panel.

    With squint, a beam reads each antenna up to S taps earlier or later. A tap is half of a cell.

    Attributes:
        places: float64 `[n, 6]`, with no delay.
        angles: `[2, n]`, their first two coordinates in radians.
        subarrays: how they are formed, within one of the aperture's groups.
        reach: S.
        responses: `[n, M]`, their unit responses at the carrier.
        basis: `[2 S + 1, K]`, the factors that move the data by each number of taps.
    """

    def __init__(
        self, aperture: Aperture, places: Tensor, subcarriers: int, cells: int, dtype: torch.dtype
    ) -> None:
        self._aperture, self._given = aperture, (subcarriers, cells, dtype)
        self.places, device, on_host = places, places.device, places.cpu().numpy()
        self.angles = (2 * math.pi * self.places[:, :2].T).to(dtype.to_real())
        self.subarrays = subarrays(aperture, on_host, subcarriers, cells)
        self.reach = int(abs(self.subarrays.lags).max())
        taps = np.arange(-self.reach, self.reach + 1)
        k = np.arange(subcarriers) - subcarriers // 2
        self.basis = send(np.exp(1j * math.pi / cells * np.outer(taps, k)), device).to(dtype)
        self.responses = torch.cat([weights.conj() for weights, _ in self._pieces()])
        if 1 < aperture.reach < math.inf:
            lengths = 2 * np.linalg.norm(on_host[:, DIRECTION], axis=1)
            self.subarrays.phasors[lengths > _LIKELY] *= _UNLIKELY

    def _pieces(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The weights and the lags `[n, M]` of the antennas, for some beams at a time."""
        dtype, device, groups = self._given[2], self.places.device, self._aperture.groups
        for first in range(0, len(self.places), _PIECE):
            some = slice(first, first + _PIECE)
            weights, lags = (send(x, device) for x in self.subarrays.by_antenna(some))
            own = self.places[some, GROUP, None] == torch.arange(groups, device=device)
            yield kron(own, weights.to(dtype)), lags.repeat(1, groups)

    @cached
    def _probes(self) -> Tensor:
        """The weights `[n, (2 S + 1) M]` of the data under each of the `basis`."""
        taps = torch.arange(-self.reach, self.reach + 1, device=self.places.device)[:, None]
        each = [weights[:, None] * (lags[:, None] == taps) for weights, lags in self._pieces()]
        return torch.cat(each).flatten(1)

    def form(self, x: Tensor) -> Tensor:
        """The beams' inner products `[..., n, D]` with `x[..., :, D]` in the `widest` basis."""
        size = self._probes.shape[1]
        x = x.narrow(-2, (x.shape[-2] - size) // 2, size)
        return matmul(x.mT, self._probes.T).mT

    @cached
    def widest(self) -> Codebook:
        """These beams or the `focused` ones, whichever reach further."""
        return self.focused if self.focused and self.focused.reach > self.reach else self

    @cached
    def focused(self) -> Codebook | None:
        """Beams on points in the near field, if any differs enough from a plane wave."""
        aperture = self._aperture
        if not aperture.bend:
            return None
        far = _places(_directions(aperture, _COARSE_STEP), aperture.groups)
        positions = torch.from_numpy(aperture.positions)
        fronts = (aperture.wavefronts(some, positions) for some in far[None].split(_PIECE, 1))
        bends = torch.cat([front.lower[0, :, -1, -1] for front in fronts])
        rings = (bends * aperture.most_curvature / _COARSE_STEP).floor().long()
        places = far.repeat_interleave(rings, 0)
        first = (rings.cumsum(0) - rings).repeat_interleave(rings)
        numbers = torch.arange(1, len(places) + 1, device="cpu") - first
        places[:, CURVATURE] = numbers * _COARSE_STEP / bends.repeat_interleave(rings)
        most = MOST_WEIGHTS // (len(self.basis) * self.responses.shape[1])
        farthest = places[places[:, CURVATURE].argsort(stable=True)[:most]].to(self.places.device)
        return Codebook(aperture, farthest, *self._given) if len(places) else None


@remembered(4)
def codebook_of(
    aperture: Aperture, subcarriers: int, cells: int, dtype: torch.dtype, device: torch.device
) -> Codebook:
    """The beams towards the far field."""
    places = _places(_directions(aperture, _far_step(aperture)), aperture.groups)
    return Codebook(aperture, places.to(device), subcarriers, cells, dtype)

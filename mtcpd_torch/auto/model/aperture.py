"""The response of antennas at any positions to a plane or spherical wave.

Lengths are in half wavelengths, along the principal axes of the positions and from their centroid.
A wave from the unit direction d, with the curvature c = 1 / distance, travels further to the
antenna at p than to the centroid by

    l = |d / c - p| - 1 / c = (c |p|^2 - 2 d.p) / (1 + rho),     rho^2 = 1 - 2 c d.p + c^2 |p|^2,

and its phase there is `-pi l f / carrier`. A term's place is (d_0 / 2, d_1 / 2, delay, d_2 / 2, c,
group). The first three are as on a panel with a spacing of half a wavelength.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.kernels.pursuit import FLAT, SPHERE_STEPS
from mtcpd_torch.numerics.algebra import constant, kron, phasors
from mtcpd_torch.numerics.linear import solve_lower

DIRECTION, CURVATURE, GROUP, COORDINATES = [0, 1, 3], 4, 5, 6
"""The indices into a place, and its length. The kernels' order is `aperture_tables.ROWS`."""

_NO_EXTENT = 0.002
"""An axis is ignored if the phase along it varies by less, in radians at one standard deviation."""

_THIN = 0.45
"""An axis with less is thin, like the depth of a surveyed panel. No beams are formed along it. The
direction's coordinate on it starts at zero and is fitted freely, so that a path can reach either
side of the panel."""

_SHOWS_DISTANCE = 0.3
"""A distance is fitted if a source one diameter away bends the phase by this many radians."""

_LEAST_TURN, _LEAST_BEND = 0.3, 0.05
"""Where a coordinate hardly changes the response, as at endfire, it counts as changing it this
much: in radians per unit of direction, and as a share of the curvature's usual effect."""


def path_differences(directions: Tensor, curvature: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    """l, rho and d.p `[..., M]`, for `directions[..., 3]`, `curvature[..., 1]`, `points[M, 3]`."""
    along, squares = directions @ points.T, points.square().sum(1)
    twice = curvature * squares - 2 * along
    rho = (1 + curvature * twice).clamp_min_(1e-6).sqrt_()
    return twice / (1 + rho), rho, along


class Wavefronts(NamedTuple):
    """Some waves on the elements, and their J derivatives.

    Those are orthonormal, and in radians at one standard deviation. The curvature's is the last.
    """

    lengths: Tensor  # [B, R, elements]: l
    slopes: Tensor  # [B, R, J, elements]: the derivatives of the phase
    tangents: Tensor  # [B, R, n, 3]: the ways in which the direction can change
    lower: Tensor  # [B, R, J, J]: a change x of those and the curvature is a step of lower^T x


class Aperture:
    """The geometry of an array, on the host.

    Attributes:
        axes: `[3, 3]`, the principal axes as rows. One without an extent points to the front.
        positions: `[elements, 3]` along those.
        origin: `[3]`, the caller's, in the same coordinates.
        rank: the number of axes with an extent.
        resolved: the number of those that are not thin.
        front: `[3]`, the unit direction across the resolved axes that paths are taken to come from.
        squint: the subcarrier spacing over the carrier frequency, or 0.
        reach: the longest direction vector. Beyond 1, it has no fixed length. It is infinite for
            a uniform panel, whose directions repeat with a period of 2.
        groups: the copies of the elements that follow each other in the data. A term is in one.
        combined: whether it is behind a combiner.
        on_sphere: whether the directions are kept at unit length.
        turns: the number of ways in which a direction can change.
        bend: the usual phase per unit of curvature, or 0 if all waves are plane.
        transit: the time that a wave takes to cross it, in units of 1 / (2 subcarrier spacing).
        derivatives: the numbers of its J modes, which count from 3 on.
    """

    coordinates = COORDINATES

    def __init__(
        self,
        positions: NDArray[np.float64],
        unit: float,
        squint: float = 0.0,
        near_field: bool = False,
        reach: float = 1.0,
        groups: int = 1,
        combined: bool = False,
    ) -> None:
        """`positions[elements, 3]` are in metres, and `unit` is half a wavelength."""
        positions, self.unit = positions / unit, unit
        self.combined = combined
        centre = positions.mean(0)
        variances, vectors = np.linalg.eigh(np.cov(positions - centre, rowvar=False, ddof=0))
        if reach == math.inf:  # the axes of a square panel are ambiguous, and its own are wanted
            variances, vectors = positions.var(0), np.eye(3)
        order = np.argsort(-variances, kind="stable")
        variances, vectors = variances[order].clip(0), vectors.T[order]
        phases = math.pi * variances**0.5
        self.rank = int(np.sum(phases > _NO_EXTENT))
        self.resolved = max(int(np.sum(phases > _THIN / reach)), 1)
        self.resolved = min(self.resolved, self.rank)
        self.axes = _facing_front(vectors[: self.rank])
        self.front = self.axes @ _facing_front(vectors[: self.resolved])[min(self.resolved, 2)]
        extends = np.arange(3) < self.rank
        self.positions = (positions - centre) @ self.axes.T * extends
        self.origin = -self.axes @ centre
        self.variances = variances * extends
        self.squint = squint
        self.reach = reach
        self.groups = groups
        self.on_sphere = self.resolved == 3 and reach == 1
        self.turns = self.rank - self.on_sphere
        self.diameter = 2 * float(np.linalg.norm(self.positions, axis=1).max())

        bend = math.pi / 2 * float(np.std(self.positions[:, 0] ** 2))
        curved = bend > _SHOWS_DISTANCE * self.diameter and len(positions) > self.turns + 3
        self.bend = bend if near_field and curved else 0.0
        self.transit, self.derivatives = squint * self.diameter, [*range(3, 3 + self.modes)]

    @property
    def spreads(self) -> tuple[float, ...]:
        """As `Panel.spreads`."""
        return tuple(float(self.variances[axis]) * (axis < self.resolved) for axis in range(2))

    @property
    def radians(self) -> tuple[float, ...]:
        """The phase at one standard deviation per unit of each coordinate of a place.

        It measures how far two directions are apart. Those of different groups are far apart.
        """
        scales = np.zeros(COORDINATES)
        scales[DIRECTION], scales[GROUP] = 2 * math.pi * self.variances**0.5, 1e3
        return tuple(scales.tolist())

    @property
    def searched(self) -> float:
        """How many times more directions there are to search than on a panel of these spreads."""
        if self.reach in (1, math.inf):
            return self.groups
        return self.groups * self.reach**self.rank * math.sqrt(12 * self.variances[2] + 1)

    @property
    def modes(self) -> int:
        """J."""
        return self.turns + bool(self.bend)

    @property
    def floors(self) -> tuple[float, ...]:
        """The least change of the phase along each of the J modes."""
        return (_LEAST_TURN,) * self.turns + (_LEAST_BEND * self.bend,) * bool(self.bend)

    @property
    def most_curvature(self) -> float:
        """That of a source just outside the array."""
        return 1.5 / self.diameter

    def wavefronts(self, places: Tensor, positions: Tensor) -> Wavefronts:
        """Those at the float64 `places[B, R, 6]`, with the `positions` on their device."""
        directions = 2 * places[..., DIRECTION]
        curvature = places[..., CURVATURE, None]
        lengths, rho, along = path_differences(directions, curvature, positions)
        tangents = self._tangents(directions)
        slopes = tangents @ positions.T
        if self.bend:
            # dl/dd = -p / rho, and dl/dc = (|p|^2 - (d.p)^2) / (rho (rho + 1 - c d.p)).
            bends = (along.square() - positions.square().sum(1)) / (rho + 1 - curvature * along)
            slopes = torch.cat([slopes, bends[:, :, None]], 2) / rho[:, :, None]
        slopes = math.pi * (slopes - slopes.mean(3, keepdim=True))
        floor = torch.diag(constant(self.floors, places.dtype, places.device).square())
        lower = torch.linalg.cholesky_ex(slopes @ slopes.mT / len(positions) + floor)[0]
        return Wavefronts(lengths, solve_lower(lower, slopes), tangents, lower)

    def _tangents(self, directions: Tensor) -> Tensor:
        axes = torch.eye(3, dtype=directions.dtype, device=directions.device)
        if not self.on_sphere:
            return axes[: self.turns].expand(*directions.shape[:-1], -1, -1)
        polar = directions[..., 2:].abs() > 0.99
        first = torch.linalg.cross(directions, torch.where(polar, axes[0], axes[2]))
        first = torch.nn.functional.normalize(first, dim=-1)
        return torch.stack([first, torch.linalg.cross(directions, first)], -2)

    def _onto_sphere(self, directions: Tensor) -> Tensor:
        """The unit vectors whose responses are closest to those of the longer `directions[..., 3]`.

        Coordinate i is divided by `1 + x / variances[i]`, and Newton's method finds x. So the axes
        with little extent give way, and a nearly straight array keeps its angle to the source.
        """
        variances = constant(tuple(self.variances), directions.dtype, directions.device)
        x = torch.zeros_like(directions[..., :1])
        for _ in range(SPHERE_STEPS):
            squares = (directions * variances / (variances + x)).square()
            total = squares.sum(-1, keepdim=True)
            slope = (squares / (variances + x)).sum(-1, keepdim=True)
            x = x + (total * (total.sqrt() - 1) / slope.clamp_min(1e-30)).clamp_min(0)
        return torch.nn.functional.normalize(directions * variances / (variances + x), dim=-1)

    def moved(self, places: Tensor, fronts: Wavefronts, steps: Tensor) -> Tensor:
        """`places[B, R, 6]` after the `steps[B, R, J]` along the derivatives of their `fronts`."""
        change = torch.linalg.solve_triangular(fronts.lower.mT, steps[..., None], upper=True)
        turn = (change[:, :, : self.turns] * fronts.tangents).sum(2)
        directions = 2 * places[..., DIRECTION] + turn
        if self.on_sphere:
            directions = self._onto_sphere(directions)
        places = places.clone()
        places[..., DIRECTION] = directions / 2
        if self.bend:
            curvature = places[..., CURVATURE] + change[:, :, -1, 0]
            curvature = curvature.clamp_max(self.most_curvature)
            places[..., CURVATURE] = curvature * (curvature * fronts.lower[..., -1, -1] > FLAT)
        return places

    def from_origin(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The waves at `places[..., 6]` in the caller's coordinates.

        Returns their unit directions `[..., 3]`, their distances in metres, and l at the origin.
        A line or a plane takes the direction to lie in front of it, unless its thin axes show
        another.
        """
        origin, axes, front = (places.new_tensor(x) for x in (self.origin, self.axes, self.front))
        directions = 2 * places[..., DIRECTION]
        curvature = places[..., CURVATURE, None]
        if self.resolved < 3:
            known, thin = directions.tensor_split([self.resolved], -1)
            rest = (1 - known.square().sum(-1, keepdim=True)).clamp_min(0).sqrt()
            size = thin.norm(dim=-1, keepdim=True)
            side = torch.where(size > rest / 2, thin / size, front[self.resolved :])
            directions = torch.cat([known, rest * side], -1)
        further = path_differences(directions, curvature, origin[None])[0][..., 0]
        seen = torch.nn.functional.normalize(directions - curvature * origin, dim=-1)
        return seen @ axes, (1 / curvature[..., 0].abs() + further) * self.unit, further

    def responses(
        self, places: Tensor, lengths: Tensor, ratios: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """The unit vectors `[B, R, Q, M]` at the frequencies `ratios[Q]` times the carrier."""
        waves = phasors(lengths[:, :, None] * (-math.pi * ratios[:, None]), dtype)
        waves = waves.mul_(len(self.positions) ** -0.5)
        if self.groups == 1:
            return waves
        groups = torch.arange(self.groups, device=places.device)
        return kron((places[..., GROUP, None, None] == groups).to(dtype), waves)


def _facing_front(axes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Complete the orthonormal `axes[n, 3]`, with what is left of +x, of +z, and then of +y."""
    for candidate in np.eye(3)[[0, 2, 1]]:
        rest = candidate - axes.T @ (axes @ candidate)
        if len(axes) < 3 and np.linalg.norm(rest) > 0.1:
            axes = np.vstack([axes, rest / np.linalg.norm(rest)])
    return axes

"""The response of a uniform panel: to a plane wave, and as DFT grids of beams."""

from __future__ import annotations

import math
from functools import reduce

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import kron, phasors, steering
from mtcpd_torch.numerics.delays import centred
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import send
from mtcpd_torch.numerics.small import cached, remembered

_DENSE = {"cpu": 32, "cuda": 128}
"""Up to this many antennas, one product forms the beams sooner than one per axis."""


class Panel:
    """X by Y antennas. Phases count from its middle, so inner products of responses are real.

    Attributes:
        spreads: the variance of the positions along X and Y, which sets the resolution.
        ramps: `[kinds, M]`, the factors that turn `phasors` into the unit response, and into its
            derivative along each axis with an extent, per radian at one standard deviation.
        derivatives: those axes.
    """

    coordinates, searched, transit, bend, turns = 3, 1.0, 0.0, 0.0, 0  # as for an `Aperture`

    def __init__(self, sizes: tuple[int, int], dtype: torch.dtype, device: torch.device) -> None:
        self.sizes, self._dtype = sizes, dtype
        self.spreads = tuple((size * size - 1) / 12 for size in sizes)
        self.derivatives = [axis for axis, size in enumerate(sizes) if size > 1]
        x, y = (send(centred(size), device) for size in sizes)
        positions = torch.stack([kron(x, torch.ones_like(y)), kron(torch.ones_like(x), y)])
        self._rates = 2 * math.pi * positions
        slopes = [1j * p / s**0.5 for p, s in zip(positions, self.spreads, strict=True) if s]
        ramps = torch.stack([torch.ones_like(positions[0]) + 0j, *slopes])
        self.ramps = (ramps * math.prod(sizes) ** -0.5).to(dtype)
        self._grids: dict[tuple[int, ...], Beams] = {}

    def phasors(self, directions: Tensor) -> Tensor:
        """`exp(2j pi (u x + v y))` `[..., M]`, for the float64 `directions[..., 2]` (u, v)."""
        return phasors(directions @ self._rates, self._dtype)

    @cached
    def neighbours(self) -> Tensor:
        """The index `[5 X Y]` of each beam of a DFT grid, and then of the four beside it."""
        index = torch.arange(math.prod(self.sizes), device=self.ramps.device).view(self.sizes)
        steps = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
        return torch.cat([index.roll(step, (0, 1)).flatten() for step in steps])

    def beams(self, shift: tuple[int, ...] = (0, 0)) -> Beams:
        """The DFT grid that is moved by `shift` half bins along X and Y."""
        if shift not in self._grids:
            self._grids[shift] = Beams(self, shift)
        return self._grids[shift]


class Beams:
    """A DFT grid of X * Y beams.

    Attributes:
        places: float64 `[X * Y, 3]`, their frequencies along X and Y, and no delay.
        angles: `[2, X * Y]`, those frequencies in radians and in the working precision.
        axes: the unit responses `[X, X]` and `[Y, Y]` along each axis.
    """

    def __init__(self, panel: Panel, shift: tuple[int, ...]) -> None:
        sizes, dtype, device = panel.sizes, panel.ramps.dtype, panel.ramps.device
        indices = [torch.arange(size, device=device).double() for size in sizes]
        x, y = ((i + (len(i) > 1) * s / 2) / len(i) for i, s in zip(indices, shift, strict=True))
        self.places = torch.cartesian_prod(x, y, x.new_zeros(1))
        self.angles = (2 * math.pi * self.places[:, :2].T).to(dtype.to_real())
        self.axes = [steering(x, indices[0], dtype), steering(y, indices[1], dtype)]
        whole = math.prod(sizes) <= _DENSE.get(device.type, 0) or 1 in sizes
        self._probes = [z.conj_physical() for z in ([self.responses] if whole else self.axes)]

    @cached
    def responses(self) -> Tensor:
        """`[X * Y, M]`, the beams' unit array responses."""
        return reduce(torch.kron, self.axes)

    def form(self, x: Tensor) -> Tensor:
        """The beams' inner products with `x[..., M, n]`, in the same shape."""
        shape, faster = x.shape, x.shape[-2] * x.shape[-1]
        for probes in self._probes if shape[-2] > 1 else ():
            faster //= len(probes)
            x = x.reshape(-1, len(probes), faster)
            x = matmul(probes.expand(len(x), -1, -1), x)
        return x.view(shape)


panel_of = remembered(16)(Panel)

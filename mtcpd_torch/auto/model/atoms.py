"""Terms as vectors, and the three products that fit them to data."""

from __future__ import annotations

from types import ModuleType
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.model import tables, waves
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.kernels.pursuit import DELAY, Array, Weights
from mtcpd_torch.numerics.algebra import constant, planes, power
from mtcpd_torch.numerics.batching import is_tracked
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.small import cached


def _real_gram(vectors: Tensor) -> Tensor:
    """The inner products `[B, n, n]` of `vectors[B, n, size]`, which are known to be real."""
    flat = planes(vectors)
    return matmul(flat, flat.mT)


class Atoms:
    """The plane waves `a(u, v) (x) t(delay)` at `places[B, R, 3]`, in J kinds.

    The first kind is the wave itself. With `derivatives`, one more follows for each of
    `Grid.modes`. Atom j R + r is kind j of term r.
    The atoms of a term that is not `present[B, R]` are zero. By default, all are present.
    A compiled `core` gives the costly products, and needs the present terms first.
    """

    weight_tables = staticmethod(tables.weight_tables)
    table_rows: ClassVar = [0, 1, 2]
    """The row of the core's table of terms for each coordinate of a place."""

    lattice: tuple[Tensor, Tensor] | None = None
    """For taps on one antenna: the index `[B, R]` of each, and the delay `[b, L]` of each index."""

    def __init__(
        self,
        places: Tensor,
        present: Tensor | None,
        observation: Observation,
        derivatives: bool,
        core: ModuleType | None = None,
    ) -> None:
        self.places, self._observation, self._core = places, observation, core
        self._masked = present is not None
        everywhere = constant(True, torch.bool, places.device).expand(places.shape[:2])
        self.present = everywhere if present is None else present
        grid = self._grid = observation.grid
        self.modes = grid.modes if derivatives else []
        self.kinds, self.rank = 1 + len(self.modes), places.shape[1]
        self._plain = self.kinds - (2 in self.modes)  # the kinds on the first R tones

    @cached
    def _terms(self) -> tuple[Weights, Array, Array]:
        """For the core: the weights, and each sample's table of terms and their number."""
        table = np.zeros((len(self.places), max(self.table_rows) + 1, self.rank))
        table[:, self.table_rows] = self.places.numpy().swapaxes(1, 2)
        table[:, DELAY] *= tables.in_taps(self._grid)[DELAY]
        return self.weight_tables(self._observation), table, self.present.numpy().sum(1)

    @cached
    def _phasors(self) -> Tensor:
        phasors = self._grid.panel.phasors(self.places[..., :2])
        return phasors.mul_(self.present[..., None]) if self._masked else phasors

    @cached
    def arrays(self) -> Tensor:
        """The unit vectors `[B, J R, M]` over the array."""
        ramps = waves.array_ramps(self._grid, self.kinds)
        return (self._phasors[:, None] * ramps[:, None]).flatten(1, 2)

    @cached
    def tones(self) -> Tensor:
        """The unit vectors `[B, S R, K]` along the band; S is 2 with their derivatives."""
        return waves.tones(self.places[..., 2], self._grid, 2 in self.modes)

    @cached
    def probes(self) -> Tensor:
        """The tones `[B, S R, P]` on the pilots."""
        return self._grid.pick(self.tones)

    def carriers(self, everywhere: bool = False) -> Tensor:
        """The tones that `spatial` gives the weights of, on the pilots or `everywhere`."""
        return self.tones if everywhere else self.probes

    def moved(self, steps: Tensor) -> Tensor:
        """The places after `steps[B, R, modes]`, in radians at one standard deviation."""
        sizes = waves.step_sizes(self._grid).expand(len(steps), -1, -1)
        return torch.baddbmm(self.places, steps.double(), sizes)

    def curvature(self) -> tuple[int, Tensor] | None:
        """If the waves may be spherical: the index of that mode, and how far `[B, R]` each is."""
        return None

    @property
    def array_powers(self) -> Tensor:
        """The energy `[J, M]` of each kind on each antenna."""
        return waves.array_powers(self._grid, self.kinds)

    def _array_gram(self) -> Tensor:
        return _real_gram(self.arrays)

    def _per_kind(self, x: Tensor, axis: int) -> Tensor:
        """Repeat an axis that runs over the tones so that it runs over the atoms."""
        if self._plain == 1:
            return x
        return torch.cat([x.narrow(axis, 0, self.rank)] * (self._plain - 1) + [x], axis)

    def gram(self) -> Tensor:
        """`(a_i^H precision a_j) (t_i^H weights t_j)`, summed over classes: `[B, G, n, n]`.

        On even pilots in white noise it is real.
        """
        return self._core.gram(*self._terms, self.kinds) if self._core else self._whole_gram()

    def _whole_gram(self) -> Tensor:
        return self._gram(self.arrays, self._observation.weights, real=True)

    def _gram(self, arrays: Tensor, weights: Tensor | None, real: bool) -> Tensor:
        """`gram` for these `arrays`, whose plain inner products may be known to be `real`."""
        precision, probes = self._observation.precision, self.probes

        def along_band(weights: Tensor | None) -> Tensor:
            if weights is not None:
                products = matmul(probes.conj()[:, None] * weights[:, :, None], probes.mT[:, None])
            elif self._observation.symmetric:
                products = _real_gram(probes)[:, None]
            else:
                products = matmul(probes, probes.mH).mT[:, None]
            return self._per_kind(self._per_kind(products, 2), 3)

        if precision is None or weights is None:
            band = along_band(None if weights is None else weights.sum(1))
            if real:
                return band.mul_(_real_gram(arrays)[:, None])
            return band * matmul(arrays.conj(), arrays.mT)[:, None]
        parts = [
            along_band(w) * matmul(matmul(arrays.conj(), p), arrays.mT)[:, None]
            for p, w in zip(precision.unbind(1), weights.unbind(1), strict=True)
        ]
        return sum(parts[1:], parts[0])

    def correlate(self, x: Tensor) -> Tensor:
        """Each atom's inner product `[B, T, J R, N]` with `x[B, T, N, M, P]`."""
        batch, snapshots, ports, antennas, _ = x.shape
        beams = matmul(x.flatten(1, 3), self.probes.mH)
        beams = beams.view(batch, snapshots * ports, antennas, -1, self.rank)
        beams = beams.mul_(self._phasors.mH[:, None, :, None]).flatten(2, 3).flatten(0, 1)
        ramps = waves.ramps_by_tone(self._grid, self.kinds)
        products = matmul(ramps.mH.expand(len(beams), -1, -1), beams)
        return products.view(batch, snapshots, ports, -1).mT

    def spatial(self, gains: Tensor) -> Tensor:
        """The weight `[B, T N M, S R]` of each tone in each row, for `gains[B, T, J R, N]`."""
        batch, snapshots, _, ports = gains.shape
        gains = gains.mT.reshape(-1, self.kinds, self.rank)
        ramps = waves.ramps_by_tone(self._grid, self.kinds)
        weights = matmul(ramps.expand(len(gains), -1, -1), gains)
        weights = weights.view(batch, snapshots * ports, self._grid.antennas, -1, self.rank)
        return (weights * self._phasors.mT[:, None, :, None]).flatten(3).flatten(1, 2)

    def synthesise(self, gains: Tensor, everywhere: bool = False) -> Tensor:
        """The sum `[B, T, N, M, P]` of the atoms with `gains[B, T, J R, N]`.

        If `everywhere`, it is given on all K subcarriers.
        """
        grid, shape = self._grid, (*gains.shape[:2], gains.shape[3], self._grid.antennas, -1)
        if self._core is None or is_tracked(gains):
            return matmul(self.spatial(gains), self.carriers(everywhere)).view(shape)
        given = (gains.transpose(1, 2).flatten(2), tables.band(grid))
        total = self._core.channel(*self._terms, *given, (grid.antennas, grid.subcarriers))
        return total.view(shape) if everywhere else grid.pick(total.view(shape))

    def _per_tone(self, x: Tensor) -> Tensor:
        """Sum the kinds of `x[B, J, R, ...]` that share their tones, into `[B, R or 2 R, ...]`."""
        if self._plain == 1:
            return x.flatten(1, 2)
        return torch.cat([x[:, : self._plain].sum(1), *x[:, self._plain :].unbind(1)], 1)

    def variance(self, root: Tensor) -> Tensor:
        """The energy `[B, K]` over the antennas of gains with the covariance `root^H root`.

        `root[B, J R, J R]` is lower triangular.
        """
        if self.lattice is not None:
            return self._variance_by_lag(matmul(root.mH, root), *self.lattice)
        if self._core is None:
            return self._variance(root)
        grid = self._grid
        return self._core.variance(*self._terms, root, tables.band(grid), grid.subcarriers)

    def _variance(self, root: Tensor) -> Tensor:
        weights = matmul(root.mH, root) * self._array_gram()
        shape = (self.kinds, self.rank)
        for _ in range(2):
            weights = self._per_tone(weights.unflatten(1, shape)).mT
        return (matmul(weights, self.tones.conj()) * self.tones).sum(1).real.clamp_min(0)

    def _variance_by_lag(self, covariance: Tensor, taps: Tensor, delays: Tensor) -> Tensor:
        """Two tones on a lattice beat at the delay between them, so each lag is summed first."""
        lags = taps[:, :, None] - taps[:, None]
        pairs = self.present[:, :, None] & self.present[:, None]
        entries = (covariance * ((lags.sign() + 1) * pairs)).flatten(1)
        sums = entries.new_zeros(len(taps), delays.shape[1])
        sums.scatter_add_(1, lags.abs().flatten(1), entries)
        tones = waves.tones(delays, self._grid)
        beats = matmul(sums, tones[0]) if len(tones) == 1 else matmul(sums[:, None], tones)[:, 0]
        return (beats.real * self._grid.count.rsqrt()[:, None]).clamp_min(0)

    def own_variance(self, variances: Tensor) -> Tensor:
        """As `variance`, `[B, A, K]`, for independent gains of `variances[B, A, J R]`."""
        each = (variances.unflatten(2, (self.kinds, -1)) * self.present[:, None, None]).sum(3)
        plain, moving = (x.sum(2, keepdim=True) for x in each.tensor_split([self._plain], 2))
        total = plain + moving * power(waves.band_ramps(self._grid)[:, 1])
        return total / self._grid.count[:, None, None]


def by_group(x: Tensor, groups: int) -> Tensor:
    """From `[B, T, n, N]` to `[B, G, n, T N / G]`: snapshots of one Gram matrix become ports."""
    return x if groups > 1 else x.transpose(1, 2).flatten(2)[:, None]


def by_snapshot(x: Tensor, snapshots: int) -> Tensor:
    """Undo `by_group`."""
    return x if x.shape[1] > 1 else x[:, 0].unflatten(2, (snapshots, -1)).transpose(1, 2)

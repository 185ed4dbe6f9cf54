"""`Atoms` on an array of any shape, whose response may change over the band."""

from __future__ import annotations

import torch
from torch import Tensor

from mtcpd_torch.auto.model import aperture_tables, waves
from mtcpd_torch.auto.model.aperture import CURVATURE, Wavefronts
from mtcpd_torch.auto.model.atoms import Atoms
from mtcpd_torch.auto.model.squint import aperture_of, band_of, positions_of
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.small import cached


class ApertureAtoms(Atoms):
    """Each wave is a sum over Q nodes, of a response times a tone times the node's basis function.

    So there are S Q R tones. A derivative over the array is the wave times a ramp of its own.
    """

    weight_tables = staticmethod(aperture_tables.weight_tables)
    table_rows = aperture_tables.ROWS

    @cached
    def _fronts(self) -> Wavefronts:
        return aperture_of(self._grid).wavefronts(self.places, positions_of(self._grid))

    @cached
    def _responses(self) -> Tensor:
        """`[B, Q, R, M]`."""
        grid = self._grid
        given = (self.places, self._fronts.lengths, band_of(grid).ratios, grid.dtype)
        responses = aperture_of(grid).responses(*given).transpose(1, 2)
        return responses * self.present[:, None, :, None]

    @cached
    def _ramps(self) -> Tensor:
        """`[B, kinds on the first tones, R, M]`: ones, and those of the derivatives."""
        slopes = self._fronts.slopes.transpose(1, 2)[:, : self._plain - 1].to(self._grid.dtype)
        slopes = slopes.repeat(1, 1, 1, aperture_of(self._grid).groups)
        return torch.cat([torch.ones_like(self._responses[:, :1]), 1j * slopes], 1)

    def _with_kinds(self, responses: Tensor) -> Tensor:
        """From `responses[B, R, M]` to the vectors `[B, J R, M]` of all atoms."""
        plain = (responses[:, None] * self._ramps).flatten(1, 2)
        return plain if self._plain == self.kinds else torch.cat([plain, responses], 1)

    @cached
    def arrays(self) -> Tensor:
        return self._with_kinds(self._responses[:, self._responses.shape[1] // 2])

    @property
    def array_powers(self) -> Tensor:
        return waves.array_powers(self._grid, 1).expand(self.kinds, -1)

    def variance(self, root: Tensor) -> Tensor:
        return self._variance(root)

    def _array_gram(self) -> Tensor:
        return matmul(self.arrays, self.arrays.mH)

    def carriers(self, everywhere: bool = False) -> Tensor:
        tones, basis = super().carriers(everywhere), band_of(self._grid).basis[None]
        if basis.shape[1] == 1:
            return tones
        basis = basis if everywhere else self._grid.pick(basis)
        return (tones.unflatten(1, (-1, 1, self.rank)) * basis[:, None, :, None]).flatten(1, 3)

    def _whole_gram(self) -> Tensor:
        """The sum over the finer nodes of `Atoms.gram`, each weighted by its basis function."""
        band, weights = band_of(self._grid), self._observation.weights
        responses = matmul(band.finer, self._responses.flatten(2)).unflatten(2, (self.rank, -1))
        if len(band.finer) == 1:
            return self._gram(self.arrays, weights, real=False)
        total = None
        for own, basis in zip(responses.unbind(1), band.finer_basis.unbind(1), strict=True):
            basis = basis[:, None, None] * (1 if weights is None else weights)
            part = self._gram(self._with_kinds(own), basis, False)
            total = part if total is None else total.add_(part)
        assert total is not None
        return total

    def correlate(self, x: Tensor) -> Tensor:
        batch, snapshots, ports, antennas, _ = x.shape
        beams = matmul(self.carriers().conj(), x.flatten(1, 3).mT)
        beams = beams.view(batch, -1, *self._responses.shape[1:3], snapshots * ports, antennas)
        beams = (beams * self._responses.conj()[:, None, :, :, None]).sum(2)  # [B, S, R, T N, M]
        plain = matmul(beams[:, 0], self._ramps.permute(0, 2, 3, 1).conj()).permute(0, 3, 1, 2)
        products = torch.cat([plain, beams[:, 1:].sum(4)], 1).flatten(1, 2)
        return products.unflatten(2, (snapshots, ports)).transpose(1, 2)

    def spatial(self, gains: Tensor) -> Tensor:
        gains = gains.transpose(1, 2).flatten(2).unflatten(1, (self.kinds, self.rank))
        plain = matmul(gains[:, : self._plain].permute(0, 2, 3, 1), self._ramps.transpose(1, 2))
        moving = gains[:, self._plain :, :, :, None].expand(-1, -1, -1, -1, plain.shape[3])
        weights = torch.cat([plain[:, None], moving], 1)  # [B, S, R, T N, M]
        weights = weights[:, :, None] * self._responses[:, None, :, :, None]
        return weights.flatten(4).flatten(1, 3).mT

    def moved(self, steps: Tensor) -> Tensor:
        aperture, steps = aperture_of(self._grid), steps.double()
        places = aperture.moved(self.places, self._fronts, steps[..., : aperture.modes])
        if 2 in self.modes:
            places[..., 2] += steps[..., -1] * self._grid.strides[:, 2:]
        return places

    def curvature(self) -> tuple[int, Tensor] | None:
        aperture = aperture_of(self._grid)
        if not aperture.bend:
            return None
        bends = self.places[..., CURVATURE] * self._fronts.lower[..., -1, -1]
        return aperture.turns, bends.to(self._grid.dtype.to_real())

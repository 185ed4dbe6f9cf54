"""Terms as vectors, and the three products that fit them to data."""

from __future__ import annotations

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, kron, planes, power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.observation.waves import waves


def _real_gram(vectors: Tensor) -> Tensor:
    """The inner products `[B, n, n]` of `vectors[B, n, size]`, which are known to be real."""
    flat = planes(vectors)
    return matmul(flat, flat.mT)


class Atoms:
    """The plane waves `a(u, v) (x) t(delay)` at `places[B, R, 3]`, in J kinds.

    The first kind is the wave itself. With `derivatives`, one more follows for each of
    `Waves.modes`. Atom j R + r is kind j of term r.
    The atoms of a term that is not `present[B, R]` are zero.
    """

    def __init__(
        self, places: Tensor, present: Tensor, observation: Observation, derivatives: bool
    ) -> None:
        self._observation, self.places = observation, places
        self.waves = waves(observation.grid, observation.y.dtype)
        self.modes = self.waves.modes if derivatives else []
        self.kinds, self.rank = 1 + len(self.modes), places.shape[1]
        self._plain = self.kinds - (2 in self.modes)  # the kinds on the first R tones
        array, tone = self.waves.phasors(places[:, None])
        array = array * present[:, None, :, None]
        self.arrays = array * self.waves.arrays[: self.kinds]  # [B, J, R, M]
        tones = self.waves.tones[: 1 + self.kinds - self._plain]
        self.tones = (tone * tones).flatten(1, 2)  # [B, R or 2 R, K]: the delay's kind has its own
        self._probes = observation.grid.pick(self.tones)

    def _per_kind(self, x: Tensor, axis: int) -> Tensor:
        """Repeat an axis that runs over the tones so that it runs over the atoms."""
        if self._plain == 1:
            return x
        return torch.cat([x.narrow(axis, 0, self.rank)] * (self._plain - 1) + [x], axis)

    def gram(self) -> Tensor:
        """`(a_i^H precision a_j) (t_i^H weights t_j)`, summed over classes: `[B, G, n, n]`.

        On even pilots in white noise it is real.
        """
        weights, precision = self._observation.weights, self._observation.precision
        arrays, probes = self.arrays.flatten(1, 2), self._probes

        def along_band(weights: Tensor | None) -> Tensor:
            if weights is not None:
                products = matmul(probes.conj()[:, None] * weights[:, :, None], probes.mT[:, None])
            elif self._observation.grid.regular:
                products = _real_gram(probes)[:, None]
            else:
                products = matmul(probes, probes.mH).mT[:, None]
            return self._per_kind(self._per_kind(products, 2), 3)

        if precision is None or weights is None:
            band = along_band(None if weights is None else weights.sum(1))
            return band.mul_(_real_gram(arrays)[:, None])
        parts = [
            along_band(w) * matmul(matmul(arrays.conj(), p), arrays.mT)[:, None]
            for p, w in zip(precision.unbind(1), weights.unbind(1), strict=True)
        ]
        return sum(parts[1:], parts[0])

    def correlate(self, x: Tensor) -> Tensor:
        """Each atom's inner product `[B, T, J R, N]` with `x[B, T, N, M, observed]`."""
        batch, snapshots, ports, antennas, _ = x.shape
        beams = matmul(self._probes.conj(), x.flatten(1, 3).mT)
        beams = self._per_kind(beams, 1).view(batch, -1, snapshots * ports, antennas)
        products = torch.linalg.vecdot(self.arrays.flatten(1, 2)[:, :, None], beams)
        return products.view(batch, -1, snapshots, ports).transpose(1, 2)

    def synthesise(self, gains: Tensor, everywhere: bool = False) -> Tensor:
        """The sum `[B, T, N, M, observed]` of the atoms with `gains[B, T, J R, N]`.

        If `everywhere`, it is given on all K subcarriers.
        """
        batch, snapshots, _, ports = gains.shape
        gains = gains.transpose(1, 2).reshape(batch, self.kinds, self.rank, snapshots * ports)
        spatial = self._per_tone(kron(gains, self.arrays))
        total = matmul(spatial.mT, self.tones if everywhere else self._probes)
        return total.view(batch, snapshots, ports, self.arrays.shape[-1], -1)

    def _per_tone(self, x: Tensor) -> Tensor:
        """Sum the kinds of `x[B, J, R, ...]` that share their tones, into `[B, R or 2 R, ...]`."""
        if self._plain == 1:
            return x.flatten(1, 2)
        return torch.cat([x[:, : self._plain].sum(1), *x[:, self._plain :].unbind(1)], 1)

    def variance(self, covariance: Tensor) -> Tensor:
        """The energy `[B, K]` over the antennas that gains of `covariance[B, J R, J R]` give."""
        weights, shape = covariance * _real_gram(self.arrays.flatten(1, 2)), (self.kinds, self.rank)
        for _ in range(2):
            weights = self._per_tone(weights.unflatten(1, shape)).mT
        return (matmul(weights, self.tones.conj()) * self.tones).sum(1).real.clamp_min(0)

    def own_variance(self, variances: Tensor) -> Tensor:
        """As `variance`, `[B, A, K]`, for independent gains of `variances[B, A, J R]`."""
        weights = variances.mT.unflatten(1, (self.kinds, -1)) * energy(self.arrays)[..., None]
        return matmul(self._per_tone(weights).mT, power(self.tones))


def by_group(x: Tensor, groups: int) -> Tensor:
    """From `[B, T, n, N]` to `[B, G, n, T N / G]`: snapshots of one Gram matrix become ports."""
    return x if groups > 1 else x.transpose(1, 2).flatten(2)[:, None]


def by_snapshot(x: Tensor, snapshots: int) -> Tensor:
    """Undo `by_group`."""
    return x if x.shape[1] > 1 else x[:, 0].unflatten(2, (snapshots, -1)).transpose(1, 2)

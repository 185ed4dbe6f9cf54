"""The joint Wiener estimate of the atoms' gains, over all snapshots.

With the Gram matrix G, the correlations b and the prior variances P, all in noise variances,

    covariance = (G + P^-1)^-1,    gains = covariance b.

Over time, an atom's gain has the covariance P K, with its own K. The two halves, all atoms of one
snapshot and all snapshots of one atom, then pass Gaussian messages (expectation propagation) until
they agree.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.linear import conjugate_gradients, inverse_root
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.observation.model import Observation
from mtcpd_torch.pursuit import constants as tuned
from mtcpd_torch.pursuit import doppler
from mtcpd_torch.pursuit.atoms import Atoms, by_group, by_snapshot

_TOLERANCE, _MOST_STEPS = 1e-3, 200
"""The joint solve stops at a residual of this share of the expected error."""


class Posterior(NamedTuple):
    """Variances are in noise variances. n counts the atoms."""

    gains: Tensor  # [B, T, n, N], at the observed times
    wanted: Tensor  # [B, A, n, N], at the wanted ones
    root: Tensor  # [B, G, n, n]: the covariance at an observed time is root^H root
    growth: Tensor | None  # [B, A, n]: the variance that a wanted time adds
    known: Tensor  # [B]: the degrees of freedom that the gains take up
    doppler: Tensor  # [B, R], in cycles per step


class Wiener:
    """The filter for some atoms. Its design sees no gradient, so it is a linear map of the data."""

    def __init__(self, atoms: Atoms, observation: Observation, level: Tensor) -> None:
        self._atoms, self._grid, self._ports = atoms, observation.grid, observation.ports
        self._level, self._gram = level[:, None], atoms.gram()
        self._rhs = by_group(atoms.correlate(observation.weighed), self._gram.shape[1])
        self.norms = self._gram.diagonal(dim1=2, dim2=3).real.mean(1).clamp_min(1e-12)

    def _factorised(self, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The root of the covariance under prior precisions `ridge[B, 1 or G, n]`.

        Also its diagonal `[B, G, n]`, and the share of each gain that the data determines.
        """
        root = inverse_root(self._gram, ridge)
        own = energy(root.mT)
        return root, own, (1 - own * ridge).clamp_min(0)

    def _mean(self, root: Tensor, rhs: Tensor) -> Tensor:
        return matmul(root.mH, matmul(root, rhs))

    def evidence(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        """`|gains|^2 / variance` and the degrees of freedom, per atom `[B, n]`.

        Their ratio is MacKay's update of the variance.
        """
        root, _, known = self._factorised(1 / variance[:, None])
        gains = energy(self._mean(root, self._rhs.detach())).sum(1)
        return gains / (self._level * variance), known.mean(1) * self._ports

    def posterior(self, variance: Tensor) -> Posterior:
        """The estimate under the prior `variance[B, n]`."""
        if self._grid.snapshots > 1:
            return self._over_time(variance)
        root, _, known = self._factorised(1 / variance[:, None])
        gains, still = self._mean(root, self._rhs), 0 * variance[:, : self._atoms.rank]
        wanted = gains.expand(-1, len(self._grid.wanted), -1, -1)
        return Posterior(gains, wanted, root, None, known.sum((1, 2)) * self._ports, still)

    def loosened(self, posterior: Posterior, variance: Tensor) -> Posterior:
        """`posterior` with the covariance of a wider prior, at the same error on the pilots."""
        root, _, known = self._factorised(1 / variance[:, None])
        scale = posterior.known / (known.sum(2).mean(1) * self._ports).clamp_min(1e-9)
        scale = scale * (1 if posterior.growth is None else tuned.ADAPTED)
        return posterior._replace(root=root * scale.sqrt().view(-1, 1, 1, 1))

    def _learn(self, data: Tensor, precision: Tensor, variance: Tensor) -> doppler.Spectra:
        mean, kinds = precision.mean(2), self._atoms.kinds
        white = data.detach() * (mean * self._level).rsqrt()[..., None, None]
        scatter, snr = (x.unflatten(1, (kinds, -1)) for x in (white @ white.mH, variance * mean))
        return doppler.learn(scatter, snr, data.shape[3], self._grid)

    def _solve(self, prior: Tensor, known: Tensor) -> Tensor:
        """The posterior mean `[B, n, T + A, N]` under the covariances `prior[B, n, T + A, T]`.

        With `prior = S S^H`, the gains are `S u`, where `(I + S^H G S) u = S^H b`.
        """
        snapshots, groups, dtype = self._grid.snapshots, self._gram.shape[1], self._rhs.dtype
        rank, kinds = self._atoms.rank, self._atoms.kinds
        values, vectors = torch.linalg.eigh(prior[:, :rank, :snapshots])
        values = values.maximum(1e-14 * values[..., -1:]).repeat(1, kinds, 1)
        scales = prior[..., 0, 0].real[..., None]
        values = values * scales / scales[:, :rank].repeat(1, kinds, 1)
        roots = (prior @ vectors.repeat(1, kinds, 1, 1) * values.rsqrt()[:, :, None]).to(dtype)
        observed = roots[:, :, :snapshots].contiguous()
        adjoint = observed.mH.contiguous().resolve_conj()
        scaling = (1 / (1 + values * self.norms[..., None])).to(dtype)[..., None]

        def project(x: Tensor) -> Tensor:
            return matmul(adjoint, by_snapshot(x, snapshots).transpose(1, 2))

        def apply(u: Tensor) -> Tensor:
            return u + project(
                matmul(self._gram, by_group(matmul(observed, u).transpose(1, 2), groups))
            )

        tolerance = _TOLERANCE * self._level[:, 0] * known
        u = conjugate_gradients(apply, scaling.mul, project(self._rhs), tolerance, _MOST_STEPS)
        return matmul(roots, u)

    def _over_time(self, variance: Tensor) -> Posterior:
        snapshots, groups, variance = self._grid.snapshots, self._gram.shape[1], variance.double()
        # What the snapshots alone say of each atom: a precision, and a mean times that precision.
        root, own, known = self._factorised(1 / variance[:, None].to(self._level))
        own = own.mT.double()
        precision = known.mT.double().clamp_min(1e-7) / own
        data = by_snapshot(self._mean(root, self._rhs.detach()), snapshots).transpose(1, 2)
        spectra = self._learn(data / own[..., None], precision, variance)
        prior = spectra.correlation.repeat(1, self._atoms.kinds, 1, 1) * variance[..., None, None]

        # What the other snapshots say of an atom then stiffens its prior in each one.
        spread = _doubt(prior, variance, precision.expand(-1, -1, snapshots))[..., :snapshots]
        spread = spread.unflatten(2, (groups, -1)).mean(3).clamp_min(1e-30)
        stiffness = (1 / spread - precision).maximum(1 / variance[..., None])
        root, _, known = self._factorised(stiffness.mT.to(self._level))
        known, root = known.sum(2).mean(1) * self._ports, root * tuned.ADAPTED**0.5

        # The doubt between overlapping atoms cancels in the channel, so each grows as if alone.
        alone = _doubt(prior, variance, self.norms.double()[..., None].expand(-1, -1, snapshots))
        growth = alone[..., snapshots:] - alone[..., :snapshots].mean(2, keepdim=True)
        # With few snapshots, though, much of the motion that it shows is its neighbours'.
        unique = (precision.mean(2) / self.norms).clamp_max(1)
        growth = growth.clamp_min(0) * unique[..., None] ** (0.8 / snapshots)
        mean = self._solve(prior, known).transpose(1, 2)
        gains, wanted = mean[:, :snapshots], mean[:, snapshots:]
        return Posterior(gains, wanted, root, growth.mT.to(self._level), known, spectra.centre)


def _doubt(prior: Tensor, variance: Tensor, precision: Tensor) -> Tensor:
    """The variance `[B, n, T + A]` that a Wiener filter in time leaves.

    It is `diag(C) - C L^1/2 (I + L^1/2 C L^1/2)^-1 L^1/2 C^H`, where C is `prior[B, n, T + A, T]`
    with the diagonal `variance[B, n]`, and L is `precision[B, n, T]`.
    """
    snapshots, roots = precision.shape[2], precision.sqrt()[:, :, None]
    scaled = prior * roots
    inner = scaled[:, :, :snapshots] * roots.mT + torch.eye(snapshots, device=roots.device)
    explained = (torch.linalg.solve(inner, scaled.mH).mT * scaled).real.sum(3)
    return (variance[..., None] - explained).clamp_min(0)

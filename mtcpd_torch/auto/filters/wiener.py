"""The joint Wiener estimate of the atoms' gains, over all snapshots.

With the Gram matrix G, the correlations b and the prior variances P, all in noise variances,

    covariance = (G + P^-1)^-1,    gains = covariance b.

Over time, an atom's gain has the covariance P K, with its own K. The two halves, all atoms of one
snapshot and all snapshots of one atom, then pass Gaussian messages (expectation propagation) until
they agree.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.auto.filters import doppler
from mtcpd_torch.auto.model.atoms import Atoms, by_group, by_snapshot
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.squint import band_of, squints
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.batching import is_tracked, with_gradient_of
from mtcpd_torch.numerics.linear import conjugate_gradients, inverse_root
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.small import Numbers, bookkeeping

_TOLERANCE, _MOST_STEPS = 1e-3, 200
"""The joint solve stops at a residual of this share of the expected error."""

_DAMPING = 1e-3
"""A start is not taken over in the modes under this SNR."""

_ADAPTED = 0.7
"""Over time, the error is this share of the posterior variance, which averages over spectra that
the data has all but ruled out."""


class Posterior(NamedTuple):
    """Variances are in noise variances. n counts the atoms."""

    gains: Tensor  # [B, T, n, N], at the observed times
    wanted: Tensor  # [B, A, n, N], at the wanted ones
    root: Tensor  # [B, G, n, n]: the covariance at an observed time is root^H root
    own: Tensor  # [B, G, n]: in proportion to its diagonal
    growth: Tensor | None  # [B, A, n]: the variance that a wanted time adds
    freedom: Tensor  # [B]: the degrees of freedom that the gains take up
    doppler: Tensor  # [B, R], in cycles per step


@bookkeeping
def _evidence(
    _: Any, variance: Numbers, own: Numbers, gains: Numbers, level: Numbers, ports: int
) -> tuple[Numbers, Numbers]:
    shares = 1 - own / variance[:, None]
    energies = (abs(gains) ** 2).sum((1, 3))
    return energies / (level * variance), shares.clip(0).sum(1) * (ports / own.shape[1])


class Wiener:
    """The filter for some atoms. Its design sees no gradient, so it is a linear map of the data."""

    def __init__(
        self, atoms: Atoms, observation: Observation, level: Tensor, products: Tensor | None = None
    ) -> None:
        """`products[B, R, J, T N]` are the atoms' inner products with the data, if known."""
        self._atoms, self._grid, self._ports = atoms, observation.grid, observation.ports
        self._level, self._backend = level[:, None], observation.backend
        self._gram, self._tracked = atoms.gram(), is_tracked(observation.y)
        if products is None:
            products = atoms.correlate(observation.weighed)
        else:
            products = products[:, :, : atoms.kinds].transpose(1, 2).flatten(1, 2)
            products = products.unflatten(2, observation.y.shape[1:3]).transpose(1, 2)
            if self._tracked:
                products = with_gradient_of(products, atoms.correlate(observation.weighed))
        self._rhs = by_group(products, self._gram.shape[1])
        norms = self._gram.diagonal(dim1=2, dim2=3).real.mean(1)
        self.norms = norms.maximum(observation.least_norm[:, None])

    @staticmethod
    def bytes(observation: Observation, terms: int, atoms: int) -> int:
        """About the size of the largest temporary of one sample."""
        grid, parts = observation.grid, 1 if observation.symmetric else 2
        in_time = terms * doppler.numbers_per_term(grid) if grid.snapshots > 1 else 0
        nodes = len(band_of(grid).ratios) if squints(grid) else 0
        at_nodes = nodes * terms * (observation.rows + grid.subcarriers)
        gram = parts * observation.groups * atoms**2
        return observation.level.element_size() * max(gram, in_time, at_nodes)

    def _solved(self, ridge: Tensor, right: Tensor, rooted: bool) -> tuple[Tensor, Tensor, Tensor]:
        """`kernels.posterior` under the prior precisions `ridge[B, 1 or G, n]`."""
        return kernels.posterior(self._gram, ridge, right, self._backend, rooted)

    def _freedom(self, own: Tensor, ridge: Tensor) -> Tensor:
        """The degrees of freedom `[B]` of gains with the variances `own[B, G, n]`."""
        return (1 - own * ridge).clamp_min(0).sum((1, 2)) * (self._ports / own.shape[1])

    def evidence(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        """`|gains|^2 / variance` and the degrees of freedom, per atom `[B, n]`.

        Their ratio is MacKay's update of the variance.
        """
        _, own, gains = self._solved(variance.reciprocal()[:, None], self._rhs.detach(), False)
        return _evidence(variance, own, gains, self._level, self._ports)

    def posterior(self, variance: Tensor, rooted: bool = True) -> Posterior:
        """The estimate under the prior `variance[B, n]`. Unless `rooted`, it may lack its root."""
        if self._grid.snapshots > 1:
            return self._over_time(variance, rooted)
        ridge = variance.reciprocal()[:, None]
        root, own, gains = self._solved(ridge, self._rhs, rooted)
        wanted = gains.expand(-1, len(self._grid.layout.wanted), -1, -1)
        still = own.new_zeros(own.shape[0], self._atoms.rank)
        return Posterior(gains, wanted, root, own, None, self._freedom(own, ridge), still)

    def loosened(self, posterior: Posterior, variance: Tensor) -> Posterior:
        """`posterior` with the covariance of a wider prior, at the same error on the pilots."""
        ridge = variance.reciprocal()[:, None]
        root, own, _ = self._solved(ridge, self._rhs.detach()[..., :0], True)
        scale = posterior.freedom / self._freedom(own, ridge).clamp_min(1e-9)
        scale = scale * (1 if posterior.growth is None else _ADAPTED)
        return posterior._replace(root=root.mul_(scale.sqrt().view(-1, 1, 1, 1)), own=own)

    def spectra(self, variance: Tensor) -> tuple[doppler.Spectra, Tensor]:
        """The terms' Doppler spectra, and each atom's precision `[B, n, G]` from a snapshot."""
        ridge = 1 / variance[:, None].to(self._level)
        _, own, data = self._solved(ridge, self._rhs.detach(), False)
        own, kinds = own.mT.double(), self._atoms.kinds
        precision = (1 - own / variance[..., None]).clamp_min(1e-7) / own
        # The mean that the snapshots alone give an atom, times that precision.
        data = by_snapshot(data, self._grid.snapshots).transpose(1, 2) / own[..., None]
        mean = precision.mean(2)
        white = data * (mean * self._level).rsqrt()[..., None, None]
        scatter, snr = (x.unflatten(1, (kinds, -1)) for x in (white @ white.mH, variance * mean))
        return doppler.learn(scatter, snr, data.shape[3], self._grid), precision

    def explained(self, roots: Tensor, powers: Tensor) -> Tensor:
        """The variance `[B, n, times]` that the snapshots explain of each atom on its own."""
        snr = powers * self.norms[..., None]
        return (power(roots) * (snr / (1 + snr))[:, :, None]).sum(3)

    def solve(
        self, roots: Tensor, powers: Tensor, freedom: Tensor, start: Tensor | None = None
    ) -> Tensor:
        """The posterior mean `[B, T + A, n, N]` under the covariances `S S^H` over time.

        S is `roots[B, n, T + A, T]`, whose columns have the `powers[B, n, T]` on the snapshots.
        The gains are `S u`, where `(I + S^H G S) u = S^H b`. Gains `start[B, n, T, N]` that
        are nearly right save most of the steps.
        """
        snapshots, groups, dtype = self._grid.snapshots, self._gram.shape[1], self._rhs.dtype
        roots = roots.to(dtype)
        observed = roots[:, :, :snapshots].contiguous()
        adjoint = observed.mH.contiguous().resolve_conj()
        scaling = (1 / (1 + powers * self.norms[..., None])).to(self.norms)

        def project(x: Tensor) -> Tensor:
            return matmul(adjoint, by_snapshot(x, snapshots).transpose(1, 2))

        def apply(u: Tensor) -> Tensor:
            gains = by_group(matmul(observed, u).transpose(1, 2), groups)
            return u + project(matmul(self._gram, gains))

        tolerance = _TOLERANCE * self._level[:, 0] * freedom
        right, first = project(self._rhs), None
        if start is not None and not self._tracked:
            damped = (powers + _DAMPING / self.norms[..., None]).to(self.norms)
            first = matmul(adjoint, start) / damped[..., None]
            right = right - apply(first)
        core = kernels.compiled_core(self._backend)
        if core is None or self._tracked:
            u = conjugate_gradients(apply, scaling[..., None].mul, right, tolerance, _MOST_STEPS)
        else:
            u = core.solve_over_time(self._gram, observed, scaling, right, tolerance, _MOST_STEPS)
        return matmul(roots, u if first is None else u + first).transpose(1, 2)

    def _over_time(self, variance: Tensor, rooted: bool) -> Posterior:
        snapshots, kinds, variance = self._grid.snapshots, self._atoms.kinds, variance.double()
        spectra, precision = self.spectra(variance)
        roots, powers = doppler.modes(spectra.correlation)
        roots = roots.repeat(1, kinds, 1, 1) * variance.sqrt()[..., None, None]
        powers = powers.repeat(1, kinds, 1) * variance[..., None]

        # What the other snapshots say of an atom then stiffens its prior in each one.
        spread = _left_at_snapshots(roots[:, :, :snapshots], powers, precision).clamp_min(1e-30)
        stiffness = (1 / spread - precision).maximum(1 / variance[..., None])
        ridge = stiffness.mT.to(self._level)
        root, own, _ = self._solved(ridge, self._rhs.detach()[..., :0], rooted)
        freedom, root = self._freedom(own, ridge), root.mul_(_ADAPTED**0.5)

        # The errors of overlapping atoms cancel in the channel, so each grows as if it were alone.
        explained = self.explained(roots, powers)
        growth = explained[..., :snapshots].mean(2, keepdim=True) - explained[..., snapshots:]
        # With few snapshots, though, much of the motion that it shows is its neighbours'.
        unique = (precision.mean(2) / self.norms).clamp_max(1)
        growth = growth.clamp_min(0) * unique[..., None] ** (0.8 / snapshots)
        mean = self.solve(roots, powers, freedom)
        gains, wanted = mean[:, :snapshots], mean[:, snapshots:]
        growth = growth.mT.to(self._level)
        return Posterior(gains, wanted, root, own, growth, freedom, spectra.centre)


def _left_at_snapshots(roots: Tensor, powers: Tensor, precision: Tensor) -> Tensor:
    """The variance `[B, n, G]` that a Wiener filter in time leaves in each group of snapshots.

    It is the diagonal of `S (I + S^H L S)^-1 S^H`, for the `roots[B, n, T, T]` S, whose columns are
    orthogonal and have the `powers[B, n, T]`, and for the diagonal `precision[B, n, G]` L.
    """
    if precision.shape[2] == 1:
        return (powers / (1 + powers * precision)).mean(2, keepdim=True)
    inner = roots.mH @ (roots * precision[..., None])
    return energy(roots @ inverse_root(inner, torch.ones_like(powers)).mH)

"""Linear filters for the steered and the free terms.

Each is designed from the data without gradients, and is then a fixed linear map from
`[B, N * X * Y, observed]` to `[B, N * X * Y, K]`. `cost[B]` is its error in noise variances.
"""

from __future__ import annotations

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, kron, steering
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.pursuit.detection import Detector
from mtcpd_torch.pursuit.recipe import Recipe

_DOUBT = 0.3
"""The log odds that a term is real, per noise variance that it lies above its threshold."""

_FITTED_NOISE = 4.0
"""The noise variances that a real term's energy includes."""

_SPREAD_SHARE, _SPREAD_MOST = 0.1, 25.0
"""A derivative's prior variance: a share of its path's, and at most this many noise variances,
because the search would have made a term of anything stronger."""

_POOLING = 4.0
"""The observations that a derivative's own evidence needs to outweigh the sample's."""

_MISSED, _MISSED_WITHOUT_SPREAD = 0.6, 1.4
"""The energy of paths too weak to find, relative to that of the paths near the threshold."""


def _gram(vectors: Tensor) -> Tensor:
    return matmul(vectors.conj(), vectors.mT)


def _factorise(gram: Tensor, ridge: Tensor) -> Tensor:
    """The Cholesky factor of `gram + diag(ridge)`, with a ridge that rounding cannot undo."""
    eps = torch.finfo(ridge.dtype).eps
    lower, failed = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge.clamp_min(eps**0.6)))
    if failed.any():  # many nearly equal atoms
        rows = failed != 0
        wider = torch.diag_embed(ridge[rows].clamp_min(eps**0.25))
        lower[rows] = torch.linalg.cholesky(gram[rows] + wider)
    return lower


def _inverse(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


class FreeFilter:
    """Projects onto the delays of the free terms, and shrinks the singular values over the array.

    The shrinkage is the optimal one of Gavish and Donoho (IEEE Trans. Inf. Theory, 2017).
    """

    def __init__(self, detector: Detector, dtype: torch.dtype) -> None:
        self._grid = grid = detector.grid
        self._level = detector.level
        strength = detector.strength * detector.waves.free
        self.count = (strength > 0).sum(1)
        strength, order = strength.topk(int(self.count.max()), 1)
        excess = detector.free_base - grid.rows
        marginal = excess * (excess / (strength - grid.rows).clamp_min(excess)) * (strength > 0)
        self._missed = _MISSED_WITHOUT_SPREAD * marginal.sum(1)
        tones = steering(
            detector.waves.frequencies[..., 2].gather(1, order), grid.all_positions, dtype
        )
        tones *= (grid.subcarriers / len(grid.observed)) ** 0.5 * (strength > 0)[..., None]
        lower = _factorise(_gram(grid.pick(tones)), 0.1 * grid.rows / strength.clamp_min(1))
        self._basis = matmul(_inverse(lower).conj(), tones)
        self.observed_basis = grid.pick(self._basis)

    def _coefficients(self, y: Tensor) -> Tensor:
        flat = matmul(y, self.observed_basis.mH)
        return rearrange(flat, "b (n m) r -> b m (n r)", n=self._grid.ports)

    def design(self, y: Tensor, shrink: bool) -> None:
        """Choose the filter over the array from `y`, the data without its steered terms."""
        rows = self.count.nonzero()[:, 0]
        antennas = self._grid.antennas
        columns = (self._grid.ports * self.count[rows, None]).to(self._level)
        scaled = self._coefficients(y)[rows] * self._level[rows, None, None].rsqrt()
        vectors, values, _ = torch.linalg.svd(scaled, full_matrices=False)
        squares = values.square().clamp_min(1)
        edge = (columns.sqrt() + antennas**0.5).square()
        ratio = 1 - (antennas + columns) / squares
        gains = (ratio.square() - 4 * antennas * columns / squares.square()).clamp_min(0).sqrt()
        gains = gains * (squares > edge) if shrink else torch.ones_like(gains)
        self._spatial = y.new_zeros(len(y), antennas, antennas)
        self._spatial[rows] = matmul(vectors * gains[:, None], vectors.mH)
        kept = gains.sum(1, keepdim=True)
        self.cost = self._missed.clone()
        self.cost[rows] += ((kept + 0.5) * (antennas + columns - kept))[:, 0]

    def __call__(self, y: Tensor) -> Tensor:
        shrunk = matmul(self._spatial, self._coefficients(y))
        return matmul(rearrange(shrunk, "b m (n r) -> b (n m) r", n=self._grid.ports), self._basis)


class PathFilter:
    """The joint Wiener estimate of the steered terms' gains.

    With `recipe.spread`, each term also gets its derivatives along X, Y and K. They describe a
    narrow cluster, and take up the error in its frequencies. Their variances come from one
    evidence update (MacKay), so exact plane waves pay little for them.
    """

    def __init__(self, y: Tensor, detector: Detector, recipe: Recipe, free: FreeFilter) -> None:
        self._grid = grid = detector.grid
        frequencies = detector.waves.frequencies
        strength = detector.strength * ~detector.waves.free
        array = grid.array_response(frequencies, y.dtype)
        tone = steering(frequencies[..., 2], grid.all_positions, y.dtype)
        tone *= (grid.subcarriers / len(grid.observed)) ** 0.5
        arrays, tones = [array], [tone]
        if recipe.spread:
            pairs = zip((*grid.positions[:2], grid.all_positions), grid.spreads, strict=True)
            x, y_, k = ((p * (spread**-0.5 if spread else 0)).to(y.dtype) for p, spread in pairs)
            arrays += [array * kron(x, torch.ones_like(y_)), array * kron(torch.ones_like(x), y_)]
            tones += [tone * k]
        # Atoms [B, A, R] are the terms, then their derivatives. The last kind has its own tones.
        self._arrays = torch.stack(arrays + [array] * (len(tones) - 1), 1)
        self._tones = torch.stack(tones, 1)
        self._tone_of = [0] * len(arrays) + [1] * (len(tones) - 1)

        observed = self._probes = grid.pick(self._tones).flatten(1, 2)
        if free.observed_basis.shape[1]:  # what the free terms explain says nothing of the gains
            basis = free.observed_basis
            self._probes = observed - matmul(matmul(observed, basis.mH), basis)
        overlaps = matmul(self._probes.conj(), observed.mT)
        index = torch.arange(observed.shape[1], device=y.device).view(len(tones), -1)
        index = index[self._tone_of].flatten()
        gram = _gram(self._arrays.flatten(1, 2)).mul_(overlaps[:, index][:, :, index])

        threshold = detector.own_thresholds()
        self._rhs = self._correlate(y)
        variance = self._prior_variance(strength, threshold, recipe)
        self._lower = _factorise(gram, 1 / variance.flatten(1))
        whitener = _inverse(self._lower)
        known = (1 - energy(whitener.mT).view_as(variance) / variance).clamp_min(0) * grid.ports
        if recipe.spread:
            gains = matmul(whitener.mH, matmul(whitener, self._rhs))
            evidence = energy(gains).view_as(variance) / detector.level[:, None, None] / variance
            pooled = (evidence.sum(2, keepdim=True) + 0.3) / (known.sum(2, keepdim=True) + 1)
            update = (evidence + _POOLING * pooled.square()) / (known + _POOLING)
            variance[:, 1:] *= update[:, 1:]
            known[:, 1:] *= update[:, 1:].clamp_max(1).sqrt()
            self._lower = _factorise(gram, 1 / variance.flatten(1))
        marginal = threshold * (threshold / strength).clamp_max(1) * (strength > 0)
        missed = _MISSED if recipe.spread else _MISSED_WITHOUT_SPREAD
        self.cost = known.sum((1, 2)) + missed * marginal.sum(1) + detector.base
        self.cost += 0.5 * (strength > 0).sum(1) * sum(spread > 0 for spread in grid.spreads)

    def _prior_variance(self, strength: Tensor, threshold: Tensor, recipe: Recipe) -> Tensor:
        """The variance `[B, A, R]` of each atom's gain, in noise variances."""
        kept = (strength > 0).to(strength)
        if recipe.shrink:
            real = torch.sigmoid(_DOUBT * (strength - threshold))
            kept = real * (1 - _FITTED_NOISE / strength).clamp_min(0)
        main = kept / (1 - kept).clamp_min(torch.finfo(kept.dtype).eps)
        derivative = 1 / (self._grid.ports / (_SPREAD_SHARE * strength) + 1 / _SPREAD_MOST)
        return torch.stack([main] + [derivative] * (len(self._tone_of) - 1), 1).clamp_min(1e-12)

    def _correlate(self, y: Tensor) -> Tensor:
        """Each atom's inner product `[B, A * R, N]` with each port of `y`."""
        shape = (len(y), *self._tones.shape[1:3], self._grid.ports, self._grid.antennas)
        beams = matmul(self._probes.conj_physical(), y.mT).view(shape)[:, self._tone_of]
        return (beams * self._arrays.conj()[:, :, :, None]).sum(-1).flatten(1, 2)

    def gains(self, y: Tensor | None = None) -> Tensor:
        """The gains `[B, A, R, N]` for `y`, by default the data that the filter was designed on."""
        solution = torch.cholesky_solve(self._rhs if y is None else self._correlate(y), self._lower)
        return solution.view(*self._arrays.shape[:3], self._grid.ports)

    def synthesise(self, gains: Tensor) -> Tensor:
        """The channel that the atoms make with these gains."""
        spatial = kron(gains, self._arrays)
        if self._tones.shape[1] > 1:
            spatial = torch.cat([spatial[:, :-1].sum(1, keepdim=True), spatial[:, -1:]], 1)
        return matmul(spatial.flatten(1, 2).mT, self._tones.flatten(1, 2))

"""One decomposition of a shard, in a form compact enough to keep, and what follows from it."""

from __future__ import annotations

from functools import reduce
from itertools import islice

import torch
from torch import Tensor

from mtcpd_torch.decomposition import Decomposition
from mtcpd_torch.numerics.algebra import energy, kron
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.paper.tensorization import Modes

_MISMATCH = 0.005
"""The share of the largest weight by which a recovered one may differ from the stored one."""


def _kept_modes(modes: Modes) -> Modes:
    """A free frequency factor is not kept: it is long, and follows from the data."""
    return modes if len(modes[2]) > 1 else modes[:2]


def compact(terms: Decomposition) -> dict[str, Tensor]:
    """The weights `[B, N, R]`, and the virtual factors side by side."""
    count = sum(map(len, _kept_modes(terms.tensorization)))
    return {"weights": terms.weights, "factors": torch.cat(terms.virtual_factors[:count], -1)}


def restore(record: dict[str, Tensor], modes: Modes, noisy: Tensor) -> Decomposition:
    """Undo `compact` into terms `[B * N, R]`, given the decomposed `noisy[B, N, X, Y, K]`."""
    weights = record["weights"].to(noisy.device)
    kept = _kept_modes(modes)
    virtual = iter(record["factors"].to(noisy.device).split([n for m in kept for n in m], -1))
    factors = [reduce(kron, islice(virtual, len(sizes))) for sizes in kept]
    if len(factors) == 2:  # each frequency factor is its array factor applied to the residual
        array = kron(*factors) * (weights > 0)[..., None]
        gram = matmul(array.conj(), array.mT)
        unmixed = torch.linalg.solve_triangular(gram, array.conj(), upper=False, unitriangular=True)
        frequency = matmul(unmixed, noisy.flatten(2, 3))
        # Beyond as many terms as antennas, what is left is rounding, so only sizes are compared.
        norms = energy(frequency).sqrt()
        factors.append(frequency * torch.where(norms > 0, 1 / norms, 0)[..., None])
        if ((norms - weights).abs() > _MISMATCH * weights.amax(-1, True)).any():
            raise ValueError(
                "the stored terms do not fit the links and noise drawn now; use the versions of "
                "torch and Sionna that began this run, or choose another output_dir"
            )
    weights, *factors = (part.flatten(0, 1) for part in (weights, *factors))
    return Decomposition(weights, tuple(factors), torch.zeros_like(weights).long(), modes)


def rank_errors(terms: Decomposition, truth: Tensor) -> Tensor:
    """The error `[B, R]` of the first 1 to R terms, against slices `truth[B, N, X, Y, K]`."""
    x, y, frequency = terms.factors
    array = kron(x, y) * terms.weights[..., None]
    matches = (matmul(frequency.conj(), truth.flatten(2, 3).mT) * array.conj()).sum(-1).real
    gram = (matmul(array.conj(), array.mT) * matmul(frequency.conj(), frequency.mT)).real.double()
    changes = 2 * gram.tril(-1).sum(-1) + gram.diagonal(dim1=-2, dim2=-1) - 2 * matches
    return (energy(truth, 4)[:, None] + changes.sum(1).cumsum(1)).clamp_min(0).sqrt()

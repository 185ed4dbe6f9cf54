"""The paper's algorithm on TensorLy's `parafac`, sharing no code with the library."""

import math
from functools import reduce

import numpy as np
import tensorly as tl
from tensorly.decomposition import parafac


def dft_start(residual, modes):
    """The virtual factors `[size, 1]` of the steering vectors at the largest DFT bin."""
    peak = np.unravel_index(np.abs(np.fft.fftn(residual)).argmax(), residual.shape)
    factors = []
    for index, length, sizes in zip(peak, residual.shape, modes, strict=True):
        for level, size in enumerate(sizes):
            turns = index / length * math.prod(sizes[level + 1 :]) * np.arange(size)
            factors.append((np.exp(2j * np.pi * turns) / size**0.5).astype(residual.dtype)[:, None])
    return factors


def decompose(x, modes, rank, backend="numpy", max_iter=1000, tol=1e-6):
    """The terms `[rank, X, Y, K]` of one NumPy slice, and the sweeps that each took."""
    residual, terms, sweeps = x.copy(), [], []
    with tl.backend_context(backend):
        for _ in range(rank):
            start = [tl.tensor(factor) for factor in dft_start(residual, modes)]
            tensor = tl.tensor(residual.reshape([len(factor) for factor in start]))
            (weight, factors), errors = parafac(
                tensor, 1, max_iter, init=(None, start), tol=tol, return_errors=True
            )
            term = reduce(np.kron, [tl.to_numpy(factor)[:, 0] for factor in factors])
            terms.append(tl.to_numpy(weight)[0] * term.reshape(x.shape))
            sweeps.append(len(errors))
            residual -= terms[-1]
    return np.stack(terms), sweeps

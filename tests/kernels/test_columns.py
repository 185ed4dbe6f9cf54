"""The moves between NumPy's complex matrices and planes, against NumPy's indexing."""

import numpy as np
import pytest
from numba import njit

from mtcpd_torch.kernels.numba.columns import take_columns, turn_columns


@njit
def both(taken, turned, x, columns, factors):
    take_columns(taken[:, :, : len(columns)], x, columns, factors)
    turn_columns(turned[:, :, : len(x)], x, columns, factors)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_columns_are_taken_and_turned_at_any_size(dtype):
    random = np.random.default_rng(0)
    for rows, size in random.integers(1, 50, (30, 2)):
        x = random.normal(size=(rows, 2 * size)).view(complex).astype(dtype)
        columns = np.roll(np.flatnonzero(random.random(size) < 0.9), 3)
        factors = np.exp(1j * random.normal(size=len(columns))).astype(dtype)
        wanted, n = x[:, columns] * factors, len(columns)
        taken, turned = (np.full((2, a, b + 1), 7, x.real.dtype) for a, b in ((rows, n), (n, rows)))
        both(taken, turned, x, columns, factors)
        for planes, truth in ((taken, wanted), (turned, wanted.T)):
            np.testing.assert_allclose((planes[0] + 1j * planes[1])[:, :-1], truth, atol=1e-5)
            assert (planes[:, :, -1] == 7).all()

"""The innovations of an estimate, against NumPy's least squares."""

import numpy as np
import torch
from scenes import gaussian

from mtcpd_torch.auto.validate.bends import _innovations


def test_the_innovations_are_the_residuals_of_the_better_linear_prediction():
    h, step = gaussian(np.random.default_rng(0), 5, 60), 2
    runs = np.stack([h[:, i * step : 54 + i * step].ravel() for i in range(4)], 1)
    expected = np.full((2, 60), np.inf)
    for own, where in ((0, np.s_[0, :54]), (3, np.s_[1, 6:])):
        others = np.delete(runs, own, 1)
        residual = runs[:, own] - others @ np.linalg.lstsq(others, runs[:, own])[0]
        expected[where] = np.mean(abs(residual.reshape(5, -1)) ** 2, 0)
    found = _innovations(torch.from_numpy(h)[None], step)[0]
    np.testing.assert_allclose(found, expected.min(0), rtol=1e-4)

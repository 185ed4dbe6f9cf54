"""The filter that needs no paths, against the Wiener filter that knows the true profile."""

import math

import dense
import pytest
import torch
from helpers import nmse_db, randn

from mtcpd_torch.auto.filters.smooth import filter_smooth
from mtcpd_torch.auto.model.observation import Observation


def observed(y, panel, mask):
    one = torch.ones(len(y), dtype=torch.float64)
    return Observation(y, dense.grid_of(panel, mask), "auto", one, one, math.inf * one, -0.1 * one)


@pytest.mark.parametrize("comb", [1, 2])
def test_the_smooth_filter_learns_an_exponential_profile(comb):
    k = torch.arange(48).double()
    covariance, mask = 10 / (1 + 2j * math.pi * 0.02 * (k[:, None] - k)), k % comb == 0
    root = torch.linalg.cholesky(covariance + 1e-9 * torch.eye(48))
    h = randn(32, 1, 4, 1, 48).cdouble() @ root.T
    y = (h + randn(*h.shape, seed=1))[..., mask]
    gain = covariance[:, mask] @ (covariance[mask][:, mask] + torch.eye(48 // comb)).inverse()
    x = observed(y, (1, 1), mask.numpy())
    assert nmse_db(filter_smooth(x, x.level, [y]).channel[:, 0], h) < nmse_db(y @ gain.T, h) + 0.5

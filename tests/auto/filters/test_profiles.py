"""The filters that need no paths, against the Wiener filter that knows the true profile."""

import math

import dense
import numpy as np
import pytest
import torch
from helpers import nmse_db, randn

from mtcpd_torch.auto.filters.diffuse import add_diffuse
from mtcpd_torch.auto.filters.filtered import from_atoms
from mtcpd_torch.auto.filters.smooth import filter_smooth
from mtcpd_torch.auto.filters.wiener import Wiener
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.responses import atoms_at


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


def test_the_diffuse_filter_learns_the_power_of_each_delay():
    snr = 8.0 * (torch.arange(64) < 20)
    taps, noise = randn(2, 4, 1, 2, 16, 64).cdouble()
    taps = taps * snr.sqrt()
    shrunk = (taps + noise) * snr / (1 + snr)
    h, y, best = (torch.fft.fft(x, norm="ortho") for x in (taps, taps + noise, shrunk))
    x = observed(y, (4, 4), np.ones(64, bool))
    atoms = atoms_at(torch.zeros(4, 1, 3).double(), torch.zeros(4, 1, dtype=torch.bool), x, False)
    posterior = Wiener(atoms, x, x.level).posterior(x.level[:, None])
    nothing = from_atoms(atoms, posterior, x, x.level, "steering")
    found = add_diffuse(nothing, x, x.level)
    assert nmse_db(found.channel[:, 0], h) < nmse_db(best, h) + 0.5
    assert float(found.error.mean()) == pytest.approx(float((snr / (1 + snr)).mean()), rel=0.1)

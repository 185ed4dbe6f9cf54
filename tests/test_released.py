"""What a program written against a release calls and stored. Each release made its own pickles."""

import subprocess
import sys

import pytest
import torch
from helpers import ROOT, nmse_db, noisy, randn, waves

import mtcpd_torch as mt

H = waves((2, 4, 32), 2)
Y = noisy(H, 10)


def test_positional_arguments_keep_their_places():
    e = mt.estimate(Y, (2, 4), "steering", 3, 0.1, torch.arange(32) != 5, "torch", max_rank=4)
    assert nmse_db(e.channel, H) < -22
    assert (e.rank.tolist(), float(e.noise_var)) == ([3, 3], pytest.approx(0.1))
    layer = mt.ChannelEstimator((2, 4), "steering", 3, None, None, "torch", max_rank=4)
    assert layer(Y, 0.1, torch.arange(32) != 5).equal(e.channel)
    paths = mt.Paths(e.paths.spatial_frequency, e.paths.delay, e.paths.gains, e.paths.valid)
    assert (
        mt.Estimate(e.channel, e.rank, e.noise_var, e.error_var, e.structure, paths).paths is paths
    )


def test_pickles_open_whole_in_a_new_process():
    script = "import sys, torch; print(torch.load(sys.argv[1], weights_only=False)[0])"
    stored = ROOT / "tests/stored/objects-0.1.pt"
    printed = subprocess.check_output([sys.executable, "-c", script, stored], text=True)
    assert printed == "ChannelEstimator(array=(2, 4))\n"

    layer, e, terms = torch.load(stored, weights_only=False)
    assert layer(Y).equal(mt.estimate(Y, (2, 4), noise_var=0.1).channel)
    assert layer(Y[None], times=[0]).shape == (1, *Y.shape)
    assert nmse_db(e.channel, H) < -20
    assert (e.reliable, e.paths.doppler) == (None, None)
    torch.testing.assert_close(e.noise_cov, e.noise_var * torch.eye(8, dtype=H.dtype))
    again = mt.decompose(Y[:, 0].reshape(2, 4, 32), max_rank=2)
    assert nmse_db(terms.reconstruct(), again.reconstruct()) < -60


@pytest.mark.parametrize("release", ["0.2", "0.3"])
def test_later_layers_and_results_open(release):
    layer, e = torch.load(ROOT / f"tests/stored/objects-{release}.pt", weights_only=False)
    assert nmse_db(layer(Y), H) < -20
    assert nmse_db(e.channel[0], H) < -22
    assert (bool(e.reliable), e.noise_cov.shape, e.snr) == (True, (8, 8), None)
    assert abs(e.paths.doppler[0]) < 0.02


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
def test_a_pickled_sionna_block_opens(release):
    pytest.importorskip("sionna")
    block, grid = torch.load(ROOT / f"tests/stored/sionna-{release}.pt", weights_only=False)
    backend = "auto" if release == "0.1" else "torch"
    y, new = randn(1, 1, 2, 3, 24), type(block)(grid, (2,), backend=backend, device="cpu")
    torch.testing.assert_close(block(y, 0.1), new(y, 0.1))

import dense
import numpy as np
import pytest
import torch
from helpers import randn
from torch.testing import assert_close

from mtcpd_torch.auto.model.grid import per_grid
from mtcpd_torch.auto.model.pattern import pattern_of


@dense.each_observation
def test_the_weighted_energy_is_the_quadratic_form(panel, mask, noise):
    x = dense.observation_of(panel, mask, noise)
    expected = (dense.data(x).mH @ dense.inverse_covariance(x) @ dense.data(x)).trace().real
    assert_close(x.total[0], expected)
    assert_close(x.powers(x.y).sum(), expected)


@dense.each_observation
def test_the_spectrum_is_the_energy_that_each_wave_takes(panel, mask, noise):
    x = dense.observation_of(panel, mask, noise)
    directions, delays = x.grid.panel.beams().places[:, :2], x.grid.delays(x.grid.bins)[0]
    places = torch.stack([torch.cat([u, delay[None]]) for u in directions for delay in delays])
    waves, weights = dense.atoms_at(places, x, False), dense.inverse_covariance(x)
    products = (waves.mH @ weights @ dense.data(x)).abs().square().sum(1)
    assert_close(
        x.spectrum(x.weighed).flatten(), products / (waves.mH @ weights @ waves).diag().real
    )


@pytest.mark.parametrize("noise", ["white", "coloured"])
def test_dividing_gains_out_keeps_the_likelihood(noise):
    x = dense.observation_of(noise=noise)
    assert_close(x.over_gains(1 + 0.3 * randn(1, 1, 6).cdouble()).total, x.total)


def test_a_dead_antenna_does_not_take_the_weight_of_its_mirror_image():
    gains = torch.tensor([[[0.05, 1, 1.1, 1, 1, 1]]], dtype=torch.complex128)
    dead = dense.observation_of().over_gains(gains)
    assert_close(dead.mirror_averaged().precision, dead.precision)
    gains[..., 0] = 0.9
    averaged = dense.observation_of().over_gains(gains).mirror_averaged().precision
    assert_close(averaged, averaged.flip(2, 3))


K = np.arange(120)


@pytest.mark.parametrize(
    ("mask", "stride", "period"),
    [(K >= 0, 1, 1), (K % 4 == 3, 4, 4), (K % 6 < 2, 1, 6), (K // 60 == 1, 1, 1)],
)
def test_a_pattern_knows_its_aliases(mask, stride, period):
    pattern = pattern_of(mask[None])
    assert (pattern.kind.stride, pattern.kind.period) == (stride, period)
    if period > 1:
        overlap = abs(np.exp(2j * np.pi * K[mask] / period).mean()) ** 2
        assert pattern.alias == pytest.approx(overlap, abs=0.01)


def test_functions_of_one_name_keep_their_own_results_on_a_grid():
    first, second = (per_grid(lambda _, value=value: value) for value in (1, 2))
    grid = dense.observation_of().grid
    assert (first(grid), second(grid)) == (1, 2)

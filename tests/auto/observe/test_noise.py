"""What `observe` finds, against the noise that was drawn."""

import dense
import numpy as np
import pytest
import scenes
import torch

import mtcpd_torch as mt
from mtcpd_torch.auto.model.layout import GivenNoise
from mtcpd_torch.auto.observe.observe import forms, observe, weighted
from mtcpd_torch.auto.observe.outliers import gross_outliers
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.numerics.rows import grouped


def drawn(size, snr_db=10, count=1):
    random = np.random.default_rng(0)
    h = scenes.waves(random, count, (4, 2), 1, np.arange(size))
    return scenes.Scene(random, h, (4, 2), snr_db)


def observed(s):
    grid = dense.grid_of(s.array, s.pilots, torch.complex64)
    y = grid.pick(torch.from_numpy(s.y).transpose(1, 2)[:, None]).contiguous()
    x = observe(y, grid, given := GivenNoise(), Recipe(backend="auto"))
    parts = grouped(forms(x, given), y.device)
    return [(rows, weighted(rows.take(x), given, form, grid.layout)) for form, rows in parts]


@pytest.mark.parametrize("size", [96, 700])
def test_white_noise_needs_no_fit(size):
    ((_, x),) = observed(drawn(size))
    assert x.noise is None
    assert x.evidence.quick.all()
    assert float(x.observation.level) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("size", [200, 1500])
def test_an_interferer_and_spikes_are_both_found(size):
    s, spikes = drawn(size), [17, 90, 171]
    source = scenes.gaussian(s.random, 8, 1)
    s.noise += source[:, None] * scenes.gaussian(s.random, size)
    s.noise[..., spikes] += 20 * scenes.gaussian(s.random, 8, 1, 3)
    ((_, x),) = observed(s)
    truth = source @ source.conj().T + 0.1 * np.eye(8)
    found = (x.noise.level * x.noise.shapes[0, 0]).numpy()
    assert abs(scenes.db(np.linalg.eigvals(np.linalg.solve(truth, found)).real)).max() < 2
    assert np.flatnonzero(x.noise.scales[0, 0] > 10).tolist() == spikes


def test_only_the_strong_sample_goes_to_double_precision():
    s = drawn(96, 0, count=3)
    s.noise[1] *= 1e-3
    kinds = {tuple(rows.host): x.observation.y.dtype for rows, x in observed(s)}
    assert kinds == {(0, 2): torch.complex64, (1,): torch.complex128}


@pytest.mark.parametrize("snr_db", [0, 20, 40])
@pytest.mark.parametrize("pilots", [np.arange(12) % 2 == 0, np.arange(24) % 6 < 2])
def test_many_rows_show_the_noise_on_a_few_pilots(snr_db, pilots):
    random, k = np.random.default_rng(0), np.arange(len(pilots))
    s = scenes.Scene(
        random, scenes.uma(random, 16, (4, 4), 2, k, longest=0.1), (4, 4), snr_db, pilots
    )
    found = mt.estimate(s.y, s.array, pilots=pilots).noise_var
    assert abs(np.median(scenes.db(found)) + snr_db) < 2


def test_a_strong_sub_band_of_the_channel_is_no_gross_outlier_as_a_jammed_one_is():
    random, k = np.random.default_rng(0), np.arange(96)
    grid, noise = dense.grid_of((4, 1), k >= 0), scenes.gaussian(random, 1, 1, 1, 4, 96)
    for symbols, share in ((np.exp(0.2j * k), 0), (1j ** random.integers(4, size=96), 1)):
        high = gross_outliers(torch.tensor(noise + 30 * symbols * (k < 30)), grid) > 1
        assert float(high[..., :30].double().mean()) == pytest.approx(share, abs=0.1)

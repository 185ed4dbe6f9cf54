"""The local interpolation against NumPy's polynomials, and what it does for the estimate."""

import numpy as np
import pytest
import scenes
from scenes import Scene, db

import mtcpd_torch as mt
from mtcpd_torch.auto import causes
from mtcpd_torch.numerics.interpolation import from_neighbours

K = np.arange(120)


@pytest.mark.parametrize("order", [2, 4])
def test_the_weights_are_those_of_a_polynomial_through_other_pilots(order):
    random = np.random.default_rng(0)
    mask, values = random.random(len(K)) < 0.6, random.standard_normal(len(K))
    (near,), (weights,), _ = from_neighbours(mask[None], order)
    assert mask[near].all()
    assert (near != K[:, None]).all()
    expected = [np.polyfit(own - k, values[own], order - 1)[-1] for k, own in enumerate(near)]
    np.testing.assert_allclose((weights * values[near]).sum(1), expected, atol=1e-8)


def test_a_notch_that_no_path_explains_is_followed_between_the_pilots():
    random = np.random.default_rng(0)
    h = scenes.waves(random, 4, (2, 1), 1, K, 0.02) * (1 - 0.9 / (1 + ((K - 61) / 3) ** 2))
    s = Scene(random, h, (2, 1), 45, K % 4 != 1)
    e = mt.estimate(s.y, s.array, pilots=s.pilots)
    assert s.errors(e.channel).mean() < s.errors(s.interpolated()).mean()


def test_garbage_on_a_pilot_does_not_reach_its_neighbours():
    random = np.random.default_rng(0)
    s = Scene(random, scenes.waves(random, 8, (3, 2), 1, K), (3, 2), 40, K % 4 == 0)
    s.noise[..., [0, 64]] += 30 * scenes.gaussian(random, 8, 6, 1, 2)
    assert db(s.errors(mt.estimate(s.y, s.array, pilots=s.pilots).channel).mean()) < -35


def test_a_jammed_band_does_not_reach_the_subcarriers_between_its_pilots():
    random = np.random.default_rng(0)
    s = Scene(random, scenes.waves(random, 32, (4, 4), 1, K), (4, 4), 10, K % 2 == 0)
    scenes.partial_interference(s)
    errors = abs(mt.estimate(s.y, s.array, pilots=s.pilots).channel - s.h) ** 2
    assert np.median(db(errors.mean((1, 2, 3)))) < -19  # the input has 0 dB


def test_a_jump_that_no_test_finds_is_part_of_the_error():
    random = np.random.default_rng(0)
    mask = (random.random(len(K)) < 0.5) & (abs(K - 61) > 2)
    h = scenes.uma(random, 8, (2, 1), 1, K, longest=0.05) * np.where(K < 62, 1, -1)
    s = Scene(random, h, (2, 1), 30, mask)
    e = mt.estimate(s.y, s.array, pilots=s.pilots)
    assert (db(e.error_var / s.errors(e.channel)) > -4).all()


def test_a_sample_too_clean_to_show_its_noise_keeps_its_model_across_a_gap(monkeypatch):
    monkeypatch.setattr(causes, "cause_of", lambda x, *_, **__: 0 * x.rank + causes.TOO_FEW)
    random = np.random.default_rng(0)
    s = Scene(random, scenes.waves(random, 8, (2, 1), 1, K, 0.04), (2, 1), 80, abs(K - 60) > 2)
    with pytest.warns(UserWarning, match="too few entries"):
        e = mt.estimate(s.y, s.array, pilots=s.pilots)
    np.testing.assert_array_equal(e.channel[..., s.pilots], s.y[..., s.pilots])
    assert db(np.mean(abs(e.channel - s.h)[..., ~s.pilots] ** 2)) < -76

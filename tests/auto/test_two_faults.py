"""A fault that can pass for another, or hide behind one. Each test has a batch of channels."""

import numpy as np
import pytest
import scenes
from scenes import Scene, db, gaussian

import mtcpd_torch as mt


def scene(count, array, subcarriers, snr_db, make=scenes.uma):
    random = np.random.default_rng(1)
    h = make(random, count, array, 1, np.arange(subcarriers), longest=0.1)
    return Scene(random, h, array, snr_db)


def errors(s):
    return db(s.errors(mt.estimate(s.y, s.array, pilots=s.pilots).channel))


def test_garbage_on_a_dead_antenna_is_no_set_of_its_own_pilots():
    s = scene(4, (3, 2), 192, 15)
    s.pilots = s.k % 4 == 0
    s.h[:, 2] = s.noise[:, 2] = 0
    clean = errors(s)
    s.noise[..., [20, 88, 152]] += 30 * gaussian(s.random, 4, 6, 1, 3)
    assert (errors(s) < clean + 3).all()


def test_a_noisy_antenna_is_filled_in_beside_a_dead_one():
    s = scene(24, (4, 4), 192, 45)
    s.h[:, 9] = 0
    s.noise[:, 2] *= 30
    assert errors(s).mean() < db(np.mean(abs(s.noise) ** 2)) - 15.5


def test_an_empty_side_of_a_random_mask_does_not_outvote_the_delay_of_the_other():
    s = scene(32, (8, 4), 72, 40)
    s.pilots = s.random.random(72) < 0.4
    s.h[..., 40:] = 0
    assert errors(s).max() < -30


@pytest.mark.filterwarnings("ignore:.*unreliable")
def test_a_phase_step_is_no_floor_under_noise_that_was_zero_padded():
    s = scene(16, (8, 2), 192, 10, scenes.waves)
    scenes.phase_step(s)
    scenes.padded_input(s)
    e = mt.estimate(s.y, s.array)
    assert e.reliable.mean() > 0.75
    assert db(e.error_var / s.errors(e.channel))[e.reliable].min() > -3


def test_a_jammed_edge_of_the_band_is_no_sub_band():
    s = scene(32, (3, 2), 120, 50, scenes.waves)
    s.noise[..., 115:] *= 10
    assert errors(s).max() < db(s.deviation**2)


def test_a_channel_on_three_subcarriers_is_not_removed_as_garbage():
    s = scene(8, (4, 4), 192, 40)
    s.h[..., :50] = s.h[..., 53:] = 0
    with pytest.warns(UserWarning, match="unreliable"):
        assert errors(s).max() < -39


def test_an_interferer_beside_a_short_channel_on_few_pilots_is_seldom_taken_for_its_tail():
    random = np.random.default_rng(1)
    s = Scene(random, scenes.uma(random, 48, (8, 8), 2, np.arange(64), 60e3), (8, 8), 5)
    scenes.interference(s)
    assert (errors(s) > db(s.deviation**2)).sum() <= 2

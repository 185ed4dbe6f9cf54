"""Distortion through the channel's own paths, entries that were not measured, and long sequences.

Each is held against `estimate` on the same data with the trouble taken out by hand.
"""

import warnings

import numpy as np
import pytest
import scenes
import sequences
import torch
from scenes import Scene, db, gaussian

import mtcpd_torch as mt
from mtcpd_torch.auto.checks.cross_check import each_antenna
from mtcpd_torch.auto.contender import Contender
from mtcpd_torch.auto.estimate import search
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.nuisance.subbands import Subbands
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.numerics.rows import all_rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.arange(96)


def scene(snr_db, array=(4, 2), ports=2, seed=0):
    random = np.random.default_rng(seed)
    return Scene(random, scenes.uma(random, 4, array, ports, K, longest=0.05), array, snr_db)


def error(channel, h):
    return db(np.mean(abs(channel - h) ** 2))


def judged(y, h, array, low=3, **options):
    e = mt.estimate(y, array, **options)
    assert -low < db(e.error_var.mean()) - error(e.channel, h) < 5
    return error(e.channel, h)


@pytest.mark.parametrize("array", [(4, 2), (8, 4)])
def test_a_transmitters_distortion_is_not_nulled_with_the_channel(array):
    s = scene(40, array, 1)
    y = (s.y + 0.2 * s.h * gaussian(s.random, 4, 1, 1, 96)).astype(np.complex64)
    alone = mt.estimate(y[:, :, None], (1,)).channel[:, :, 0]
    assert judged(y, s.h, array, low=6) < error(alone, s.h) + 1


def test_a_channel_in_all_delays_but_few_angles_is_no_interference():
    random = np.random.default_rng(1)
    sines = random.uniform(-0.4, 0.4, (12, 2, 1, 1)) + 0.01 * random.normal(size=(12, 2, 50, 1))
    tones = np.exp(-2j * np.pi * random.laplace(0, 0.2, (12, 2, 50, 1)) * np.arange(20))
    beams = gaussian(random, 12, 2, 50, 1) * np.exp(2j * np.pi * sines * np.arange(48))
    s = Scene(random, scenes.unit(np.einsum("bcrm,bcrk->bmk", beams, tones))[:, :, None], (48,), 15)
    white = mt.estimate(s.y, (48,), noise_cov=s.deviation**2 * np.eye(48)).channel
    with warnings.catch_warnings(action="ignore"):
        found = mt.estimate(s.y, (48,), noise_var=s.deviation**2).channel
    assert np.median(db(s.errors(found) / s.errors(white))) < 0.5
    assert db(np.sort(s.errors(found))[-3]) < -18


@pytest.mark.parametrize("index", [[0, 1, 1, 0], [0, 0, 1, 1, 2, 2], [*range(7), 3]])
def test_copied_antennas_count_once(index):
    s = scene(20, (max(index) + 1, 1))
    distinct = error(mt.estimate(s.y, s.array).channel[:, index], s.h[:, index])
    assert judged(s.y[:, index], s.h[:, index], (len(index),)) < distinct + 2


def test_unused_and_copied_ports_cost_nothing():
    s = scene(10)
    zeros = np.zeros_like(s.y[:, :, :1])
    e = mt.estimate(np.concatenate([zeros, s.y, s.y[:, :, :1]], 2), s.array)
    plain = mt.estimate(s.y, s.array)
    np.testing.assert_allclose(
        e.channel[:, :, [1, 2, 3]], plain.channel[:, :, [0, 1, 0]], atol=1e-5
    )
    assert not e.channel[:, :, 0].any()
    np.testing.assert_allclose(e.paths.gains[..., 1:3], plain.paths.gains, atol=1e-5)


@pytest.mark.parametrize("axis", [1, 2])
def test_ports_or_antennas_on_combs_of_their_own(axis):
    s = scene(15, (8, 1))
    seen = np.indices(s.h.shape)[axis] % 2 == K % 2
    halves = [[np.take(x, range(i, x.shape[axis], 2), axis) for x in (s.y, s.h)] for i in (0, 1)]
    alone = [
        error(mt.estimate(y, y.shape[1:2], pilots=i == K % 2).channel, h)
        for i, (y, h) in enumerate(halves)
    ]
    assert judged(s.y * seen, s.h, s.array) < max(alone) + 0.1


def test_zeros_of_coarsely_quantised_data_are_measurements():
    s = scene(5)
    rounded = np.round(s.y)
    assert (rounded == 0).mean() > 0.1
    assert judged(rounded, s.h, s.array) < error(mt.estimate(s.y, s.array).channel, s.h) + 2.5


@pytest.mark.parametrize(("doppler", "jitter"), [(0, 0.05), (0.003, 0), (0.02, 0.02)])
def test_phase_tracking_pilots_make_nothing_worse(doppler, jitter):
    random, times = np.random.default_rng(0), np.arange(14)
    h = np.stack([sequences.moving(random, (4, 1), 1, K, times, doppler, 0.05) for _ in range(6)])
    h = h * np.exp(1j * jitter * random.normal(size=(6, 14, 1, 1, 1)).cumsum(1))
    y, dmrs = h + 0.1 * gaussian(random, *h.shape), np.isin(times, [2, 11])[:, None] & (K % 2 == 0)
    without = mt.estimate(y, (4,), pilots=dmrs[None], times=times).channel
    found = judged(y, h, (4,), pilots=(dmrs | (K % 24 == 0))[None], times=times)
    assert found < error(without, h) + 0.02


@pytest.mark.parametrize(("count", "offset"), [(64, 0), (200, 0.013)])
def test_a_still_channel_gains_by_all_its_snapshots(count, offset):
    s, times = scene(0, (4, 1), 1), np.arange(count)
    turns = np.exp(2j * np.pi * offset * times)[:, None, None, None]
    y = s.h[:, None] + gaussian(s.random, 4, count, *s.h.shape[1:])
    mean = error(mt.estimate(y.mean(1), s.array).channel, s.h)
    h = (s.h[:, None] * turns)[:, -1:]
    assert judged(y * turns, h, s.array, times=times, at=times[-1:]) < mean + 4


def test_a_moving_channel_is_not_blurred_by_means():
    random, times = np.random.default_rng(0), np.arange(48.0)
    h = sequences.moving(random, (4, 1), 1, K, times, 0.1, 0.05)
    y = h + 0.1 * gaussian(random, *h.shape)
    window = mt.estimate(y[16:32], (4,), times=times[16:32]).channel
    found = mt.estimate(y, (4,), times=times).channel
    assert error(found[19:29], h[19:29]) < error(window[3:13], h[19:29]) + 1


def test_an_unreliable_sequence_comes_back_as_it_came():
    y = gaussian(np.random.default_rng(0), 20, 2, 1, 2)
    y[7] = y[3]
    with pytest.warns(UserWarning, match="not denoised"):
        e = mt.estimate(y, (2,), times=np.arange(20))
    np.testing.assert_allclose(e.channel, y, rtol=1e-12)


@pytest.mark.parametrize("deviation", [3e-4, 0])
def test_a_long_clean_sweep_is_not_refused(deviation):
    random, k = np.random.default_rng(0), np.arange(6000)
    h = gaussian(random, 400) @ np.exp(-0.2j * np.pi * random.random((400, 1)) * k) / 20
    e = mt.estimate((h + deviation * gaussian(random, len(k)))[None, None], (1,))
    assert error(e.channel, h) < -69


def test_stray_entries_on_a_dead_antenna_are_no_pilots_of_its_own():
    s = scene(10)
    s.h[:, 3] = 0
    y = s.y * (np.arange(8) != 3)[:, None, None]
    clean = error(mt.estimate(y, s.array).channel, s.h)
    y[..., 40:42] += 10 * gaussian(s.random, *y.shape[:3], 2)
    assert error(mt.estimate(y, s.array).channel, s.h) < clean + 2


def test_each_antenna_alone_can_be_fitted_beside_a_sub_band_too_narrow_to_show_its_noise():
    s = scene(30, (4, 4), 1)
    y = s.y + 0.2 * s.h * gaussian(s.random, len(s.h), 1, 1, len(K))
    masks, layout = np.ones((len(y), 1, len(K)), bool), Layout(s.array)
    y = torch.tensor(y.swapaxes(1, 2))[:, None]
    data = Measurement(y, masks, layout, GivenNoise(), Recipe())
    parted = Contender(
        search, all_rows(len(y), data.device), data, (0.0,), nuisances=(Subbands((4,)),)
    )
    (proposal,) = each_antenna(parted)
    assert not proposal.rival.rendered.cause.any()


def test_a_strong_interferer_does_not_pass_for_uneven_noise_on_as_many_antennas_as_pilots():
    random = np.random.default_rng(0)
    jammer = 3 * gaussian(random, 64, 1, 1) * gaussian(random, 64)
    e = mt.estimate(1 + 0.3 * gaussian(random, 64, 1, 64) + jammer, (8, 8))
    assert error(e.channel, 1) < -35


def test_interference_over_a_faint_channel_on_few_pilots_is_no_long_channel():
    random = np.random.default_rng(0)
    s = Scene(random, scenes.waves(random, 32, (4, 4), 1, np.arange(18)), (4, 4), -10)
    scenes.interference(s)
    assert s.errors(mt.estimate(s.y, s.array).channel).max() < s.deviation**2


def test_a_noisy_antenna_shows_on_fewer_pilots_than_antennas():
    random, k = np.random.default_rng(0), np.arange(72)
    s = Scene(random, scenes.uma(random, 64, (8, 4), 1, k), (8, 4), 0, k % 4 == 0)
    scenes.noisy_antenna(s)
    assert db(s.errors(mt.estimate(s.y, s.array, pilots=s.pilots).channel).mean()) < -6


def test_a_strong_still_sequence_beats_the_plain_mean_of_its_snapshots():
    random = np.random.default_rng(0)
    h = scenes.uma(random, 4, (8, 2), 2, K[:48], longest=0.1)[:, None]
    y = h + 10**-2.25 * gaussian(random, 4, 12, *h.shape[2:])
    found = mt.estimate(y, (8, 2), times=range(12)).channel
    assert error(found, h) < error(y.mean(1, keepdims=True), h) - 1


def test_a_channel_that_fills_every_delay_but_few_angles_is_denoised():
    random = np.random.default_rng(1)
    angles = random.uniform(-1, 1, (12, 3, 1)) + 0.02 * random.normal(size=(12, 3, 40))
    gains = gaussian(random, 12, 120)
    arrays = np.exp(1j * np.pi * np.sin(angles).reshape(12, 120, 1) * np.arange(16))
    tones = np.exp(-2j * np.pi * random.laplace(0, 0.2, (12, 120, 1)) * K[:48])
    h = scenes.unit(np.einsum("br,brm,brk->bmk", gains, arrays, tones))[:, :, None]
    s = Scene(random, h, (16,), 30)
    assert db(s.errors(mt.estimate(s.y, s.array, noise_var=1e-3).channel).max()) < -32


def test_uneven_noise_shows_on_about_as_few_pilots_as_antennas():
    random, k = np.random.default_rng(0), K[:72]
    s = Scene(random, scenes.waves(random, 32, (8, 2), 1, k), (8, 2), 30, k % 4 == 0)
    s.noise *= 10 ** (random.normal(0, 5, (32, 16, 1, 1)) / 20)
    assert db(s.errors(mt.estimate(s.y, s.array, pilots=s.pilots).channel)).mean() < -41


def test_a_strong_channel_is_carried_on_under_an_interferer_on_part_of_the_band():
    random = np.random.default_rng(0)
    s = Scene(random, scenes.uma(random, 8, (4, 4), 2, K[:72]), (4, 4), 55)
    scenes.partial_interference(s)
    assert judged(s.y, s.h, s.array) < -60


def test_a_jammed_band_on_a_random_mask_is_no_sub_band_of_the_channel():
    random, k = np.random.default_rng(0), np.arange(288)
    h = scenes.uma(random, 32, (2, 1), 1, k, longest=0.1)
    s = Scene(random, h, (2, 1), -10, random.random(288) < 0.4)
    scenes.partial_interference(s)
    assert db(s.errors(mt.estimate(s.y, s.array, pilots=s.pilots).channel).max()) < 3


def test_strong_paths_that_overlap_are_followed_in_slow_motion():
    random, times = np.random.default_rng(0), np.arange(8.0)
    h = np.stack([sequences.moving(random, (4, 4), 1, K, times, 0.003, 0.05) for _ in range(8)])
    y = (h + 10**-1.5 * gaussian(random, *h.shape)).astype(np.complex64)
    assert judged(y, h, (4, 4), times=times) < -47

"""Sub-bands with gains of their own, against an estimator that is told where they are."""

from itertools import pairwise

import numpy as np
import pytest
import scenes
import torch
from scenes import Scene, db

import mtcpd_torch as mt
from mtcpd_torch.auto.model.pattern import pattern_of
from mtcpd_torch.auto.nuisance.borders import with_peaks
from mtcpd_torch.auto.nuisance.breaks import find_breaks
from mtcpd_torch.auto.nuisance.phase_steps import around, phase_steps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.arange(144)
MASKS = {"all": K >= 0, "comb": K % 2 == 1, "pairs": K % 6 < 2, "holes": (K % 4 != 1) & (K != 72)}


def scene(gains, breaks, pilots, snr_db=25, count=3):
    random = np.random.default_rng(0)
    h = scenes.uma(random, count, (4, 2), 1, K, longest=0.06)
    h = h * np.array(gains)[np.searchsorted(breaks, K, "right")]
    return Scene(random, h, (4, 2), snr_db, pilots)


def found(s):
    return find_breaks(s.y.transpose(0, 2, 1, 3)[:, None], pattern_of(s.pilots[None]))


@pytest.mark.parametrize("name", MASKS)
@pytest.mark.parametrize("breaks", [(96,), (24, 48, 72, 96, 120)])
def test_the_borders_are_found(name, breaks):
    assert set(found(scene((-1j) ** np.arange(6), breaks, MASKS[name]))) == {breaks}


@pytest.mark.parametrize("name", MASKS)
@pytest.mark.parametrize("snr_db", [0, 20, 50])
def test_a_smooth_channel_rarely_shows_a_border(name, snr_db):
    assert sum(map(bool, found(scene([1], (), MASKS[name], snr_db, 64)))) <= 2


@pytest.mark.parametrize("name", ["all", "comb", "holes"])
@pytest.mark.parametrize(
    ("gains", "breaks"), [([1, 1j, -1], (48, 96)), ([-1, 1], (32,)), ([0, 1, 0.3j], (40, 96))]
)
def test_it_is_as_good_as_each_subband_alone(name, gains, breaks):
    s = scene(gains, breaks, MASKS[name])
    parts = [
        mt.estimate(s.y[..., a:b], s.array, noise_var=s.deviation**2, pilots=s.pilots[a:b]).channel
        for a, b in pairwise([0, *breaks, len(K)])
    ]
    e = mt.estimate(s.y, s.array, pilots=s.pilots)
    error = db(s.errors(e.channel).mean())
    assert error < db(s.errors(np.concatenate(parts, -1)).mean()) + 1
    assert -3 < db(e.error_var.mean()) - error < 5


def test_a_border_that_could_be_on_either_side_of_a_gap_is_part_of_the_error():
    s = scene([1, -1], (59,), K % 2 == 1, 40)
    e = mt.estimate(s.y, s.array, pilots=s.pilots)
    assert abs(db(e.error_var.mean() / s.errors(e.channel).mean())) < 3
    assert db(np.mean(abs(e.channel - s.h)[..., K != 58] ** 2)) < -40


def test_a_batch_equals_a_loop_and_gradients_follow_the_subbands():
    plain, stepped = scene([1], (), K % 2 == 1), scene([1, -1], (59,), K % 2 == 1)
    y = torch.tensor(np.concatenate([plain.y, stepped.y]), dtype=torch.complex128)
    layer = mt.ChannelEstimator((4, 2), pilots=plain.pilots)
    out = layer(y.requires_grad_())
    torch.testing.assert_close(out, torch.stack([layer(x) for x in y.detach()]), atol=1e-5, rtol=0)
    # For a linear map A, the gradient of Re <p, A y> has the same inner product with y.
    value = (torch.tensor(scenes.gaussian(plain.random, *y.shape)).conj() * out).real.sum()
    (gradient,) = torch.autograd.grad(value, y)
    torch.testing.assert_close((gradient.conj() * y).real.sum(), value)


def test_bundles_are_found_on_a_random_mask():
    s = scene((-1j) ** np.arange(3), (48, 96), np.random.default_rng(1).random(len(K)) < 0.5, 30)
    assert set(found(s)) == {(48, 96)}


@pytest.mark.parametrize("fault", [scenes.garbage, scenes.noisy_antenna])
def test_another_fault_does_not_hide_a_border(fault):
    s = scene([1, -1], (96,), MASKS["all"])
    fault(s)
    assert all(96 in own for own in found(s))


def test_a_border_with_a_rival_in_its_gap_is_part_of_the_error():
    s = scene([1, -1], (104,), MASKS["pairs"], 40)  # 108 is the edge of a resource block
    e = mt.estimate(s.y, s.array, pilots=s.pilots)
    assert abs(db(e.error_var.mean() / s.errors(e.channel).mean())) < 4


@pytest.mark.parametrize("name", ["all", "comb", "holes"])
def test_mere_phase_steps_cost_little_against_a_band_without_them(name):
    stepped, plain = (scene(g, (48, 96), MASKS[name], 35, 8) for g in ([1, 1j, -1j], [1, 1, 1]))
    lost, usual = (
        db(s.errors(mt.estimate(s.y, s.array, pilots=s.pilots).channel).mean())
        for s in (stepped, plain)
    )
    assert lost < usual + 0.7


@pytest.mark.parametrize(("gain", "borders"), [(np.exp(2j), (59,)), (3j, None)])
def test_a_phase_step_is_measured_and_placed_and_a_gain_is_not_taken_for_one(gain, borders):
    s, guess = scene([1, gain], (59,), MASKS["all"], 30), (61,)
    smooth = scene([1], (), MASKS["all"]).h[:, :, 0]
    vectors = s.y[:, :, 0][..., around(guess, len(K))].swapaxes(1, 2)
    exact, steps, _ = phase_steps(vectors, smooth, np.full(3, s.deviation**2), s.pilots, guess)
    assert set(exact) == {borders}
    np.testing.assert_allclose(steps, np.angle(gain), atol=0.05)


def test_the_rounder_of_two_equally_high_borders_is_taken():
    heights = np.where(K == 97, 7.4, 7.0 * (K == 96))
    assert with_peaks((48,), heights, 3, np.ones((1, len(K))), K) == (48, 96)


def test_bundles_are_found_on_a_large_array_at_0_db():
    random, k = np.random.default_rng(0), np.arange(576)
    h = scenes.uma(random, 8, (8, 8), 1, k, longest=0.1)
    s = Scene(random, h * np.exp(2j * np.pi * random.random(12))[k // 48], (8, 8), 0, k % 2 == 0)
    apart = np.stack(np.split(s.y, 12, -1), 1)
    apart = mt.estimate(apart, noise_var=1, pilots=s.pilots[:48]).channel
    alone = s.errors(np.concatenate(apart.swapaxes(0, 1), -1)).mean()
    assert s.errors(mt.estimate(s.y, pilots=s.pilots).channel).mean() < 0.7 * alone


def test_interference_on_many_antennas_shows_no_border():
    random = np.random.default_rng(0)
    s = Scene(random, scenes.uma(random, 16, (8, 8), 2, np.arange(512)), (8, 8), 0)
    scenes.interference(s, level_db=0)
    assert not any(found(s))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("delay", [0, 0.01])
def test_a_phase_step_without_any_noise_is_kept(dtype, delay):
    h = np.ones((8, 1, 1)) * np.where(K < 96, 1, 1j) * np.exp(-2j * np.pi * delay * K)
    e = mt.estimate(h.astype(dtype), (4, 2), noise_var=0, pilots=K % 2 == 0)
    np.testing.assert_allclose(e.channel[..., ::2], h[..., ::2], atol=3e-3)


def test_two_borders_are_found_among_eighteen_pilots():
    random, k = np.random.default_rng(0), np.arange(72)
    h = scenes.waves(random, 8, (4, 2), 1, k, 0.08) * 1j ** (k // 24)
    assert set(found(Scene(random, h, (4, 2), 40, k % 4 == 1))) == {(24, 48)}


def test_a_weak_channel_in_a_third_of_a_random_mask_is_not_lost():
    s = scene([1, 0], (48,), np.random.default_rng(2).random(len(K)) < 0.4, 6, 16)
    e = mt.estimate(s.y, s.array, pilots=s.pilots)
    assert np.median(s.errors(e.channel) / s.errors(s.interpolated())) < 0.16


def test_the_edge_of_a_jammed_band_on_random_pilots_is_no_border():
    random = np.random.default_rng(0)
    s = Scene(random, scenes.waves(random, 16, (4, 2), 1, K), (4, 2), -10, random.random(144) < 0.4)
    s.noise[..., :48] *= 5
    assert sum(map(bool, found(s))) <= 1


def beside_a_narrow_subband(count):
    """A scene at 40 dB whose last sub-band has six pilots, too few to show a noisy antenna."""
    random, k = np.random.default_rng(0), np.arange(120)
    wide, narrow = (scenes.uma(random, count, (4, 2), 1, k, longest=0.05) for _ in range(2))
    return Scene(random, np.where(k < 96, wide, narrow), (4, 2), 40, k % 4 == 0)


def test_a_noisy_antenna_does_not_spoil_the_others_in_a_narrow_subband():
    s, errors = beside_a_narrow_subband(8), []
    for factor in (1, 30):
        s.noise[:, 0] *= factor
        channel = mt.estimate(s.y, s.array, pilots=s.pilots).channel
        errors.append(db(np.mean(abs(channel - s.h)[:, 1:, :, s.pilots] ** 2)))
    assert errors[1] < errors[0] + 2


def test_the_noise_that_one_sample_hands_on_leaves_the_others_alone():
    s = beside_a_narrow_subband(4)
    s.noise[0, 0] *= 30
    both, alone = (mt.estimate(y, s.array, pilots=s.pilots) for y in (s.y, s.y[1:]))
    np.testing.assert_allclose(both.channel[1:], alone.channel, atol=1e-5)
    np.testing.assert_allclose(both.error_var[1:], alone.error_var, rtol=1e-3)

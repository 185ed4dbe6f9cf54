"""Sequences of snapshots: `times` and `at`."""

import re

import numpy as np
import pytest
import scenes
import sequences
import torch
from helpers import nmse_db
from scenes import db, gaussian
from small_allocations import gaps

import mtcpd_torch as mt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ARRAY, K = (4, 2), np.arange(64)


def moving(times, dopplers=(0.11, -0.2, 0.03), seed=0, count=2, spread=0.0):
    """Plane waves `[B, T, M, 1, K]`; with `spread`, each is eight rays whose Dopplers differ."""
    random, total = np.random.default_rng(seed), 0
    for index, doppler in enumerate(dopplers):
        wave = scenes.waves(random, count, ARRAY, 1, K, paths=1) * np.exp(-0.3j * index * K)
        rays = doppler + spread * random.standard_normal((count, 8, 1))
        weights = (
            gaussian(random, count, 8, 1) / 8**0.5 if spread else np.full((count, 8, 1), 1 / 8)
        )
        gain = (weights * np.exp(2j * np.pi * rays * np.asarray(times, float))).sum(1)
        total = total + gain[..., None, None, None] * wave[:, None]
    return total / len(dopplers) ** 0.5


def noisy(h, snr_db):
    return h + 10 ** (-snr_db / 20) * gaussian(np.random.default_rng(7), *h.shape)


def error(channel, h, axes=None):
    return db(np.mean(abs(channel - h) ** 2, axes))


def test_one_snapshot_equals_no_times():
    y = noisy(moving([0]), 5)
    alone, timed = mt.estimate(y[:, 0], ARRAY), mt.estimate(y, ARRAY, times=[3.5])
    np.testing.assert_array_equal(timed.channel[:, 0], alone.channel)
    np.testing.assert_array_equal(timed.error_var[:, 0], alone.error_var)
    assert alone.paths.doppler is None


@pytest.mark.parametrize(("shift", "scale"), [(1e4, 1), (0, 2.5e-3), (-3, 1e6)])
def test_the_unit_and_origin_of_time_do_not_matter(shift, scale):
    times, at = np.array([0, 1, 2.5, 3, 4]), np.array([5, 0.5, 3])
    y = noisy(moving(times, spread=0.02), 5)
    e = mt.estimate(y, ARRAY, times=times, at=at)
    other = mt.estimate(y, ARRAY, times=(times + shift) * scale, at=(at + shift) * scale)
    np.testing.assert_allclose(other.channel, e.channel, atol=1e-6)
    np.testing.assert_allclose(other.error_var, e.error_var, rtol=1e-5)
    np.testing.assert_allclose(other.paths.doppler * scale, e.paths.doppler, atol=1e-6)


@pytest.mark.parametrize("times", [[0, 1], range(8), [0, 0.7, 2, 2.9, 4.4, 5]])
@pytest.mark.parametrize("method", ["auto", "steering"])
def test_exact_plane_waves_are_predicted_exactly(times, method):
    at = [-1, 0.5, max(times) + 1, max(times) + 6]
    e = mt.estimate(moving(times), ARRAY, method, times=list(times), at=at)
    assert error(e.channel, moving(at)) < -70
    np.testing.assert_allclose(np.sort(e.paths.doppler[:, :3]), [[-0.2, 0.03, 0.11]] * 2, atol=1e-5)


def test_a_prediction_hardly_depends_on_whether_the_snapshots_are_wanted_too():
    # With antenna phases, the estimates with and without the array are blended.
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 1, 1)))
    y = noisy(phases * moving(range(8), np.linspace(-0.4, 0.4, 8), count=8, spread=0.3), 20)
    alone = mt.estimate(y, ARRAY, times=range(8), at=range(8, 12)).channel
    with_snapshots = mt.estimate(y, ARRAY, times=range(8), at=range(12)).channel[:, 8:]
    assert error(alone, with_snapshots) < -18


@pytest.mark.parametrize("kind", ["datetime64[ns]", "timedelta64[ns]", "int64", "uint64"])
def test_dates_and_large_counters_lose_no_digit(kind):
    y, ticks = noisy(moving(range(4)), 10), 1_790_000_000 * 10**9 + 10 * np.arange(5)
    e = mt.estimate(y, ARRAY, times=ticks[:4].astype(kind), at=ticks[4:].astype(kind))
    plain = mt.estimate(y, ARRAY, times=range(4), at=[4])
    np.testing.assert_allclose(e.channel, plain.channel, atol=1e-6)
    step = 10 if "int" in kind else 1e-8
    np.testing.assert_allclose(e.paths.doppler * step, plain.paths.doppler, atol=1e-6)


def test_times_may_differ_by_sample():
    times = np.array([[0, 1, 2, 3], [5, 5.5, 7, 7.5], [9, 10, 11, 12]])
    y = np.concatenate([noisy(moving(own, count=1), 20) for own in times])
    e = mt.estimate(y, ARRAY, times=times, at=times[:, -1:] + 1)
    for own, channel in zip(times, e.channel, strict=True):
        assert error(channel, moving(own[-1:] + 1, count=1)) < -35


@pytest.mark.parametrize(
    ("times", "advice"),
    [
        (np.array([2**32 - 30, 2**32 - 10, 10, 30], np.uint32), r"give (np.unwrap.*)"),
        (np.array([0, 20, 20, 40]), r"each time: (.*)"),
    ],
)
def test_the_advice_on_a_bad_clock_works(times, advice):
    scope = {"np": np, "times": times, "y": moving((times - times[0]) / 20)}
    with pytest.raises(ValueError, match=advice) as refusal:
        mt.estimate(scope["y"], ARRAY, times=times)
    code = re.search(advice, str(refusal.value))[1]
    exec(code if "; " in code else f"times = {code}", scope)
    assert set(np.diff(scope["times"])) == {20}
    assert error(mt.estimate(scope["y"], ARRAY, times=scope["times"]).channel, scope["y"]) < -60


def test_a_repeated_snapshot_counts_once():
    y = noisy(moving([0, 1]), 5)
    once = mt.estimate(y, ARRAY, times=[0, 1], at=range(4))
    again = mt.estimate(y[:, [0, 1, 1, 0]], ARRAY, times=range(4))
    np.testing.assert_array_equal(again.channel, once.channel)
    np.testing.assert_array_equal(again.error_var, once.error_var)


def test_a_common_frequency_offset_costs_nothing():
    at = np.arange(14)
    h = moving(at, (0.004, -0.008, 0.01), count=6, spread=0.002)
    errors = []
    for offset in (0, 0.025):
        turn = np.exp(2j * np.pi * offset * at)[:, None, None, None]
        e = mt.estimate((noisy(h, 10) * turn)[:, [2, 11]], ARRAY, times=[2, 11], at=at)
        errors.append(error(e.channel, h * turn))
    assert errors[1] == pytest.approx(errors[0], abs=0.2)


def test_snapshots_help_each_other_and_the_error_grows_honestly():
    h = moving(range(13), count=12, spread=0.03)
    y = noisy(h, 0)[:, :10]
    e = mt.estimate(y, ARRAY, times=range(10), at=range(13))
    assert error(e.channel[:, :10], h[:, :10]) < error(mt.estimate(y, ARRAY).channel, h[:, :10]) - 4
    claimed = db(e.error_var.mean(0))
    assert (np.diff(claimed[9:]) > 1).all()
    assert abs(claimed - error(e.channel, h, (0, 2, 3, 4))).max() < 4


@pytest.mark.parametrize("kind", ["halves", "combs", "a snapshot without pilots"])
def test_masks_may_differ_by_snapshot(kind):
    t = np.arange(6)[:, None]
    masks = {"halves": t % 2 == K // 32, "combs": t % 2 == K % 2}.get(kind, (K >= 0) & (t != 2))
    h = moving(range(6), (0.02, -0.04, 0.05), count=4)
    y = np.where(masks[:, None, None], noisy(h, 10), np.nan)
    e = mt.estimate(y, ARRAY, pilots=masks, times=range(6))
    assert error(e.channel, h) < -22
    assert -3 < db(e.error_var.mean()) - error(e.channel, h) < 7


@pytest.mark.parametrize("kind", ["phase", "timing"])
def test_snapshots_that_do_not_fit_together_lose_nothing(kind):
    random = np.random.default_rng(3)
    h = scenes.uma(random, 24, (4, 4), 1, K, 120e3).reshape(3, 8, 16, 1, -1)
    jumps = random.random((2, 3, 8, 1, 1, 1))
    h = h[:, :1] * np.exp(2j * np.pi * (jumps[0] + 0.1 * jumps[1] * K * (kind == "timing")))
    y = noisy(h, 0)
    together = mt.estimate(y, (4, 4), times=range(8))
    assert error(together.channel, h) < error(mt.estimate(y, (4, 4)).channel, h) + 0.1


def test_unrelated_snapshots_are_denoised_and_claim_their_error():
    h = scenes.uma(np.random.default_rng(3), 24, (4, 4), 1, K, 120e3).reshape(3, 8, 16, 1, -1)
    e = mt.estimate(noisy(h, 0), (4, 4), times=range(8))
    assert error(e.channel, h) < -11
    assert abs(db(e.error_var.mean()) - error(e.channel, h)) < 2


def test_antenna_gains_are_learnt_over_all_snapshots():
    h = moving(range(8), count=4)
    skewed = h * (1 + 0.2 * gaussian(np.random.default_rng(1), 4, 1, 8, 1, 1))
    errors = [
        error(mt.estimate(noisy(x, 5), ARRAY, times=range(8)).channel, x) for x in (h, skewed)
    ]
    assert errors[1] < errors[0] + 4


def test_a_long_sequence_goes_window_by_window():
    at = [41, 0, 17.5, 30]
    e = mt.estimate(noisy(moving(range(40), count=1), 10), ARRAY, times=range(40), at=at)
    assert error(e.channel, moving(at, count=1), (0, 2, 3, 4)).max() < -30


def test_the_layer_has_the_gradient_of_its_linear_map():
    y = torch.tensor(noisy(moving(range(4), spread=0.02), 5), requires_grad=True)
    out = mt.ChannelEstimator(ARRAY, times=range(4))(y, at=[1.5, 4])
    probe = torch.tensor(gaussian(np.random.default_rng(0), *out.shape))
    (gradient,) = torch.autograd.grad(out, y, probe)
    torch.testing.assert_close((gradient.conj() * y).sum(), (probe.conj() * out).sum())


@pytest.mark.parametrize("antennas", [1, 4])
def test_small_allocations_are_near_the_ensembles_lmmse(antennas):
    assert max(gaps("UMa", antennas, 48, (-5, 20), 128)) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 1]}, r"\[\.\.\., 2, M, N, K\]"),
        ({"times": [0, 2, 2]}, r"times\[2\] is not after"),
        ({"times": [0, np.nan, 2]}, "NaN"),
        ({"times": [[0, 1, 2]] * 2}, "one per sample"),
        ({"times": np.arange(3).astype("datetime64[s]"), "at": [1]}, "give both alike"),
        ({"times": [0, 1, 2], "at": []}, "at least one"),
        ({"at": [1]}, "at needs times"),
        ({"times": [0, 1, 2], "method": "cpd"}, "cannot use times"),
        ({"times": [0, 1, 2], "pilots": np.ones((3, 64), bool)}, "per sample or one per snapshot"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(ValueError, match=message):
        mt.estimate(moving(range(3), count=3), ARRAY, **options)


def rays(times, doppler, seed):
    """A rich channel `[T, 4, 1, K]`, whose rays the array and the band cannot resolve."""
    return sequences.moving(
        np.random.default_rng(seed), (4, 1), 1, K, np.array(times), doppler, 0.1
    )


def test_two_snapshots_do_not_vouch_for_a_bend():
    h = np.stack([rays([0, 1, 2, 3], 0.05, seed) for seed in range(8)])
    e = mt.estimate(noisy(h[:, :2], 40), (4, 1), times=[0, 1], at=[2, 3])
    assert abs(db(e.error_var.mean(0)) - error(e.channel, h[:, 2:], (0, 2, 3, 4))).max() < 3


def test_a_prediction_that_fails_on_the_last_snapshot_says_so():
    h = np.stack([rays(range(8), 0.002, seed) for seed in range(4)])
    # Steady at first, the channel then turns into another, faster and faster.
    other, share = np.roll(h, 1, 0), (2.0 ** np.arange(-7, 1))[:, None, None, None] ** 2
    h = h + share * (other - h)
    e = mt.estimate(noisy(h[:, :7], 50), (4, 1), times=range(7), at=[7])
    assert db(e.error_var.mean()) > error(e.channel, h[:, 7:]) - 5


def test_two_snapshots_of_a_static_channel_are_held():
    h = np.stack([rays([0], 0, seed) for seed in range(16)])
    e = mt.estimate(noisy(h.repeat(2, 1), 35), (4, 1), times=[0, 1], at=[5])
    assert (error(e.channel, h, (1, 2, 3, 4)) < -30).all()


def test_two_snapshots_of_a_still_channel_predict_better_than_the_last_one():
    random = np.random.default_rng(0)
    h = np.stack(
        [sequences.moving(random, (4, 1), 1, np.arange(48), np.zeros(1), 0, 0.1) for _ in range(32)]
    )
    y = (h + 0.2 * scenes.gaussian(random, 32, 2, 4, 1, 48)).astype(np.complex64)
    e = mt.estimate(y, (4, 1), times=[1, 2], at=[5, 6])
    ratios = np.mean(abs(e.channel - h) ** 2, (1, 2, 3, 4)) / 0.2**2
    assert scenes.db(ratios).mean() < -1


@pytest.mark.parametrize("seed", [2, 3])
def test_a_jammed_part_of_the_band_is_not_taken_for_jitter(seed):
    random, k = np.random.default_rng(seed), np.arange(36)
    h = scenes.uma(random, 1, (4, 4), 1, k).repeat(8, 0)
    jammer = scenes.uma(random, 1, (4, 4), 1, k) * scenes.gaussian(random, 8, 1, 1, 36) * (k < 12)
    y = h + 0.1 * scenes.gaussian(random, *h.shape) + 5 * jammer
    blind, told = (mt.estimate(y, (4, 4), pilots=k >= first, times=range(8)) for first in (0, 12))
    assert nmse_db(blind.channel, h) < min(nmse_db(told.channel, h) + 3, -20)


def test_noise_at_the_borders_of_still_hops_is_no_jump():
    random, k = np.random.default_rng(0), np.arange(96)
    h = scenes.uma(random, 8, (4, 2), 1, k, longest=0.1)
    y = h + 0.5 * scenes.gaussian(random, *h.shape)
    pilots = k // 24 == np.arange(4)[:, None]
    hopped = y[:, None] * np.exp(1j * np.arange(4) ** 2)[:, None, None, None]
    e = mt.estimate(hopped, (4, 2), pilots=pilots[None], times=range(4), at=[0])
    assert db(e.error_var.mean()) < error(e.channel[:, 0], h) + 3

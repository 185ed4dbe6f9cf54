"""`auto` on real pilots, real noise and hardware that is not ideal."""

import warnings
from itertools import islice

import numpy as np
import pytest
import scenes
import sequences
import torch
from helpers import ROOT
from impairments import random_verdict, verdict_on_shared_pilots, verdict_over_time
from scenes import Scene, db

import mtcpd_torch as mt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.arange(192)


def scene(snr_db, pilots=None, array=(4, 4), ports=1, count=4, seed=0, make=scenes.uma):
    random = np.random.default_rng(seed)
    return Scene(random, make(random, count, array, ports, K, longest=0.08), array, snr_db, pilots)


def judged(s, **options):
    """The NMSE in dB, once the claimed error is known to match it."""
    e = mt.estimate(s.y, s.array, pilots=s.pilots, **options)
    error = db(s.errors(e.channel).mean())
    assert -3 < db(e.error_var.mean()) - error < 5
    return error


MASKS = {
    "comb": K % 4 == 1,
    "pairs": K % 6 < 2,
    "random": np.random.default_rng(1).random(192) < 0.35,
    "comb that skips DC": np.where(K < 96, K % 4 == 0, K % 4 == 1),
}


@pytest.mark.parametrize("name", MASKS)
@pytest.mark.parametrize("early", [0, 0.035, -0.06])
def test_the_error_between_pilots_keeps_falling_at_any_timing(name, early):
    for snr_db in (5, 30):
        s = scene(snr_db, MASKS[name], count=2)
        scenes.timing(s, early)
        assert judged(s) < -snr_db - 4


def test_a_weak_late_cluster_stays_late_unless_the_range_says_otherwise():
    s = scene(15, K % 4 == 0)
    first, late = (scenes.waves(s.random, 4, (4, 4), 1, K, 0.02) for _ in range(2))
    s.h = first + 0.3 * late * np.exp(-2j * np.pi * 0.18 * K)
    assert judged(s) < -25
    assert judged(s, delay_range=(-1 / 64, 15 / 64)) < -25
    s.h = first + 0.3 * late * np.exp(2j * np.pi * 0.07 * K)
    assert judged(s, delay_range=(-0.1, 0.1)) < -25


def test_a_mask_per_sample_equals_each_sample_alone():
    s, masks = scene(10), np.stack([K % 4 == 0, K % 3 == 1, K % 4 == 0, MASKS["random"]])
    y = np.where(masks[:, None, None], s.h + s.noise, np.nan)
    e = mt.estimate(y, s.array, pilots=masks)
    zeros = mt.estimate(np.nan_to_num(y), s.array)
    np.testing.assert_allclose(zeros.channel, e.channel)
    for sample, mask, channel in zip(y, masks, e.channel, strict=True):
        np.testing.assert_allclose(
            mt.estimate(sample, s.array, pilots=mask).channel, channel, atol=1e-6
        )


@pytest.mark.parametrize(
    ("fault", "cost_db"),
    [
        (scenes.noisy_antenna, 1.5),
        (scenes.dead_antenna, 3),
        (scenes.uneven_noise, 2),
        (scenes.jammed_band, 0.5),
        (scenes.garbage, 0.5),
        (scenes.partial_interference, 4),
        (scenes.gain_errors, 2),
        (scenes.linear_input, 3),
        (scenes.padded_input, 5),
        (scenes.interference, 10),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_fault_costs_little(fault, cost_db):
    s = scene(5)
    clean = judged(s)
    fault(s)
    assert judged(s) < clean + cost_db


@pytest.mark.parametrize("polarization", [None, "blocks", "interleaved"])
def test_the_noise_covariance_is_found_or_taken_as_given(polarization):
    s = scene(5, ports=2, count=1, array=(4, 2))
    y, h = ((x if polarization else x[..., :1, :]) for x in (s.h + s.noise, s.h))
    if polarization:
        y, h = (x.swapaxes(1, 2) if polarization == "blocks" else x for x in (y, h))
        y, h = (x.reshape(1, 16, 1, -1) for x in (y, h))
    source = scenes.gaussian(s.random, y.shape[1], 1)
    y = y + 3 * source[:, None] * scenes.gaussian(s.random, 192)
    truth = 9 * source @ source.conj().T + s.deviation**2 * np.eye(len(source))
    blind = mt.estimate(y, s.array, polarization=polarization)
    given = mt.estimate(y, s.array, polarization=polarization, noise_cov=truth)
    assert np.linalg.norm(blind.noise_cov[0] - truth) < 0.25 * np.linalg.norm(truth)
    np.testing.assert_allclose(given.noise_cov[0], truth, rtol=1e-6)
    assert db(blind.noise_var) == pytest.approx(-5, abs=1)
    assert max(db(np.mean(abs(e.channel - h) ** 2)) for e in (blind, given)) < -10


def test_a_given_noise_level_is_only_the_floor():
    s = scene(10)
    scenes.interference(s, 20, users=1)
    assert judged(s, noise_var=0.1) < -10
    assert judged(s, noise_var=0.1, method="steering") < -8


def test_a_right_noise_level_holds_where_the_channel_hides_the_floor():
    torch.manual_seed(0)
    k, delays, angles = torch.arange(48), 0.45 * torch.rand(48, 30, 1), torch.rand(48, 1, 30)
    gains = torch.randn(48, 1, 30, dtype=torch.complex64) / 30**0.5
    beams = gains * torch.exp(2j * torch.pi * angles * torch.arange(16)[:, None])
    h = (beams @ torch.exp(-2j * torch.pi * delays * k))[:, :, None]
    y = h + 0.003**0.5 * torch.randn_like(h)
    e = mt.estimate(y, (16,), pilots=k % 2 == 0, noise_var=0.003)
    assert e.noise_cov.diagonal(dim1=1, dim2=2).real.min() > 0.003 / 2


@pytest.mark.parametrize("factor", [0, 0.3, 0.7, 3, 1e4])
@pytest.mark.parametrize("pilots", [None, MASKS["comb"], MASKS["random"]])
@pytest.mark.parametrize("snr_db", [-8, 15])
def test_a_wrong_noise_level_gives_way_to_the_floor_that_shows(snr_db, pilots, factor):
    s = scene(snr_db, pilots, make=scenes.waves)
    told = factor * s.deviation**2
    assert judged(s, noise_var=told) < judged(s) + 0.5
    e = mt.estimate(s.y, s.array, pilots=pilots, noise_var=told)
    np.testing.assert_allclose(e.noise_var, told, rtol=1e-6)
    np.testing.assert_allclose(e.noise_cov[:, 0, 0].real, s.deviation**2, rtol=0.25)


@pytest.mark.parametrize("uneven", [False, True])
def test_a_step_or_uneven_tones_do_not_raise_the_noise_level(uneven):
    random = np.random.default_rng(2)
    tones = np.r_[-20:0:2, -1:30:2] if uneven else np.arange(-26, 26, 2)
    h = scenes.waves(random, 12, (4, 1), 2, tones, 0.03) * np.exp(-2j * np.pi * 0.07 * tones)
    s = Scene(random, h if uneven else h * np.where(tones > 0, -1j, 1), (4,), 32)
    with warnings.catch_warnings(action="ignore"):
        e = mt.estimate(s.y, s.array)
    assert db(np.median(e.noise_var)) == pytest.approx(-32, abs=1.5)
    assert db(s.errors(e.channel).mean()) < -32


def unreliable(y, array, words, **options):
    with pytest.warns(UserWarning, match=words) as caught:
        e = mt.estimate(y, array, **options)
    assert len(caught) == 1
    assert not e.reliable.any()
    np.testing.assert_allclose(e.channel, y, rtol=1e-6)


def test_what_contradicts_the_model_comes_back_as_it_was_with_one_warning():
    s = scene(20)
    unreliable(s.y[..., :1], s.array, "too few entries.*noise_var")
    unreliable(s.y, s.array, "does not fit.*delay_range", delay_range=(0.4, 0.5))
    flat = s.h[..., :1] * 1j ** s.random.integers(4, size=192) + s.noise
    unreliable(flat, s.array, "divide the pilot symbols out")
    s = scene(5, array=(2, 1))
    scenes.padded_input(s)
    unreliable(s.y, s.array, "unreliable")


@pytest.mark.parametrize("snr_db", [-20, 0, 20, 60])
@pytest.mark.parametrize("array", [(1, 1), (4, 1), (4, 4)])
def test_clean_input_never_warns(array, snr_db):
    e = mt.estimate(scene(snr_db, array=array, count=3).y, array)
    assert e.reliable.all()


def test_a_strong_channel_that_fills_every_delay_is_not_flagged():
    random = np.random.default_rng(0)
    s = scenes.Scene(random, scenes.uma(random, 24, (4, 4), 1, np.arange(64), 1.5e6), (4, 4), 50)
    assert mt.estimate(s.y, s.array).reliable.all()


def test_random_scenes_are_no_worse_than_in_release_0_3():
    """The file holds that release's verdicts. `benchmarks/impairments.py --against` runs more."""
    seeds, *stored = np.loadtxt(ROOT / "tests/stored/scenes-0.3.csv", delimiter=",").T
    was_reliable, old_error, old_claim = stored
    reliable, error, *worse, claim = np.array([random_verdict(int(seed))[1] for seed in seeds]).T
    assert error.mean() <= old_error.mean()
    assert (error > old_error + 1).mean() <= 0.02
    assert (claim[reliable > 0] < -5).sum() <= (old_claim[was_reliable > 0] < -5).sum()
    assert reliable.mean() >= 0.95
    assert (np.max(worse, 0)[reliable > 0] > 0.5).sum() <= 3
    assert abs(np.median(claim[reliable > 0])) < 1.5


def test_impaired_samples_keep_batches_scale_and_gradients():
    s = scene(10, K % 2 == 0, array=(4, 2), count=3)
    clean = s.noise.copy()
    for fault in (scenes.interference, scenes.garbage, scenes.gain_errors):
        fault(s)
    s.noise[0] = clean[0]
    y = torch.tensor(s.h + s.noise, requires_grad=True)
    layer = mt.ChannelEstimator(s.array, pilots=s.pilots)
    out = layer(y)
    torch.testing.assert_close(out, torch.stack([layer(x) for x in y.detach()]), atol=1e-5, rtol=0)
    torch.testing.assert_close(out, layer(y.detach() * 3e-9) / 3e-9, atol=1e-5, rtol=0)
    probe = torch.tensor(scenes.gaussian(s.random, *y.shape))
    (gradient,) = torch.autograd.grad(out, y, probe)
    torch.testing.assert_close((gradient.conj() * y).sum(), (probe.conj() * out).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_cov": np.eye(3)}, r"give \[16, 16\]"),
        ({"noise_cov": -np.eye(16)}, "positive definite"),
        ({"noise_cov": np.tri(16)}, "Hermitian"),
        ({"delay_range": (0.2, 0.1)}, "rising"),
        ({"delay_range": (0, 0.4), "pilots": K % 4 == 0}, "at most 0.25"),
        ({"pilots": np.ones((3, 192), bool)}, "one mask per sample"),
        ({"delay_range": (0, 0.1), "method": "mtcpd"}, "cannot use delay_range"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        mt.estimate(scene(0).y, (4, 4), **options)


def test_a_weak_first_arrival_stays_early():
    s = scene(15, K % 4 == 0)
    first, main = (scenes.waves(s.random, 4, (4, 4), 1, K, 0.003) for _ in range(2))
    s.h = 0.25 * first * np.exp(2j * np.pi * 0.024 * K) + main * np.exp(2j * np.pi * 0.004 * K)
    assert judged(s) < -25


@pytest.mark.parametrize("early", [0.05, 0.06])
def test_an_early_channel_on_a_narrow_band_keeps_its_copy(early):
    """On six pilots, its flank lies more than a quarter of a window before zero."""
    random, k = np.random.default_rng(1), np.arange(24)
    s = scenes.Scene(random, scenes.uma(random, 8, (4, 2), 1, k), (4, 2), 25, k % 4 == 0)
    scenes.timing(s, early)
    assert scenes.db(s.errors(mt.estimate(s.y, s.array, pilots=s.pilots).channel).mean()) < -20


def test_a_close_call_between_two_copies_of_a_delay_is_part_of_the_error():
    """A cluster is moved from plainly late to plainly early. Its copy is late throughout."""
    s, claims = scene(30, K % 4 == 0, count=1), []
    first, other = (scenes.waves(s.random, 1, (4, 4), 1, K, 0.001) for _ in range(2))
    for delay in np.linspace(0.19, 0.235, 10):
        s.h = first + 0.3 * other * np.exp(-2j * np.pi * delay * K)
        claims.append(scenes.db(mt.estimate(s.y, s.array, pilots=s.pilots).error_var[0]))
    assert max(claims[0], claims[-1]) < -35
    assert max(claims) > -18


def test_a_jammer_at_the_edge_of_the_band_does_not_hide_under_the_taper():
    random = np.random.default_rng(0)
    s = scenes.Scene(random, scenes.uma(random, 4, (4, 4), 2, np.arange(192)), (4, 4), 5)
    clean = s.errors(mt.estimate(s.y, s.array).channel).mean()
    s.noise[..., :12] *= 4
    assert s.errors(mt.estimate(s.y, s.array).channel).mean() < 1.5 * clean


def test_fast_hops_are_ahead_of_straight_lines_between_their_snapshots():
    drawn = (sequences.draw(seed) for seed in range(33000, 34500))
    fast = (s for s in drawn if s.label[0].startswith("hops") and "0.15, between" in s.label[0])
    leads = [verdict_over_time(s).over_lines_db for s in islice(fast, 8)]
    assert np.mean(leads) < -1


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("blocks", [1, 2])
def test_streams_that_share_few_pilots_are_ahead_of_despreading(blocks, pairs):
    drawn = (sequences.shared(seed) for seed in range(400))
    fitting = [
        x for x in drawn if x[0].pilots.shape[1] == 12 * blocks and x[0].pilots[0, 1] == pairs
    ]
    leads = [verdict_on_shared_pilots(*x).over_lines_db for x in fitting[:12]]
    assert np.median(leads) < -2


def test_a_path_ahead_of_zero_on_six_pilots_does_not_wrap_around():
    random, k = np.random.default_rng(0), np.arange(24)
    h = scenes.waves(random, 32, (4, 2), 4, k, 0.08) * np.exp(2j * np.pi * 0.026 * k)
    s = scenes.Scene(random, h, (4, 2), 40, k % 4 == 2)
    e = mt.estimate(s.y, s.array, noise_var=s.deviation**2, pilots=s.pilots)
    assert (s.errors(e.channel) > 0.01).sum() <= 1

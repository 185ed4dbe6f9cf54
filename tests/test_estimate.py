import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from einops import rearrange
from helpers import CPU_BACKENDS, db, nmse_db, noisy, randn, uma, unit_power, wave, waves

import mtcpd_torch as mt
from mtcpd_torch.auto.recipe import RECIPES
from mtcpd_torch.estimator import run
from mtcpd_torch.numerics import batching
from mtcpd_torch.options import Options
from mtcpd_torch.paper import rank

METHODS = ["auto", "steering", "mtcpd", "cpd"]
each_method = pytest.mark.parametrize("method", METHODS)


@pytest.mark.parametrize(("snr_db", "count"), [(-24, 16), (-12, 8), (4, 4), (20, 2)])
def test_auto_beats_the_paper_and_knows_its_error(snr_db, count):
    h = uma(count)
    y = noisy(h, snr_db)
    e, paper = mt.estimate(y), mt.estimate(y, method="mtcpd")
    assert nmse_db(e.channel, h) < nmse_db(paper.channel, h) - 5
    assert (10 * e.noise_var.log10() + snr_db).abs().max() < 0.5
    assert db(e.error_var.mean()) == pytest.approx(nmse_db(e.channel, h), abs=2)
    assert db(paper.error_var.mean()) == pytest.approx(nmse_db(paper.channel, h), abs=3)
    assert e.structure["steering"].mean() > 0.9


def test_never_worse_than_the_input():
    h = uma(1)
    e = mt.estimate(noisy(h, 30))
    assert nmse_db(e.channel, h) < -38
    assert db(e.noise_var) == pytest.approx(-30, abs=0.5)
    assert nmse_db(mt.estimate(h).channel, h) < -40


@pytest.mark.parametrize("snr_db", [-10, 0, 10, 30])
def test_a_rayleigh_channel_gets_the_wiener_filter(snr_db):
    h = randn(4, 32, 2, 128, seed=7)
    e = mt.estimate(noisy(h, snr_db), (4, 8), noise_var=10 ** (-snr_db / 10))
    assert nmse_db(e.channel, h) == pytest.approx(-db(1 + 10 ** (snr_db / 10)), abs=0.1)
    assert e.structure["diffuse"].mean() > 0.9


@pytest.mark.parametrize("method", ["auto", "steering"])
def test_pure_noise_gives_nearly_nothing(method):
    y = randn(16, 32, 2, 128)
    assert db(mt.estimate(y, (4, 8), method).channel.abs().square().mean()) < -28


def test_an_uncalibrated_array_gets_free_factors():
    h = uma(4) * torch.exp(1j * randn(4, 64, 1, 1).angle())
    assert nmse_db(mt.estimate(noisy(h, 0)).channel, h) < -18
    h = uma(4) * torch.exp(1j * randn(4, 64, 2, 1).angle())  # no antenna gains explain this
    e = mt.estimate(noisy(h, 0))
    assert nmse_db(e.channel, h) < -15
    assert e.structure["free"].min() > 0.9


@pytest.mark.parametrize("backend", CPU_BACKENDS)
def test_the_paths_are_the_true_ones(backend):
    truth = [((0.11, -0.32), 0.05, [1, 0.5j]), ((-0.4, 0.2), 0.62, [-0.3, 0.2 + 0.2j])]
    h = sum(
        wave((3, 8, 100), (*spatial, -delay)).reshape(24, 1, 100) * torch.tensor(gains)[:, None]
        for spatial, delay, gains in truth
    )
    paths = mt.estimate(noisy(h, 40), (3, 8), "steering", 2, backend=backend).paths
    spatial, delay, gains = map(np.array, zip(*truth, strict=True))
    np.testing.assert_allclose(paths.spatial_frequency, spatial, atol=5e-4)
    np.testing.assert_allclose(paths.delay, delay, atol=5e-5)
    np.testing.assert_allclose(paths.gains, gains, atol=5e-3)
    assert paths.valid.all()


def test_one_path_reaches_the_cramer_rao_bound():
    """Three real frequencies and one complex gain take in 2.5 noise variances."""
    h = torch.stack([waves((4, 4, 32), paths=1, seed=seed) for seed in range(300)])
    e = mt.estimate(noisy(h, 0), (4, 4), "steering", 1)
    assert nmse_db(e.channel, h) == pytest.approx(db(2.5 / 512), abs=0.5)


def test_guard_bands_a_dc_null_and_a_gap_are_filled_in():
    h, pilots = uma(4), torch.ones(512, dtype=torch.bool)
    pilots[:10] = pilots[-10:] = pilots[256] = pilots[100:112] = False
    e = mt.estimate(noisy(h, 0).masked_fill(~pilots, math.nan), pilots=pilots)
    assert nmse_db(e.channel, h) < -20
    assert nmse_db(e.channel[..., 100:112], h[..., 100:112]) < -18


@pytest.mark.parametrize(("comb", "offset"), [(2, 1), (3, 0), (4, 3)])
@pytest.mark.parametrize("calibrated", [True, False])
def test_a_comb_takes_the_physical_alias(comb, offset, calibrated):
    h = waves((4, 8, 240), 2, paths=4, longest=0.95 / comb)
    h = h if calibrated else unit_power(h * randn(32, 1, 1))
    e = mt.estimate(noisy(h, 10), (4, 8), pilots=torch.arange(240) % comb == offset)
    assert nmse_db(e.channel, h) < -20


def test_a_rich_channel_is_interpolated_between_the_teeth():
    h = unit_power(torch.fft.fft(randn(16, 1, 40), 128))
    e = mt.estimate(noisy(h, 20), (4, 4), noise_var=0.01, pilots=torch.arange(128) % 2 == 1)
    assert nmse_db(e.channel, h) < -17


@each_method
@pytest.mark.parametrize(("name", "order"), [("blocks", "(p m)"), ("interleaved", "(m p)")])
def test_dual_polarisation_is_two_ports(method, name, order):
    y, change = noisy(waves((2, 3, 32), 4), 5), f"m (n p) k -> {order} n k"
    dual = mt.estimate(rearrange(y, change, p=2), (2, 3), method, polarization=name)
    expected = rearrange(mt.estimate(y, (2, 3), method).channel, change, p=2)
    torch.testing.assert_close(dual.channel, expected)


@pytest.mark.parametrize("method", ["mtcpd", "cpd"])
@pytest.mark.parametrize("rule", [5, "pcm", "pcm-stop", "noise"])
def test_the_papers_methods_are_a_decomposition_and_a_rule(method, rule):
    y = noisy(uma(2, 64).cdouble(), 0)
    e = mt.estimate(y, method=method, rank=rule, noise_var=1.0)
    slices = rearrange(y, "b (x y) n k -> b n x y k", x=8)
    d = mt.decompose(slices, "prime" if method == "mtcpd" else "none")
    keep = rank.select(d, rule, torch.ones(2, 2))
    assert e.rank.equal(keep.sum(-1))
    torch.testing.assert_close(
        e.channel, rearrange(d.reconstruct(keep), "b n x y k -> b (x y) n k")
    )


@each_method
def test_a_batch_equals_a_loop_in_chunks_too(method, monkeypatch):
    h = torch.stack([waves((4, 4, 60), 2, paths=1 + seed, seed=seed) for seed in range(6)])
    h[2] *= randn(16, 1, 1)
    y = noisy(h.cdouble(), 5)
    y[3] = 0
    monkeypatch.setattr(batching, "memory_budget", lambda *_: 4 * 16 * y[0].numel())
    e = mt.estimate(y.unflatten(0, (2, 3)), (4, 4), method)
    assert not e.channel[1, 0].any()
    for index, sample in zip(np.ndindex(2, 3), y, strict=True):
        alone = mt.estimate(sample, (4, 4), method)
        torch.testing.assert_close(e.channel[index], alone.channel)
        torch.testing.assert_close(e.error_var[index], alone.error_var)
        assert e.rank[index].equal(alone.rank)


@each_method
@pytest.mark.parametrize("seed", range(12))
def test_any_sizes_give_a_finite_estimate(method, seed):
    random = np.random.default_rng(seed)
    x, y, ports = random.choice([1, 1, 2, 3, 5], 3).tolist()
    subcarriers = int(random.choice([1, 2, 3, 7, 24, 101]))
    h = waves((x, y, subcarriers), ports, 2, seed)
    snr_db = random.choice([0, 20, 300])
    e = mt.estimate(noisy(h, snr_db), (x, y), method, "noise", 10 ** (-snr_db / 10))
    assert (e.channel.shape, e.rank.shape, e.error_var.shape) == (h.shape, (ports,), ())
    assert nmse_db(e.channel, h) < 3
    blind = mt.estimate(noisy(h, snr_db), (x, y), method)
    assert all(t.isfinite().all() for t in (blind.channel, blind.noise_var, blind.error_var))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"array": (4, 4)}, ValueError, "8 base-station antennas"),
        ({"array": (2, 2)}, ValueError, "polarization"),
        ({"array": 8}, ValueError, r"\(M,\)"),
        ({"method": "omp"}, ValueError, "steering"),
        ({"rank": 0}, ValueError, "at least 1"),
        ({"rank": True}, ValueError, "at least 1"),
        ({"rank": "pcm"}, ValueError, "does not suit"),
        ({"rank": "avg", "method": "mtcpd"}, ValueError, "pcm-stop"),
        ({"rank": 9, "max_rank": 4}, ValueError, "exceeds"),
        ({"tensorization": "prime"}, ValueError, "mtcpd"),
        ({"polarization": "dual"}, ValueError, "interleaved"),
        ({"noise_var": -3}, ValueError, "not in dB"),
        ({"noise_var": [1, 2]}, ValueError, "one per sample"),
        ({"noise_var": "high"}, TypeError, "numbers"),
        ({"pilots": [0, 2, 4]}, ValueError, "bool mask"),
        ({"pilots": [False] * 16}, ValueError, "no subcarrier"),
        ({"pilots": [True, False] * 8, "method": "cpd"}, ValueError, "every subcarrier"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        mt.estimate(randn(3, 8, 1, 16), **{"array": (2, 4)} | arguments)


@pytest.mark.parametrize("seed", range(6))
def test_a_lone_peak_is_moved_to_the_top_of_its_lobe(seed):
    """With the joint fit turned off, the place is the one that the spectrum's slopes gave."""
    shape, random = (6, 8, 100), np.random.default_rng(seed)
    place = random.uniform(-0.5, 0.5, 3)
    pilots = torch.arange(100) < (100, 40)[seed % 2]
    y = noisy(wave(shape, place * (1, 1, -1)).flatten(0, 1)[:, None], 10)
    recipe = replace(RECIPES["steering"], refit=False)
    paths = run(y, Options(shape[:2], "steering", 1), pilots=pilots, recipe=recipe)[0].paths
    found = np.array([*paths.spatial_frequency[0], paths.delay[0]])
    bins = ((found - place + 0.5) % 1 - 0.5) * (6, 8, int(pilots.sum()))
    assert abs(bins).max() < 0.06

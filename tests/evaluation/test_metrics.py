"""The evaluation's parts against their definitions."""

import math

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import nmse_db, noisy, randn, uma, wave

import mtcpd_torch as mt
from mtcpd_torch.evaluation import baselines, sources, statistics, terms
from mtcpd_torch.evaluation.baselines import joint_lmmse
from mtcpd_torch.evaluation.metrics import measure, sum_rate
from mtcpd_torch.files.multipath import Multipath
from mtcpd_torch.options import Options


@pytest.mark.parametrize("ue_antennas", [1, 2, 3])
def test_metrics_are_the_papers_formulas(ue_antennas):
    h = randn(2, 6, ue_antennas, 5)
    estimate = noisy(h, 0)
    found = measure(h, estimate, 10)
    np.testing.assert_allclose(found["error"], (h - estimate).flatten(1).norm(dim=1), rtol=1e-5)
    np.testing.assert_allclose(found["slice_error"], (h - estimate).norm(dim=(1, 3)).mean(1), 1e-5)
    true, guess = (t.permute(0, 3, 1, 2).numpy() for t in (h, estimate))
    noise = (abs(true) ** 2).mean((1, 2, 3), keepdims=True) / 10
    for streams in (1, 2):
        if streams > ue_antennas:
            assert found["se2"].isnan().all()
            continue
        precoder = np.linalg.svd(guess)[0][..., :streams] / streams**0.5
        gain = precoder.conj().mT @ true
        rates = np.log2(np.linalg.det(np.eye(streams) + gain @ gain.conj().mT / noise).real)
        np.testing.assert_allclose(found[f"se{streams}"], rates.mean(1), rtol=1e-4)


def test_a_zero_estimate_has_no_rate():
    found = measure(randn(1, 4, 2, 3), torch.zeros(1, 4, 2, 3, dtype=torch.complex64), 10)
    assert (found["se1"].item(), found["se2"].item()) == (0, 0)


@pytest.mark.parametrize("tensorization", ["prime", "none", ((8,), (2, 4), (8, 6))])
def test_stored_terms_give_back_the_decomposition(tensorization):
    h = uma(2, 48).transpose(1, 2).reshape(2, 2, 8, 8, 48)
    y = noisy(h, 0)
    d = mt.decompose(y, tensorization, 12)
    restored = terms.restore(terms.compact(d), d.tensorization, y)
    assert nmse_db(restored.reconstruct(7), d.reconstruct(7).flatten(0, 1)) < -90
    errors = [(d.reconstruct(r) - h).flatten(1).norm(dim=1) for r in range(1, 13)]
    np.testing.assert_allclose(terms.rank_errors(d, h), torch.stack(errors, 1), rtol=1e-4)


def test_stored_terms_refuse_other_noise():
    d = mt.decompose(randn(1, 1, 4, 4, 16), "none", 3)
    with pytest.raises(ValueError, match="do not fit"):
        terms.restore(terms.compact(d), d.tensorization, randn(1, 1, 4, 4, 16, seed=1))


def test_the_wiener_filters_solve_the_normal_equations():
    paths = Multipath(randn(1, 3, 2, 2), torch.tensor([[0.1, 0.25]], dtype=torch.float64))
    h = paths.response(5)
    y = noisy(h, 0)
    tones = np.exp(-2j * np.pi * np.outer([0.1, 0.25], np.arange(5)))
    powers = (abs(paths.coeff[0].numpy()) ** 2).sum((0, 1))
    array = np.einsum("ink,jnk->ij", h[0], h[0].numpy().conj())
    cases = [
        (baselines.Lmmse.genie(h, paths), np.einsum("l,li,lj->ij", powers, tones, tones.conj())),
        (baselines.Lmmse.learn([h]), np.einsum("mni,mnj->ij", h[0], h[0].numpy().conj())),
    ]
    for wiener, frequency in cases:
        covariance = np.kron(array / array.trace(), frequency / frequency.trace()) / 2
        gain = covariance @ np.linalg.inv(covariance + 0.03 * np.eye(15))
        expected = gain @ y[0, :, 1].numpy().ravel()
        np.testing.assert_allclose(wiener.filter(y, 0.03)[0, :, 1].ravel(), expected, atol=1e-4)


def test_dft_keeps_a_wave_on_the_grid():
    h = wave((4, 8, 64), (1 / 4, 3 / 8, -5 / 64)).reshape(1, 32, 1, 64)
    assert nmse_db(baselines.dft(noisy(h, 0), 1.0, Options((4, 8))), h) < -15


@pytest.mark.parametrize("name", ["mean", "median"])
def test_intervals_match_scipys_bootstrap(name):
    values = np.random.default_rng(0).exponential(size=401)
    result = scipy.stats.bootstrap(
        (values,), getattr(np, name), method="percentile", random_state=np.random.default_rng(0)
    )
    expected = (getattr(np, name)(values), *result.confidence_interval)
    assert getattr(statistics, name)(values) == pytest.approx(expected, abs=0.012)


def test_noise_depends_only_on_seed_index_and_snr():
    zeros = torch.zeros(4, 16, 2, 64, dtype=torch.complex64)
    noise, variance = sources.add_noise(zeros, 3, 0, -10.0)
    assert variance == pytest.approx(10 / 2048)
    assert noise.abs().square().mean() == pytest.approx(variance, rel=0.05)
    assert sources.add_noise(zeros[:1], 3, 2, -10)[0][0].equal(noise[2])
    for other in (
        noise[1:],
        sources.add_noise(zeros, 4, 0, -10)[0],
        sources.add_noise(zeros, 3, 0, 0)[0],
    ):
        assert (
            torch.vdot(other[0].ravel(), noise[0].ravel()).abs()
            < 0.1 * other[0].norm() * noise[0].norm()
        )


def test_users_on_orthogonal_beams_share_the_power_and_hear_nothing_else():
    channel = torch.eye(4, dtype=torch.complex64)[None, :2, :, None, None].expand(-1, -1, -1, 2, 3)
    assert float(sum_rate(channel, channel, 10)) == pytest.approx(2 * math.log2(1 + 2 * 10 / 2))
    assert float(sum_rate(channel, channel.flip(1), 10)) == pytest.approx(0)


def test_the_joint_filter_is_the_posterior_mean():
    """Two users with one port, and a channel of two known taps."""
    k, gains = torch.arange(12), torch.tensor([1.0, 4.0])
    taps = torch.exp(-1j * torch.outer(k, torch.tensor([0.1, 0.5]))) / 2**0.5
    pilots, y = randn(2, 1, 12).sgn(), randn(3, 12, seed=1)
    model = torch.cat([g.sqrt() * x.T * taps for g, x in zip(gains, pilots, strict=True)], 1)
    mean = torch.linalg.solve(model.mH @ model + 0.5 * torch.eye(4), model.mH @ y.T)
    expected = gains.sqrt()[:, None, None] * (taps @ mean.view(2, 2, 3)).mT
    found = joint_lmmse(y, gains, taps @ taps[0].conj(), pilots, 0.5)
    torch.testing.assert_close(found[:, :, 0], expected, atol=1e-4, rtol=0)

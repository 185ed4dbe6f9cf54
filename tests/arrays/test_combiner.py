"""Hybrid receivers."""

import numpy as np
import pytest
import shapes
from scenes import db, gaussian

import mtcpd_torch as mt

F = 3.5e9


def received(leading=(), chains=16, snr_db=10, ports=1, **more):
    """The channel on an 8 x 4 panel, the data of the chains, and the combiner."""
    random = np.random.default_rng(0)
    h = shapes.links(random, 4, shapes.grid(8, 4, F), shapes.band(F, None, 96), ports=ports, **more)
    h = h.reshape(*h.shape[:-3], -1, 1, 96)
    combiner = (
        np.exp(2j * np.pi * random.random((*leading, chains, h.shape[-3]))) / h.shape[-3] ** 0.5
    )
    y = np.einsum("...lm,...mnk->...lnk", combiner, h)
    return h, (y + 10 ** (-snr_db / 20) * gaussian(random, *y.shape)).astype(np.complex64), combiner


def nmse(e, h):
    return db(np.mean(abs(e.channel - h) ** 2))


def test_the_error_falls_with_the_snr():
    errors = []
    for snr_db in (0, 20, 40):
        h, y, combiner = received(snr_db=snr_db)
        e = mt.estimate(y, (8, 4), combiner=combiner)
        errors.append(nmse(e, h))
        assert -3 < db(e.error_var.mean()) - errors[-1] < 6
        assert db(e.noise_var.mean()) == pytest.approx(-snr_db, abs=0.5)
    assert errors[0] < -14
    assert np.diff(errors).max() < -15
    assert e.noise_cov.shape == (4, 16, 16)


@pytest.mark.parametrize(
    ("leading", "times"), [((4,), None), ((3,), range(3)), ((4, 3), range(3)), ((4,), range(3))]
)
def test_a_combiner_per_sample_or_snapshot(leading, times):
    each = leading == (4,) and times is not None
    h, y, combiner = received((4, 1) if each else leading, times=times)
    given = {"combiner": combiner[:, 0] if each else combiner, "times": times}
    assert nmse(mt.estimate(y, (8, 4), pilots=np.arange(96) % 2 == 0, **given), h) < -19


def test_its_scale_changes_nothing_and_it_may_mix_the_polarisations():
    h, y, combiner = received(chains=32, ports=2)
    e = mt.estimate(y, (8, 4), polarization="interleaved", combiner=combiner)
    scaled = mt.estimate(1024 * y, (8, 4), polarization="interleaved", combiner=1024 * combiner)
    assert nmse(e, h) < -20
    assert nmse(scaled, e.channel) < -60
    np.testing.assert_allclose(scaled.error_var, e.error_var, rtol=1e-3)
    assert e.paths.gains.shape[-1] == 2


def test_what_cannot_be_known_is_said():
    h, y, combiner = received()
    with pytest.warns(UserWarning, match="held-out chains"):
        e = mt.estimate(y, (4, 8), combiner=combiner[:, np.random.default_rng(1).permutation(32)])
    assert db(e.error_var.mean()) > -6
    with pytest.warns(UserWarning, match="too few chains"):
        e = mt.estimate(y[:, :2], (8, 4), combiner=combiner[:2])
    np.testing.assert_allclose(
        e.channel[0, :, 0], np.linalg.pinv(combiner[:2]) @ y[0, :2, 0], atol=1e-5
    )
    assert db(e.error_var.mean()) == pytest.approx(nmse(e, h), abs=3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_beams_that_miss_most_directions_do_no_harm_and_claim_their_error():
    h, combiner = received()[0], np.kron(np.fft.fft(np.eye(8))[::2], np.fft.fft(np.eye(4))[:3]) / 6
    y = np.einsum("lm,bmnk->blnk", combiner, h)
    y = (y + 0.05 * gaussian(np.random.default_rng(1), *y.shape)).astype(np.complex64)
    e = mt.estimate(y, (8, 4), combiner=combiner)
    assert nmse(e, h) < min(0.5, db(e.error_var.mean()) + 3)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (np.transpose, {}, r"give \[16, 32\]"),
        (np.zeros_like, {}, "all zeros"),
        (lambda w: w * np.nan, {}, "NaN"),
        (lambda w: np.stack([w] * 3), {}, "one per sample"),
        (np.copy, {"method": "cpd"}, "'cpd' cannot use combiner"),
    ],
)
def test_refusals(change, options, words):
    _, y, combiner = received()
    with pytest.raises(ValueError, match=words):
        mt.estimate(y, (8, 4), combiner=change(combiner), **options)

"""A fit is a model: it is searched once, and rendered at any time."""

import numpy as np
import pytest
import torch
from scenes import db, gaussian, waves
from sequences import moving

import mtcpd_torch as mt
from mtcpd_torch.auto import estimate as method
from mtcpd_torch.auto import explanations, searches
from mtcpd_torch.auto.contender import Contender, Proposal
from mtcpd_torch.auto.fit import Fit, Windows
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.nuisance.subbands import Subbands
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.numerics.rows import all_rows

K, TIMES = np.arange(48), np.arange(0, 7.5, 0.5)


def measured():
    """Every second time and subcarrier of a moving channel at 20 dB, and that channel."""
    random = np.random.default_rng(0)
    h = moving(random, (4, 2), 1, K, TIMES, 0.03, 0.05).swapaxes(1, 2)
    y = (h + 0.1 * gaussian(random, *h.shape))[None, ::2] * (K % 2 == 0)
    masks, layout = np.tile(K % 2 == 0, (1, 8, 1)), Layout((4, 2), tuple(TIMES[::2].tolist()))
    return Measurement(torch.tensor(y), masks, layout, GivenNoise(), Recipe()), h


def again(contender):
    """A proposer of the same fit once more."""
    assert contender.rendered.prior.strength.any()
    yield Proposal(contender.everyone, contender.rival(contender.everyone), 0)


def test_further_times_need_no_further_search(monkeypatch):
    measurement, h = measured()
    fit = Fit(method.search, measurement)
    fit.render(measurement.layout.times)
    monkeypatch.setattr(searches, "pursue", lambda *_, **__: pytest.fail("searched again"))
    between = fit.render(tuple(TIMES[1::2].tolist()))
    error = db(np.mean(abs(between.channel[0, 0].numpy() - h[1::2]) ** 2))
    assert error < -25
    assert abs(db(float(between.error.mean())) - error) < 4


def test_a_window_longer_than_the_sequence_is_the_whole_of_it():
    measurement, _ = measured()
    times = measurement.layout.times
    windowed = Fit(method.search, measurement, (Windows(16),)).render(times)
    torch.testing.assert_close(
        windowed.channel, Fit(method.search, measurement).render(times).channel
    )


def test_a_rival_starts_from_the_paths_found_and_a_held_out_test_does_not(monkeypatch):
    starts, search = [], method.plane_waves
    monkeypatch.setattr(method, "plane_waves", lambda *x: starts.append(x[1]) or search(*x))
    monkeypatch.setattr(method, "PROPOSERS", (again,))
    random = np.random.default_rng(0)
    combiner, h = gaussian(random, 6, 8), waves(random, 1, (4, 2), 1, K)[0]
    y = np.einsum("lm,mnk->lnk", combiner, h) + 0.1 * gaussian(random, 6, 1, len(K))
    mt.estimate(y, (4, 2), combiner=combiner)
    # The plain fit and its rival, on all chains and then without the held-out ones.
    assert [start is not None for start in starts] == [False, True, False, True]


def test_the_paths_of_subbands_start_other_subbands_but_not_the_whole_band():
    measurement, _ = measured()
    rows, times = all_rows(1, measurement.device), measurement.layout.times
    parted = Contender(method.search, rows, measurement, times, (Subbands((24,)),))
    found = parted.rendered.prior
    finer = parted.rival(rows, Subbands((12, 24)), depth=0)
    assert torch.equal(finer.measurement.prior.places, found.places)
    assert parted.rival(rows, depth=0).measurement.prior is None


def test_each_further_search_gets_only_the_samples_that_call_for_it():
    random, k = np.random.default_rng(0), np.arange(128)
    h = waves(random, 3, (8, 4), 1, k)
    h[1] *= np.exp(0.2j * random.normal(size=(32, 1, 1)))  # gain errors
    h[2] = gaussian(random, 32, 1, 2) @ np.exp(-2j * np.pi * np.outer([0.01, 0.05], k))
    y = torch.tensor(h + 0.1 * gaussian(random, *h.shape)).transpose(1, 2)[:, None]
    masks = np.ones((3, 1, len(k)), bool)
    ((_, x),) = method.search(Measurement(y, masks, Layout((8, 4)), GivenNoise(), Recipe()))
    kept = {type(z): rows.host.tolist() for _, rows, z in x.further}
    assert kept == {explanations.PlaneWaves: [1], explanations.Delays: [2]}

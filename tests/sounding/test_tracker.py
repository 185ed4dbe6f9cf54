"""`Tracker`, against `estimate` on the newest sounding and on the window."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, db, nmse_db, noisy, randn, waves
from users import PANEL, SIZE, alone, channels, errors, grid, pilots

import mtcpd_torch as mt

ARRAY, K = (4, 2), torch.arange(96)


def moving(times, seed=0, doppler=0.03):
    """`[T, 8, 1, 96]` of mean power 1: six paths, each with a Doppler in cycles per unit."""
    dopplers = np.random.default_rng(seed).uniform(-doppler, doppler, 6)
    turns = torch.exp(2j * torch.pi * torch.tensor(np.outer(times, dopplers))).cfloat()
    paths = [waves((*ARRAY, 96), paths=1, seed=10 * seed + p, longest=0.07 * p) for p in range(6)]
    return torch.einsum("tp,pmnk->tmnk", turns, torch.stack(paths)) / 6**0.5


def followed(y, times=None, masks=None, tracker=None):
    tracker = tracker or mt.Tracker(ARRAY)
    times = range(len(y)) if times is None else times
    masks = [None] * len(y) if masks is None else masks
    results = [tracker.update(*step) for step in zip(y, times, masks, strict=True)]
    channel, claims = (
        torch.stack([getattr(e, n) for e in results]) for n in ("channel", "error_var")
    )
    return channel, claims, tracker


def window(y, times, steps):
    pasts = (slice(t - 15, t + 1) for t in steps)
    return torch.cat(
        [mt.estimate(y[p], ARRAY, times=times[p], at=times[p][-1:]).channel for p in pasts]
    )


@pytest.mark.parametrize("kind", ["even", "uneven", "jumps"])
def test_it_is_about_as_good_as_the_window_and_knows_its_error(kind):
    ours, theirs, claimed, steps = [], [], [], list(range(18, 44, 5))
    for seed in range(3):
        random = np.random.default_rng(seed)
        times = np.arange(44) + random.uniform(-0.3, 0.3, 44) * (kind == "uneven")
        h = moving(times, seed)
        if kind == "jumps":
            cycles = random.random((44, 1)) + random.normal(0, 0.004, (44, 1)) * K.numpy()
            h = h * torch.exp(2j * torch.pi * torch.tensor(cycles)).cfloat()[:, None, None]
        y = noisy(h, 0, seed)
        channel, claims, _ = followed(y, times)
        ours.append((channel - h)[steps].abs().square().mean())
        theirs.append((window(y, times, steps) - h[steps]).abs().square().mean())
        claimed.append(claims[steps].mean())
    assert db(sum(ours) / sum(theirs)) < 1
    assert -3 < db(sum(claimed) / sum(ours)) < 5


@pytest.mark.parametrize("seed", range(3))
def test_hops_fill_the_band(seed):
    """Quarters of the band in turn give about what one sounding of all of it would."""
    h, masks = moving(range(44), seed, 0.005), torch.tensor([0, 2, 1, 3] * 11)[:, None] == K // 24
    y = noisy(h, 0, seed)
    channel, claims, _ = followed(y, masks=masks)
    error = nmse_db(channel[16:], h[16:])
    assert error < nmse_db(mt.estimate(y, ARRAY).channel, h) + 1
    assert abs(db(claims[16:].mean()) - error) < 4


@pytest.mark.parametrize("silence", [0, 500])
def test_after_a_corner_or_a_silence_it_is_at_once_as_good_as_a_fresh_call(silence):
    times = np.arange(30) + silence * (np.arange(30) >= 24)
    h = torch.cat([moving(times[:24], 1), moving(times[24:], 1 if silence else 2)])
    y = noisy(h, 5)
    channel, fresh = followed(y, times)[0], mt.estimate(y, ARRAY).channel
    assert max(nmse_db(channel[t], h[t]) - nmse_db(fresh[t], h[t]) for t in range(24, 30)) < 1


def test_a_missed_or_empty_sounding_gets_the_prediction_and_spares_the_others():
    h = torch.stack([moving(range(26), seed) for seed in range(3)], 1)
    y, masks = noisy(h, 10), torch.ones(26, 3, 96, dtype=torch.bool)
    masks[22, 0] = False
    y[22, 1] -= h[22, 1]
    tracker = followed(y[:22])[2]
    assert tracker.update(y[22], 22, masks[22]).detected.tolist() == [False, False, True]
    channel = followed(y, masks=masks)[0]
    assert max(nmse_db(channel[t, u], h[t, u]) for t in (22, 23, 25) for u in range(3)) < -24


def test_a_prediction_beats_the_last_channel_and_changes_nothing():
    h = moving([*range(24), 24.5], doppler=0.08)
    tracker = followed(noisy(h[:24], 10))[2]
    before, e = tracker.state_dict(), tracker.predict(24.5)
    assert nmse_db(e.channel, h[24]) < min(nmse_db(h[23], h[24]) - 10, db(e.error_var) + 5)
    assert tracker.predict(30).error_var > e.error_var
    assert tracker.predict(24.5).channel.equal(e.channel)
    torch.testing.assert_close(tracker.state_dict(), before, rtol=0, atol=0)


def test_a_still_channel_keeps_improving():
    h = channels([0], 0)[0][:, :, :1, :96].expand(260, -1, -1, -1)
    channel, claims, _ = followed(noisy(h, -5), tracker=mt.Tracker(PANEL))
    early, late = (nmse_db(channel[part], h[part]) for part in (slice(16, 24), slice(250, 260)))
    pooled = nmse_db(mt.estimate(noisy(h[0], -5 + db(250)), PANEL).channel, h[0])
    assert late < min(early - 5, pooled + 2)
    assert abs(db(claims[250:].mean()) - late) < 5


def test_nothing_grows_or_drifts_over_ten_thousand_steps():
    tracker, sizes, squares = mt.Tracker((4,)), [], []
    paths = torch.stack([waves((4, 1, 24), paths=1, seed=seed) for seed in (0, 1)])
    for step in range(10_000):
        turns = torch.tensor(np.exp(1j * step * np.array([0.1, -0.23])), dtype=torch.complex64)
        h = torch.einsum("p,pmnk->mnk", turns, paths)
        e = tracker.update(h + 0.3 * randn(4, 1, 24, seed=step), 1.7e9 + 0.005 * step)
        squares.append(float((e.channel - h).abs().square().mean()))
        if step % 500 == 499:
            sizes.append(
                sum(x.numel() for x in tracker.state_dict().values() if torch.is_tensor(x))
            )
    assert max(sizes) < 1.5 * sizes[0]
    assert abs(db(sum(squares[-1000:]) / sum(squares[100:1100]))) < 1


def test_a_state_goes_on_in_another_process_with_the_same_numbers(tmp_path):
    y = noisy(moving(range(24)), 0)
    tracker = followed(y[:20])[2]
    torch.save({"state": tracker.state_dict(), "y": y}, tmp_path / "in.pt")
    script = """
import torch, mtcpd_torch as mt
given, tracker = torch.load("in.pt", weights_only=True), mt.Tracker((4, 2))
tracker.load_state_dict(given["state"])
torch.save(torch.stack([tracker.update(given["y"][t], t).channel for t in range(20, 24)]), "out.pt")
"""
    subprocess.check_call([sys.executable, "-c", script], cwd=tmp_path)
    expected = followed(y[20:], range(20, 24), tracker=tracker)[0]
    assert nmse_db(torch.load(tmp_path / "out.pt"), expected) < -100


def test_a_stored_state_of_format_1_opens():
    """It has seen the first 20 soundings of this channel."""
    h, tracker = moving(range(21)), mt.Tracker(ARRAY)
    tracker.load_state_dict(torch.load(ROOT / "tests/stored/tracker-1.pt", weights_only=True))
    assert nmse_db(tracker.predict(20).channel, h[20]) < -18
    assert nmse_db(tracker.update(noisy(h[20], 5), 20).channel, h[20]) < -18


def test_a_mistake_is_named_and_leaves_the_state():
    y = noisy(moving(range(6)), 0)
    tracker, twin = (followed(y[:5])[2] for _ in range(2))
    state, other = tracker.state_dict(), mt.Tracker((2, 2))
    other.update(y[0, :4], 0)
    mistakes = [
        ("not after", lambda: tracker.update(y[5], 4)),
        ("shape", lambda: tracker.update(y[5, ..., :48], 5)),
        ("NaN", lambda: tracker.update(y[5] * torch.nan, 5)),
        ("finite number", lambda: tracker.update(y[5], float("nan"))),
        ("convert", lambda: tracker.update(y[5].cdouble(), 5)),
        ("before the last", lambda: tracker.predict(3)),
        ("version 2", lambda: tracker.load_state_dict(state | {"format_version": 2})),
        ("not all of one", lambda: tracker.load_state_dict({"format_version": 1, "step": 1})),
        ("antennas|another array", lambda: tracker.load_state_dict(other.state_dict())),
        ("no sounding yet", lambda: mt.Tracker(ARRAY).predict(0)),
    ]
    for cause, call in mistakes:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
    assert tracker.update(y[5], 5).channel.equal(twin.update(y[5], 5).channel)


@pytest.mark.parametrize("options", [{"polarization": "blocks"}, {"combiner": randn(6, 8)}, {}])
def test_the_options_of_estimate(options):
    h = moving(range(20), doppler=0.005)
    array = (2, 2) if "polarization" in options else ARRAY
    if not options:
        places = torch.cartesian_prod(torch.zeros(1), torch.arange(4.0), torch.arange(2.0))
        array = mt.AntennaArray(0.5 * places + 1e-3 * randn(8, 3, dtype=torch.float32), 3e8)
    y = noisy(torch.einsum("lm,tmnk->tlnk", options.get("combiner", torch.eye(8) + 0j), h), 0)
    channel = followed(y, tracker=mt.Tracker(array, **options))[0]
    last = mt.estimate(y[4:], array, times=range(16), **options).channel[-1]
    assert nmse_db(channel[-1], h[-1]) < nmse_db(last, h[-1]) + 2


def test_gradients_reach_the_newest_sounding_alone():
    y = noisy(moving(range(7)), 10).requires_grad_()
    (gradient,) = torch.autograd.grad(followed(y)[0][6].abs().square().sum(), y)
    assert not gradient[:6].any()
    assert (gradient[6].conj() * y[6]).real.sum() > 0


@pytest.mark.filterwarnings("ignore:.*too close")
def test_known_paths_tell_users_on_one_comb_apart():
    sent, blind, known = [pilots(), pilots(shift=3)], [], []
    for seed in range(4):
        h, _ = channels([15, 5], seed, longest=3.9e-6)
        trackers = [mt.Tracker(PANEL) for _ in sent]
        for user in (0, 1):
            own, phase = slice(user, user + 1), torch.exp(0.01j * torch.arange(SIZE) + 1j)
            y = grid(h[own] * phase, sent[own], 10 + user)
            mt.receive(y, sent[own], PANEL, trackers=trackers[own], time=user)
        y, least = grid(h, sent, seed), alone(h, sent, seed)
        blind.append(errors(mt.receive(y, sent, PANEL), h, sent)[0] - least)
        users = mt.receive(y, sent, PANEL, trackers=trackers, time=2)
        known.append(errors(users, h, sent)[0] - least)
    assert np.mean(known) < min(np.mean(blind) - 3, 3)

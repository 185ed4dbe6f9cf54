"""`receive` on random scenes of users, against the same users when nobody shares their pilots."""

import warnings

import numpy as np
import pytest
import torch
from helpers import nmse_db, randn, waves
from scipy.stats import binom
from users import PANEL, SIZE, SPACING, alone, channels, errors, grid, pilots

import mtcpd_torch as mt

FULL = [pilots(user % 4, 3 * (user // 4)) for user in range(8)]


def test_full_combs_cost_little_and_show_noise_snr_and_timing():
    losses, timings = [], []
    for seed in range(3):
        snr_db = np.random.default_rng(seed).uniform(0, 20, 8)
        h, arrivals = channels(snr_db, seed)
        users = mt.receive(grid(h, FULL, seed), FULL, PANEL)
        error, claim = errors(users, h, FULL)
        losses.append(error - alone(h, FULL, seed))
        timings.append([float(e.timing_offset) / SPACING for e in users] - arrivals)
        assert (error < claim + 6).all()
        assert [float(e.noise_var) for e in users] == pytest.approx([1] * 8, rel=0.12)
        assert [10 * float(e.snr.log10()) for e in users] == pytest.approx(snr_db, abs=0.5)
    assert np.mean(losses) < 1
    assert np.median(np.abs(timings)) < 60e-9  # half of 1 / bandwidth


@pytest.mark.parametrize(
    "second",
    [pilots(sequence_id=9), pilots(c_srs=2, n_shift=5, sequence_id=7), pilots(shift=3, ports=1)],
    ids=["another root", "another bandwidth", "one port"],
)
def test_a_weak_user_beside_a_strong_one(second):
    sent, losses = [pilots(), second], []
    for seed in range(4):
        h, _ = channels([20, 0], seed)
        error, claim = errors(mt.receive(grid(h, sent, seed), sent, PANEL), h, sent)
        losses.append(error - alone(h, sent, seed))
        assert (error < claim + 6).all()
    assert np.mean(losses, 0).max() < 1.5


@pytest.mark.filterwarnings("ignore:.*too close")
def test_one_group_at_two_bandwidths_is_parted_or_doubted():
    """The two chirps have nearly one rate, so each user looks like a late path of the other."""
    random, silent, losses = np.random.default_rng(1), [], []
    for seed in range(10):
        group, shift, row = (int(random.choice(x)) for x in (30, 12, [2, 3, 5]))
        sent = [pilots(sequence_id=group), pilots(0, shift, c_srs=row, sequence_id=group)]
        h, _ = channels(random.permutation([20, 0]), seed)
        users = mt.receive(grid(h, sent, seed), sent, PANEL)
        error, claim = errors(users, h, sent)
        reliable = np.array([bool(e.reliable) for e in users])
        silent += list((error > claim + 6) & reliable)
        losses += list((error - alone(h, sent, seed))[reliable])
    assert sum(silent) <= 1
    assert np.median(losses) < 3


def test_cover_codes_part_users_and_repetitions_add_up():
    x, (h, _) = pilots(), channels([0, 0], 0, 3e-6)
    sent = [torch.cat([x, x], 1), torch.cat([x, -x], 1)]
    error, _ = errors(mt.receive(grid(h, sent, 0), sent, PANEL), h, sent)
    assert (error < alone(h, sent, 0) - 1.5).all()


def test_hops_within_the_slot_fill_the_band():
    ue = mt.srs.Resource(ports=2, c_srs=7, b_srs=1, b_hop=0, first_symbol=12, symbols=2)
    sent, (h, _) = [ue.pilots(SIZE)], channels([5], 1)
    (e,) = mt.receive(grid(h, sent, 1), sent, PANEL, at=[12, 13])
    assert e.channel.shape == (2, 32, 2, SIZE)
    assert nmse_db(e.channel[1], h[0]) < alone(h, [pilots()], 1)[0] - 5 + 1.5


def test_long_channels_are_not_wrong_in_silence():
    silent, doubted = [], 0
    for seed in range(4):
        h, _ = channels(np.linspace(0, 20, 8), seed, longest=7e-6)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            users = mt.receive(grid(h, FULL, seed), FULL, PANEL)
        error, claim = errors(users, h, FULL)
        reliable = np.array([bool(e.reliable) for e in users])
        assert reliable.all() != any("too close" in str(w.message) for w in caught)
        silent += list((error > claim + 6) & reliable)
        doubted += (~reliable).sum()
    assert doubted
    assert np.mean(silent) < 0.1


@pytest.mark.parametrize("neighbour_db", [-200, 20])
def test_noise_is_detected_at_the_stated_rate(neighbour_db):
    """The absent user's noise is at 0 dB. The rate is 1 in 1000, and a real user is found."""
    count, sent = (
        2000,
        [mt.srs.Resource(c_srs=2, cyclic_shift=s).pilots(144)[:, 13:] for s in (0, 6)],
    )
    h = torch.stack([waves((2, 2, 144), seed=seed, longest=0.04) for seed in range(50)])
    y = 10 ** (neighbour_db / 20) * h.repeat(count // 50, 1, 1, 1) * sent[0]
    y = y + randn(*y.shape, seed=3)
    y[:50] += 0.8 * h.roll(1, 0) * sent[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        detected = mt.receive(y, sent, (2, 2))[1].detected
    assert detected[:50].all()
    assert detected[50:].sum() <= binom.ppf(0.999, count - 50, 1e-3)


def test_a_batch_may_have_its_own_pilots_and_numpy_stays_numpy():
    h, _ = channels([10, 10], 2)
    sent = [[pilots(), pilots(shift=3)], [pilots(1), pilots(2)]]
    y = torch.stack([grid(h, own, 2) for own in sent])
    users = mt.receive(y.numpy(), [torch.stack(x).numpy() for x in zip(*sent, strict=True)], PANEL)
    assert isinstance(users[1].snr, np.ndarray)
    for b, own in enumerate(sent):
        assert nmse_db(users[1].channel[b], mt.receive(y[b], own, PANEL)[1].channel) < -50
    assert mt.receive(y[:0], sent[0], PANEL)[0].channel.shape == (0, 32, 2, SIZE)


def test_any_array():
    angles = torch.arange(16) * torch.pi / 8
    positions = 0.1 * torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
    towards = torch.tensor([[0.6, 0.8, 0], [0.8, -0.6, 0]])
    beams = torch.exp(2j * torch.pi * 3.5e9 / 299792458 * (towards @ positions.T))
    h = beams[:, :, None, None] * torch.exp(-0.05j * torch.arange(SIZE))
    sent = [pilots(shift=shift, ports=1) for shift in (0, 6)]
    users = mt.receive(grid(h, sent, 0), sent, mt.AntennaArray(positions, 3.5e9))
    for e, own, direction in zip(users, h, towards, strict=True):
        assert nmse_db(e.channel, own) < -20
        assert e.paths.direction[0, :2].tolist() == pytest.approx(direction[:2], abs=0.03)


@pytest.mark.parametrize("second", [pilots(shift=3), pilots(sequence_id=9)], ids=["shift", "root"])
def test_gradients_lead_to_the_users_own_signal(second):
    """The estimate is about linear in its user's signal, and blind to the other's."""
    sent, (h, _) = [pilots(), second], channels([15, 15], 3)
    y = grid(h, sent, 3).requires_grad_()
    matched = (mt.receive(y, sent, PANEL)[0].channel * h[0].conj()).real.sum()
    (gradient,) = torch.autograd.grad(matched / h[0].abs().square().sum(), y)
    signals = (torch.einsum("mnk,ntk->mtk", own, x) for own, x in zip(h, sent, strict=True))
    slopes = [float((gradient.conj() * signal).real.sum()) for signal in signals]
    assert slopes == pytest.approx([1, 0], abs=0.05)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pilots": pilots()}, "list"),
        ({"pilots": [pilots()[..., :100]]}, "shape"),
        ({"pilots": [0 * pilots()]}, "sends nothing"),
        ({"time": 0.0}, "go together"),
        ({"method": "mtcpd"}, "cannot fill in"),
        ({"array": (8, 8)}, "antennas"),
        ({"y": torch.full((32, 1, SIZE), torch.nan + 0j)}, "NaN"),
    ],
)
def test_mistakes_are_named(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mt.receive(**{"y": randn(32, 1, SIZE), "pilots": [pilots()], "array": PANEL} | changes)

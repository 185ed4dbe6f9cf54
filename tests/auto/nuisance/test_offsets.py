"""Delays of ports and of packets, and hops, against data that never had them."""

import numpy as np
import pytest
import scenes
from scenes import db, gaussian
from sequences import moving

import mtcpd_torch as mt
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.model.pattern import pattern_of
from mtcpd_torch.auto.nuisance import offsets
from mtcpd_torch.auto.nuisance.alignment import port_delays, snapshot_offsets
from mtcpd_torch.numerics import batching
from mtcpd_torch.numerics.delays import ramps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K, TIMES = np.arange(96), np.arange(8.0)
EVERY = pattern_of(K[None] >= 0)


def still(ports=1, doppler=0.0, times=TIMES):
    return moving(np.random.default_rng(0), (4, 1), ports, K, times, doppler, 0.06)


def noisy(h, snr_db):
    return h + 10 ** (-snr_db / 20) * gaussian(np.random.default_rng(1), *h.shape)


def error(channel, h):
    return db(np.mean(abs(channel - h) ** 2))


def jitter(seed=2):
    random = np.random.default_rng(seed)
    delays, phasors = random.normal(0, 0.02, 8), np.exp(2j * np.pi * random.random(8))
    return delays, (phasors[:, None] * ramps(delays, len(K)))[:, None, None]


def test_a_delay_that_only_a_few_antennas_show_is_not_taken_out(monkeypatch):
    random, k = np.random.default_rng(0), np.arange(256)
    y = noisy(scenes.waves(random, 1, (4, 4), 2, k, paths=1), 0)
    y[:, ::2, 1] *= np.exp(-0.5j * np.pi * k) / 2
    y[:, 1::2, 1] *= 3
    assert port_delays(y[:, ::2].swapaxes(1, 2)[None], pattern_of(k[None] >= 0)).any()
    monkeypatch.setattr(offsets, "Offsets", None)
    assert mt.estimate(y, (4, 4)).reliable.all()


def test_the_delays_of_ports_are_measured():
    delays = np.array([0, 0.25, -0.125])
    y = noisy(still(3)[:1], 10).swapaxes(1, 2)[None]
    assert not port_delays(y, EVERY).any()
    late = port_delays(y * ramps(delays, len(K))[:, None], EVERY)
    np.testing.assert_allclose(late[0], delays, atol=1 / len(K))


def test_delayed_ports_lose_little():
    h = np.stack(
        [moving(np.random.default_rng(n), (4, 1), 3, K, TIMES[:1], 0, 0.06)[0] for n in range(6)]
    )
    y, turns = noisy(h, 0), ramps(np.array([0, 0.25, 0.125]), len(K))
    delayed = mt.estimate(y * turns, (4,)).channel
    assert error(delayed, h * turns) < error(mt.estimate(y, (4,)).channel, h) + 1


def test_the_delays_of_packets_are_measured_and_steady_motion_has_none():
    layout, (delays, factors) = Layout((4, 1), tuple(TIMES)), jitter()
    found, _, certain = snapshot_offsets(noisy(still() * factors, 20)[None], EVERY, layout)
    np.testing.assert_allclose(found[0], delays - np.median(delays), atol=2e-4)
    assert certain.all()
    times = TIMES + np.sin(TIMES) / 3
    turning = noisy(still() * np.exp(1.3j * times)[:, None, None, None], 20)
    assert not snapshot_offsets(turning[None], EVERY, Layout((4, 1), tuple(times)))[0].any()


def test_packets_combine_and_their_paths_describe_the_first():
    factors, h = jitter()[1], scenes.waves(np.random.default_rng(0), 1, (4, 1), 1, K, paths=2)
    y = noisy(h.repeat(8, 0), 5)
    e, steady = (mt.estimate(x, (4,), times=TIMES) for x in (y * factors, y))
    assert error(e.channel, h * factors) < min(error(steady.channel, h) + 7, -24)
    arrays = np.exp(2j * np.pi * e.paths.spatial_frequency[:, :1] * np.arange(4))
    tones = np.exp(-2j * np.pi * e.paths.delay[:, None] * K)
    assert error(np.einsum("rn,rm,rk->mnk", e.paths.gains, arrays, tones), e.channel[0]) < -15


def test_a_packet_that_was_not_seen_is_zero_with_the_channels_power_as_its_error():
    y = noisy(still() * jitter()[1], 30)
    e = mt.estimate(y, (4,), times=TIMES, at=[2.5, 9])
    assert db(np.mean(abs(e.channel) ** 2)) < -15
    np.testing.assert_allclose(e.error_var, 1, rtol=0.2)


def test_a_prediction_far_ahead_is_zero_with_the_channels_power_as_its_error():
    e = mt.estimate(noisy(still(doppler=0.05), 10), (4,), times=TIMES, at=[55, 103, 1000])
    assert db(np.mean(abs(e.channel) ** 2)) < -15
    np.testing.assert_allclose(e.error_var, 1, rtol=0.3)


@pytest.mark.parametrize("coherent", [True, False])
def test_hops_make_the_whole_band(coherent):
    pilots = np.resize([0, 2, 1, 3], (8, 1)) == K // 24
    h = still() * (1 if coherent else np.exp(2j * TIMES**2)[:, None, None, None])
    e = mt.estimate(noisy(h, 20), (4,), pilots=pilots, times=TIMES, at=TIMES[-1:])
    assert error(e.channel, h[-1:]) < (-27 if coherent else -15)
    assert -3 < db(e.error_var[0]) - error(e.channel, h[-1:]) < (5 if coherent else 10)


def test_incoherent_hops_say_nothing_of_another_time():
    pilots = np.resize([0, 2, 1, 3], (8, 1)) == K // 24
    h = still() * np.exp(2j * TIMES**2)[:, None, None, None]
    e = mt.estimate(noisy(h, 20), (4,), pilots=pilots, times=TIMES, at=[6.5])
    assert db(np.mean(abs(e.channel) ** 2)) < -10
    assert abs(db(e.error_var[0])) < 2


def test_one_cycle_of_hops_says_nothing_of_a_distant_time():
    pilots = np.array([[0], [2], [1], [3]]) == K // 24
    e = mt.estimate(noisy(still()[:4], 30), (4,), pilots=pilots, times=TIMES[:4], at=[4, 200])
    assert error(e.channel[0], still()[0]) < -25
    assert db(np.mean(abs(e.channel[1]) ** 2)) < -30
    assert abs(db(e.error_var[1])) < 1


def test_all_antennas_confirm_the_delays_that_a_few_show(monkeypatch):
    random, k = np.random.default_rng(0), np.arange(512)
    s = scenes.Scene(random, scenes.uma(random, 16, (8, 8), 2, k, longest=0.12), (8, 8), 10)
    scenes.port_delays(s)
    found = []

    def recorded(*arguments):
        found.append(port_delays(*arguments).any(1).sum())
        return port_delays(*arguments)

    monkeypatch.setattr(offsets, "port_delays", recorded)
    monkeypatch.setattr(batching, "worker_count", lambda: 1)
    mt.estimate(s.y)
    assert found[1] == found[0] >= 3


def test_the_error_of_a_prediction_does_not_hide_that_hops_are_incoherent():
    random, k, times = np.random.default_rng(1), K[:48], np.arange(14.0)
    h = np.stack([moving(random, (4, 2), 1, k, times, 0.003, 0.1) for _ in range(16)])
    h = h * np.exp(2j * np.pi * random.random((16, 14, 1, 1, 1)))
    pilots = np.resize([0, 2, 1, 3], (12, 1)) == k // 12
    e = mt.estimate(noisy(h[:, :12], 30), (4, 2), pilots=pilots, times=times[:12], at=times[12:])
    assert db(np.mean(abs(e.channel) ** 2)) < -15

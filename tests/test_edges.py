"""Valid input at the edge of what numbers can hold."""

import numpy as np
import pytest
import scenes
import shapes
import torch
from helpers import CPU_BACKENDS, nmse_db, noisy, waves
from torch.overrides import TorchFunctionMode

import mtcpd_torch as mt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.arange(64)
RANDOM = np.random.default_rng(0)
H = scenes.waves(RANDOM, 2, (8, 1), 1, K)
Y = H + 0.3 * scenes.gaussian(RANDOM, *H.shape)
each_dtype = pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
each_mask = pytest.mark.parametrize("pilots", [None, K % 2 == 0])


@pytest.mark.parametrize("share", [0.05, 0.1, 0.2])
def test_a_squint_whose_near_and_far_beams_differ_in_reach(share):
    array = mt.AntennaArray(shapes.grid(8, 8, 7e9), 7e9, share * 7e9 / 64)
    y = 1 + 0.3 * scenes.gaussian(np.random.default_rng(0), 64, 1, 64)
    plain, fused = (mt.estimate(y, array, backend=name).channel for name in CPU_BACKENDS)
    assert nmse_db(plain, fused) < -60
    assert nmse_db(plain, np.ones_like(y)) < -30


@each_mask
def test_the_unit_of_time_does_not_matter_for_one_snapshot(pilots):
    y = Y[:, None]
    found = [mt.estimate(y, (8,), pilots=pilots, times=[0], at=[t]) for t in (1e-12, 1, 1e18)]
    for e in found[1:]:
        np.testing.assert_array_equal(e.channel, found[0].channel)


@each_mask
@pytest.mark.parametrize("times", [[0, 1e-300, 1], [0, 1e-30, 2e-30, 1], [0, 1, 1 + 1e-15, 2]])
def test_nearly_equal_times(times, pilots):
    y = H[:, None] + 0.3 * scenes.gaussian(np.random.default_rng(1), 2, len(times), *H.shape[1:])
    e = mt.estimate(y, (8,), pilots=pilots, times=times)
    assert nmse_db(e.channel[:, 0], H) < -22
    assert np.isfinite(e.error_var).all()


@each_dtype
@each_mask
def test_a_blocked_user_beside_another(dtype, pilots):
    present = np.array([1, 0])
    y = (Y * present[:, None, None, None]).astype(dtype)
    e = mt.estimate(y, (8,), noise_var=0.09 * present, pilots=pilots)
    assert nmse_db(e.channel[0], H[0]) < -18
    assert not e.channel[1].any()
    assert 0 <= e.error_var[1] < 1e-30


@each_dtype
@each_mask
@pytest.mark.parametrize("noise_var", [1e3, 1e30])
def test_the_noise_floor_cannot_exceed_the_covariance(dtype, pilots, noise_var):
    options = {"pilots": pilots, "noise_cov": 0.09 * np.eye(8)}
    told, right = (
        mt.estimate(Y.astype(dtype), (8,), noise_var=x, **options) for x in (noise_var, 0.09)
    )
    np.testing.assert_allclose(told.channel, right.channel, atol=1e-5)
    np.testing.assert_allclose(told.error_var, right.error_var, rtol=1e-3)


@each_dtype
@each_mask
def test_no_noise_at_all(dtype, pilots):
    h = scenes.waves(np.random.default_rng(2), 16, (8, 1), 1, K, 0.1)
    e = mt.estimate(h.astype(dtype), (8,), pilots=pilots)
    assert nmse_db(e.channel, h) < -60


@pytest.mark.parametrize("seed", range(4))
def test_one_ray_without_noise_is_one_path(seed):
    h = scenes.waves(np.random.default_rng(seed), 1, (16, 8), 1, K, paths=1)
    e = mt.estimate(h * np.exp(-0.1j * (seed + 1) * K), (16, 8))
    assert e.rank.tolist() == [[1]]


def test_flipped_views():
    y = Y[:1, :, :1]
    np.testing.assert_array_equal(
        mt.estimate(y[::-1, :, ::-1], (8,)).channel, mt.estimate(y, (8,)).channel
    )


@pytest.mark.parametrize(
    ("kind", "shape", "options"),
    [
        ("terms", (4, 1, 16), {"array": (4,), "rank": 10**9}),
        ("terms", (4, 1, 16), {"array": (4,), "method": "mtcpd", "max_rank": 10**9}),
        ("antennas", (65536, 1, 16), {"array": (256, 256)}),
        ("ports", (4, 2000, 16), {"array": (4,)}),
        ("wanted times", (1, 4, 1, 16), {"array": (4,), "times": [0], "at": range(10**5)}),
    ],
)
def test_the_limits_are_refused_at_once(kind, shape, options):
    with pytest.raises(ValueError, match=f"{kind}, and the limit is"):
        mt.estimate(torch.ones((), dtype=torch.complex64).expand(shape), **options)


def test_a_large_panel_forms_nothing_of_its_size_squared():
    class Largest(TorchFunctionMode):
        entries = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.entries = max(self.entries, result.numel())
            return result

    y = noisy(waves((48, 48, 32)), 0)
    with Largest() as largest:
        mt.estimate(y, (48, 48), backend="torch")
    assert y.numel() <= largest.entries < 48**4 / 4

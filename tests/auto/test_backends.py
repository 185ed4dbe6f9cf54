"""The compiled core against the PyTorch definition, and both on batches and under gradients."""

import subprocess
import sys

import numpy as np
import pytest
import scenes
import shapes
import torch
from helpers import CPU_BACKENDS, needs_cuda, nmse_db

import mtcpd_torch as mt
from mtcpd_torch.auto.filters import wiener

pytestmark = pytest.mark.filterwarnings("ignore:.*unreliable")
FAULTS = (None, scenes.interference, scenes.gain_errors, scenes.garbage)


def drawn(seed):
    """Three samples of odd sizes, and the options of `estimate` for them."""
    random = np.random.default_rng(seed)
    array, ports = tuple(random.integers(1, (6, 4)).tolist()), int(random.integers(1, 4))
    k = np.arange(random.integers(50, 150))
    s = scenes.Scene(random, scenes.waves(random, 3, array, ports, k), array, random.uniform(0, 15))
    if fault := FAULTS[seed % 4]:
        fault(s)
    pilots = (k >= 0, k % 3 == 1, k % 6 < 2, random.random((3, len(k))) < 0.6, k > 6)[seed % 5]
    y, options = s.h + s.noise, {"array": array, "pilots": pilots}
    if seed % 3 == 2:
        y = np.stack([y, s.h * np.exp(0.2j) + np.roll(s.noise, 1, 0)], 1)
        options |= {
            "times": [0, 1],
            "at": [0, 1],
            "pilots": pilots[:, None] if pilots.ndim > 1 else pilots,
        }
    return torch.from_numpy(y), options


@pytest.fixture
def converged(monkeypatch):
    """Otherwise rounding decides where the filter's iteration ends, and that differs by CPU."""
    monkeypatch.setattr(wiener, "_TOLERANCE", 1e-7)


@pytest.mark.usefixtures("converged")
@pytest.mark.parametrize(("dtype", "limit"), [(torch.complex64, -60), (torch.complex128, -90)])
@pytest.mark.parametrize("seed", range(20))
def test_the_back_ends_agree(seed, dtype, limit):
    y, options = drawn(seed)
    plain, fused = (mt.estimate(y.to(dtype), **options, backend=name) for name in CPU_BACKENDS)
    assert nmse_db(fused.channel, plain.channel) < limit
    assert fused.rank.equal(plain.rank)
    torch.testing.assert_close(fused.error_var, plain.error_var, rtol=0.01, atol=0)


def on_an_aperture(seed):
    """Two samples on a line, a plane or a cylinder, near or far, and the options for them."""
    random, carrier = np.random.default_rng(seed), 28e9
    positions = (
        shapes.grid(23, 1, carrier, 0.9),
        shapes.grid(5, 3, carrier) + random.normal(0, 1e-3, (15, 3)) * [0, 1, 1],
        shapes.cylinder(7, 3, carrier),
    )[seed % 3]
    spacing, k = (None, 4e6)[seed % 2], np.arange(random.integers(50, 100))
    frequencies, distances = shapes.band(carrier, spacing, len(k)), (0.3, (1, 1e3)[seed % 4 // 2])
    h = shapes.links(random, 2, positions, frequencies, 2, distances, 2, times=[0, 1])
    pilots = (k >= 0, k % 3 == 1, k % 6 < 2, random.random((2, 2, len(k))) < 0.7)[seed // 3 % 4]
    options = {"array": mt.AntennaArray(positions, carrier, spacing), "pilots": pilots}
    if seed % 5 == 1:
        options["combiner"] = scenes.gaussian(random, 12, len(positions)) / len(positions) ** 0.5
        h = np.einsum("lm,btmnk->btlnk", options["combiner"], h)
    elif seed % 5 == 2:
        options |= {"method": "steering", "rank": 5}
    y = h + 0.4 * scenes.gaussian(random, *h.shape)
    if seed % 5 == 3:
        y += scenes.gaussian(random, len(positions), 1, 1) * scenes.gaussian(
            random, 2, 2, 1, 2, len(k)
        )
    return torch.from_numpy(y), options | {"times": [0, 1]}


@pytest.mark.usefixtures("converged")
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("seed", range(24))
def test_the_back_ends_agree_on_an_aperture(seed, dtype):
    y, options = on_an_aperture(seed)
    plain, fused = (mt.estimate(y.to(dtype), **options, backend=name) for name in CPU_BACKENDS)
    assert nmse_db(fused.channel, plain.channel) < -65
    assert fused.rank.equal(plain.rank)
    if dtype == torch.complex128:
        torch.testing.assert_close(fused.paths.delay, plain.paths.delay, rtol=0, atol=1e-9)
        torch.testing.assert_close(fused.paths.direction, plain.paths.direction, rtol=0, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("seed", range(4))
def test_the_back_ends_agree_on_a_squint_of_many_taps(seed, dtype):
    """The antennas are in any order, and the pilots may fill only the top of the band."""
    random, k = np.random.default_rng(seed), np.arange(60)
    positions = shapes.grid(70, 1, 60e9)[random.permutation(70) if seed % 2 else slice(None)]
    h = shapes.links(random, 2, positions, shapes.band(60e9, 150e6, len(k)), rays=1)
    y = torch.from_numpy(h + 0.5 * scenes.gaussian(random, *h.shape)).to(dtype)
    options = {"array": mt.AntennaArray(positions, 60e9, 150e6), "pilots": k >= 40 * (seed // 2)}
    plain, fused = (mt.estimate(y, **options, backend=name).channel for name in CPU_BACKENDS)
    assert nmse_db(fused, plain) < -60
    assert nmse_db(fused[..., 40:], torch.from_numpy(h[..., 40:])) < -22


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_back_ends_agree_on_a_squint_with_delays_far_apart(dtype):
    """The paths are further apart than the taps whose series the core keeps."""
    random, positions = np.random.default_rng(0), shapes.grid(40, 1, 60e9)
    h = shapes.links(random, 2, positions, shapes.band(60e9, 5e6, 1500), 1, (0.3, 2), ports=2)
    y = torch.from_numpy(h + 2 * scenes.gaussian(random, *h.shape)).to(dtype)
    array = mt.AntennaArray(positions, 60e9, 5e6)
    plain, fused = (mt.estimate(y, array, backend=name).channel for name in CPU_BACKENDS)
    assert nmse_db(fused, plain) < -60
    assert nmse_db(fused, torch.from_numpy(h)) < -25


@pytest.mark.cuda
@needs_cuda
@pytest.mark.parametrize("seed", range(20))
def test_a_gpu_agrees_with_the_cpu_in_deterministic_mode(seed):
    y, options = drawn(seed)
    torch.use_deterministic_algorithms(True)
    try:
        found = mt.estimate(y.cuda(), **options)
    finally:
        torch.use_deterministic_algorithms(False)
    assert nmse_db(found.channel, mt.estimate(y, **options).channel) < -90


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@pytest.mark.parametrize("seed", range(10))
def test_a_batch_equals_a_loop_and_has_the_gradient_of_its_linear_map(seed, backend):
    y, options = drawn(seed)
    out = mt.estimate(y.requires_grad_(), **options, backend=backend).channel
    for index, sample in enumerate(y.detach()):
        pilots = options["pilots"][index] if options["pilots"].ndim > 1 else options["pilots"]
        alone = mt.estimate(sample, **options | {"pilots": pilots}, backend=backend)
        assert nmse_db(out[index], alone.channel) < -120
    probe = torch.from_numpy(scenes.gaussian(np.random.default_rng(0), *out.shape))
    (gradient,) = torch.autograd.grad(out, y, probe)
    torch.testing.assert_close((gradient.conj() * y).sum(), (probe.conj() * out).sum())


@pytest.mark.parametrize(("backend", "compiles"), [("torch", False), ("auto", True)])
def test_only_the_default_back_end_loads_the_compiler(backend, compiles):
    script = f"""
import sys, torch, mtcpd_torch as mt
mt.estimate(torch.randn(4, 1, 48, dtype=torch.complex64), (4,), backend={backend!r})
print("numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == f"{compiles}\n"


@pytest.mark.parametrize("first", [-0.3, -0.1, 0.07, 0.2, 0.45])
def test_the_back_ends_agree_on_a_delay_window_anywhere(first):
    random, k = np.random.default_rng(0), np.arange(288)
    s = scenes.Scene(random, scenes.waves(random, 3, (3, 2), 2, k, 0.2), (3, 2), 10, k % 4 == 0)
    scenes.timing(s, -first - 0.02)
    options = {"pilots": s.pilots, "delay_range": (first, first + 0.25)}
    fast, plain = (
        mt.estimate(s.y, s.array, backend=b, **options).channel for b in ("auto", "torch")
    )
    assert np.mean(abs(fast - plain) ** 2) < 0.01 * s.errors(plain).mean()

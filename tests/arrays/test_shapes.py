"""Arrays of any shape, against links that are made from the exact distances to their sources."""

import pickle
import warnings

import numpy as np
import pytest
import shapes
import torch
from helpers import needs_cuda
from scenes import db, gaussian

import mtcpd_torch as mt

F = 3.5e9
CIRCLE = shapes.cylinder(24, 1, F)
SHAPES = {
    "circle": (CIRCLE, None, (1e6, 1e6)),
    "cylinder far from the origin": (
        shapes.cylinder(8, 3, F) + np.array([3, -2, 9]),
        1e6,
        (1e6, 1e6),
    ),
    "subarrays": (shapes.subarrays(F), None, (1e6, 1e6)),
    "squint": (shapes.grid(48, 1, F), 8e6, (1e6, 1e6)),
    "near field": (shapes.grid(64, 1, F), 1e5, (4, 12)),
}


def scene(positions, spacing=None, snr_db=10, count=4, **more):
    random = np.random.default_rng(0)
    h = shapes.links(random, count, positions, shapes.band(F, spacing, 45), **{"rays": 1} | more)
    return h, (h + 10 ** (-snr_db / 20) * gaussian(random, *h.shape)).astype(np.complex64)


def nmse(e, h):
    return db(np.mean(abs(e.channel - h) ** 2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("snr_db", [10, 50])
@pytest.mark.parametrize("name", SHAPES)
def test_six_paths_cost_their_parameters_and_rebuild_the_channel(name, snr_db):
    positions, spacing, distances = SHAPES[name]
    h, y = scene(positions, spacing, snr_db, 16, distances=distances)
    e = mt.estimate(y, mt.AntennaArray(positions, F, spacing))
    bound = db(6 * 3 / h[0].size) - snr_db  # Cramer-Rao, with three complex parameters a path
    assert nmse(e, h) < bound + 3
    assert -3 < db(e.error_var.mean()) - nmse(e, h) < 5
    p = e.paths
    distance = np.where(np.isinf(p.distance) | ~p.valid, 1e7, p.distance).astype(float)
    direction = p.direction / np.linalg.norm(p.direction, axis=-1, keepdims=True).clip(1e-9)
    waves = shapes.response(positions, direction, distance, p.delay, shapes.band(F, spacing, 45))
    rebuilt = np.einsum("brn,brmk->bmnk", p.gains, waves)
    assert db(np.mean(abs(rebuilt - h) ** 2)) < max(nmse(e, h) + 6, -35)


def test_only_a_near_source_gets_a_distance():
    positions, k = shapes.grid(24, 8, F), shapes.band(F, None, 32)
    directions = np.array([[0.8, 0.6, 0], [0.6, -0.48, 0.64]])
    waves = shapes.response(positions, directions, np.array([2.5, 1e6]), np.array([0.1, 0.3]), k)
    y = np.tensordot([1, 0.5], waves, 1)[:, None] + 0.1 * gaussian(
        np.random.default_rng(0), 192, 1, 32
    )
    paths = mt.estimate(y, mt.AntennaArray(positions, F)).paths
    np.testing.assert_allclose(paths.direction[:2], directions, atol=2e-3)
    assert paths.distance[:2].tolist() == [pytest.approx(2.5, rel=0.01), np.inf]
    far = mt.estimate(y, mt.AntennaArray(positions, F, near_field=False), "steering").paths
    assert np.isinf(far.distance[far.valid]).all()


def test_positions_of_a_panel_do_as_well_as_its_sizes():
    h, y = scene(shapes.grid(6, 4, F), rays=8, snr_db=0, count=16)
    general = mt.estimate(y, mt.AntennaArray(shapes.grid(6, 4, F), F))
    assert nmse(general, h) == pytest.approx(nmse(mt.estimate(y, (6, 4)), h), abs=0.4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("wavelengths", [0.003, 0.03, 0.12])
@pytest.mark.parametrize("sizes", [(32, 1), (8, 4)])
def test_a_surveyed_array_does_nearly_as_well_as_an_ideal_one(sizes, wavelengths, backend):
    flat = shapes.grid(*sizes, F)
    errors = np.random.default_rng(0).normal(0, wavelengths * shapes.LIGHT / F, flat.shape)
    (h, y), (ideal, z) = (scene(x, rays=8, count=8) for x in (flat + errors, flat))
    e = mt.estimate(y, mt.AntennaArray(flat + errors, F), backend=backend)
    assert nmse(e, h) < nmse(mt.estimate(z, sizes), ideal) + 2


@pytest.mark.parametrize(("wavelengths", "side"), [(0.0005, 1), (0.03, -1)])
def test_a_path_is_put_behind_a_panel_only_if_its_depth_shows_that(wavelengths, side):
    random, direction = np.random.default_rng(0), np.array([-0.8, 0.48, 0.36])
    positions = shapes.grid(6, 6, F) + random.normal(0, wavelengths * shapes.LIGHT / F, (36, 3))
    wave = shapes.response(positions, direction, np.array(1e6), np.array(0.1), np.full(32, F))
    y = wave[:, None] + 0.3 * gaussian(random, 36, 1, 32)
    found = mt.estimate(y, mt.AntennaArray(positions, F)).paths.direction[0]
    np.testing.assert_allclose(found, [0.8 * side, 0.48, 0.36], atol=0.02)


def test_distant_subarrays_do_not_take_a_side_lobe_for_the_path():
    positions = shapes.grid(256, 1, F)[np.arange(256) % 80 < 16]
    h, y = scene(positions, snr_db=20, count=16)
    assert nmse(mt.estimate(y, mt.AntennaArray(positions, F)), h) < db(6 * 3 / h[0].size) - 20 + 4


def test_polarisations_are_named_or_found_in_any_order():
    _, y = scene(CIRCLE, ports=2)
    array, order = mt.AntennaArray(CIRCLE, F), np.random.default_rng(0).permutation(24)
    ports = mt.estimate(y, array).channel.reshape(4, 48, 1, -1)
    named = mt.estimate(y.reshape(ports.shape), array, polarization="interleaved")
    order = np.r_[2 * order, 2 * order[::-1] + 1]
    mixed = mt.AntennaArray(CIRCLE.repeat(2, 0)[order], F)
    assert nmse(named, ports) < -50
    assert nmse(mt.estimate(y.reshape(ports.shape)[:, order], mixed), ports[:, order]) < -30


def test_pilots_times_and_interference():
    h, y = scene(CIRCLE, 1e6, times=range(6), count=2)
    random = np.random.default_rng(1)
    y = y + (gaussian(random, 2, 1, 24, 1, 1) * gaussian(random, 2, 6, 1, 1, 45)).astype(y.dtype)
    given = {"pilots": np.arange(45) % 2 == 0, "times": range(5), "at": [5]}
    assert nmse(mt.estimate(y[:, :5], mt.AntennaArray(CIRCLE, F, 1e6), **given), h[:, 5:]) < -22


@pytest.mark.parametrize("hybrid", [False, True])
def test_the_layer_its_gradient_the_back_ends_and_a_loop(hybrid):
    gains = 1 + 0.2 * gaussian(np.random.default_rng(2), 24)
    y = torch.from_numpy(scene(CIRCLE, 2e6, count=2)[1] * gains[:, None, None])
    combiner = torch.from_numpy(gaussian(np.random.default_rng(1), 16, 24)) / 5 if hybrid else None
    y = torch.einsum("lm,bmnk->blnk", combiner, y) if hybrid else y
    array = mt.AntennaArray(CIRCLE, F, 2e6, gains=gains)
    layer = pickle.loads(pickle.dumps(mt.ChannelEstimator(array, combiner=combiner)))
    out = layer(y.requires_grad_())
    plain = mt.estimate(y.detach(), array, backend="torch", combiner=combiner).channel
    torch.testing.assert_close(out.detach(), plain, atol=1e-3, rtol=0)
    torch.testing.assert_close(layer(y.detach()[1]), plain[1], atol=1e-3, rtol=0)
    # The map is linear, so the gradient of <probe, out> gives that product back from y.
    probe = torch.from_numpy(gaussian(np.random.default_rng(3), *out.shape))
    product = (probe.conj() * out).real.sum()
    (gradient,) = torch.autograd.grad(product, y)
    torch.testing.assert_close((gradient.conj() * y).real.sum(), product)
    assert layer(y.detach()[:0]).shape == (0, 24, 1, 45)


@pytest.mark.parametrize(
    ("positions", "carrier", "words"),
    [
        (1000 * CIRCLE, F, "in metres"),
        (CIRCLE, 3.5, "only 3.8e-09 wavelengths across; give the positions in metres and the"),
        (CIRCLE, F / 2, "carrier frequency of 1.75e"),
        (CIRCLE[np.random.default_rng(0).permutation(24)], F, "order"),
    ],
)
def test_a_wrong_array_falls_back_with_one_warning(positions, carrier, words):
    h, y = scene(CIRCLE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        e = mt.estimate(y, mt.AntennaArray(positions, carrier))
    assert [words in str(warning.message) for warning in caught] == [True]
    assert nmse(e, h) < nmse(mt.estimate(y, (24,)), h) + 0.5


@pytest.mark.parametrize("count", [4, 16])
def test_a_circle_that_is_given_too_large_fits_but_is_doubted(count):
    with pytest.warns(UserWarning, match="straight ahead"):
        mt.estimate(scene(CIRCLE, count=count)[1], mt.AntennaArray(CIRCLE, 20e9, near_field=False))


@pytest.mark.filterwarnings("error")
def test_a_circle_that_is_that_large_is_not_doubted():
    wide = CIRCLE * 20e9 / F
    mt.estimate(scene(wide)[1], mt.AntennaArray(wide, F, near_field=False))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mt.AntennaArray(CIRCLE.T, F), "transpose"),
        (lambda: mt.AntennaArray(CIRCLE * np.nan, F), "NaN"),
        (lambda: mt.AntennaArray(CIRCLE, -1), "in Hz"),
        (lambda: mt.AntennaArray(CIRCLE[[0, 1, 1]], F), "share a position"),
        (lambda: mt.AntennaArray(CIRCLE, F, gains=np.ones(3)), "gains must be"),
        (lambda: mt.ChannelEstimator(mt.AntennaArray(CIRCLE, F), "mtcpd"), "'mtcpd'.*AntennaArray"),
        (lambda: mt.estimate(scene(CIRCLE)[1], mt.AntennaArray(CIRCLE[:20], F)), "has 24"),
        (lambda: mt.estimate(scene(CIRCLE)[1], mt.AntennaArray(CIRCLE, F, 4e8)), "too wide a band"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.cuda
@needs_cuda
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*SHAPES, "hybrid", "wrong", "calibrated"])
def test_cuda_agrees_with_the_cpu(name):
    positions, spacing, distances = SHAPES.get(name, SHAPES["circle"])
    h, y = scene(positions, spacing, distances=distances, times=range(2))
    array, given = mt.AntennaArray(positions, F / 2 if name == "wrong" else F, spacing), {}
    if name == "hybrid":
        given["combiner"] = gaussian(np.random.default_rng(0), 2, 12, 24) / 5
        y = np.einsum("tlm,btmnk->btlnk", given["combiner"], y).astype(y.dtype)
    if name == "calibrated":
        h, y = (x * np.linspace(0.5, 1.5, 24, dtype="f")[:, None, None] for x in (h, y))
        array = mt.calibrate(torch.from_numpy(y).cuda(), array)
    on_gpu = mt.estimate(torch.from_numpy(y).cuda(), array, times=[0, 1], **given).channel
    on_cpu = nmse(mt.estimate(y, array, times=[0, 1], **given), h)
    assert on_gpu.is_cuda
    assert db(np.mean(abs(on_gpu.cpu().numpy() - h) ** 2)) == pytest.approx(on_cpu, abs=0.2)

"""Gains that are learnt from noisy samples, and the file that keeps them."""

import numpy as np
import pytest
import shapes
from helpers import ROOT, SHARED, needs_shared
from scenes import db, gaussian, unit

import mtcpd_torch as mt

F = 3.5e9
PANEL, CIRCLE = shapes.grid(4, 4, F), shapes.cylinder(16, 1, F)
GAINS = np.exp(2j * np.pi * np.random.default_rng(1).random(16) + 0.1 * np.sin(np.arange(16)))


def samples(positions, matrix, snr_db=5, count=24):
    random = np.random.default_rng(0)
    ideal = shapes.links(random, count, positions, np.full(64, F), rays=1)
    h = np.einsum("ij,bjnk->bink", matrix, ideal)
    return h, (h + 10 ** (-snr_db / 20) * gaussian(random, *h.shape)).astype(np.complex64)


def nmse(y, array, h):
    return db(np.mean(abs(mt.estimate(y, array).channel - h) ** 2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("positions", "array"), [(PANEL, (4, 4)), (CIRCLE, mt.AntennaArray(CIRCLE, F))]
)
def test_learnt_gains_do_nearly_as_well_as_the_true_ones(positions, array, tmp_path):
    h, y = samples(positions, np.diag(GAINS), count=64)
    np.save(tmp_path / "y.npy", 1e-9 * y[:16].reshape(4, 4, 16, 1, 64))
    mt.calibrate(np.load(tmp_path / "y.npy", mmap_mode="r"), array).save(tmp_path / "saved")
    learnt, true = (
        mt.AntennaArray.load(tmp_path / "saved"),
        mt.AntennaArray(positions, F, gains=GAINS),
    )
    assert nmse(y[16:], learnt, h[16:]) < nmse(y[16:], true, h[16:]) + 1
    np.testing.assert_allclose(abs(learnt.gains), abs(GAINS), rtol=0.06)
    e = mt.estimate(y[16:], learnt)
    np.testing.assert_allclose(e.noise_cov.mean(0), 10**-0.5 * np.eye(16), atol=0.03)


def test_coupling_is_learnt_where_it_helps():
    apart = np.linalg.norm(PANEL[:, None] - PANEL, axis=2) * F / shapes.LIGHT
    coupling = np.eye(16) + 0.1 * (abs(apart - 0.5) < 0.1) * gaussian(
        np.random.default_rng(2), 16, 16
    )
    h, y = samples(PANEL, GAINS[:, None] * coupling, 20)
    learnt = mt.calibrate(y[:20], (4, 4))
    without = mt.AntennaArray(PANEL, F, gains=GAINS)
    assert learnt.coupling is not None
    assert nmse(y[20:], learnt, h[20:]) < nmse(y[20:], without, h[20:]) - 1.5


@pytest.mark.parametrize(
    ("rows", "words"), [(slice(16), "ideal"), (0, "too few"), (slice(0), "too few")]
)
def test_an_ideal_array_or_too_few_samples_change_nothing(rows, words):
    _, y = samples(PANEL, np.eye(16))
    with pytest.warns(UserWarning, match=words):
        learnt = mt.calibrate(y[rows], (4, 4))
    np.testing.assert_allclose(*(mt.estimate(y, x).channel for x in (learnt, (4, 4))), atol=1e-5)


def test_many_samples_from_one_place_are_too_few():
    h = samples(PANEL, np.diag(GAINS))[0][[0] * 12]
    with pytest.warns(UserWarning, match="different directions"):
        mt.calibrate(h + 0.3 * gaussian(np.random.default_rng(0), *h.shape), (4, 4))


@needs_shared
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("kind", "array"), [("ura", (8, 8)), ("ula", (64,))])
def test_two_measured_snapshots_cost_the_third_nothing(kind, array):
    h = unit(
        np.stack([np.load(x)[:, None] for x in sorted(SHARED.glob(f"data/measured/{kind}_*"))])
    )
    y = (h + gaussian(np.random.default_rng(0), *h.shape)).astype(np.complex64)
    assert nmse(y[2], mt.calibrate(y[:2], array), h[2]) < nmse(y[2], array, h[2]) + 0.05


def test_format_version_1_opens_and_other_files_are_refused(tmp_path):
    array = mt.AntennaArray.load(ROOT / "tests/stored/array-1.npz")
    assert (array.carrier_frequency, array.subcarrier_spacing, array.panel) == (F, 30e3, (2, 1))
    assert (array.gains.tolist(), array.coupling[0, 1], array.near_field) == ([1, 1j], 0.1, False)
    path = tmp_path / "a.npz"
    np.savez(path, format_version=2)
    with pytest.raises(ValueError, match="upgrade"):
        mt.AntennaArray.load(path)
    for data in (b"", b"x y z", (ROOT / "tests/stored/array-1.npz").read_bytes()[:-99]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="no saved AntennaArray"):
            mt.AntennaArray.load(path)

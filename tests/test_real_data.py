"""Against files of other tools. They skip unless a folder `shared` lies beside the project."""

import csv

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import SHARED, from_paths, needs_shared, nmse_db, noisy, unit_power

import mtcpd_torch as mt
from mtcpd_torch.cli.denoise import main
from mtcpd_torch.evaluation import sources
from mtcpd_torch.files.reading import list_variables

pytestmark = needs_shared
DATA = SHARED / "data"


def test_the_path_form_gives_the_simulators_own_response():
    links = sources.path_file(DATA / "quadriga_uma_nlos.mat", 100e6, 512).read(0, 4)
    expected = scipy.io.loadmat(DATA / "quadriga_fr.mat")["H"].transpose(3, 1, 0, 2)
    assert nmse_db(links.channel, expected) < -70


def test_auto_beats_the_reference_at_minus_20_db():
    file = scipy.io.loadmat(DATA / "quadriga_uma_nlos.mat")
    h = from_paths(file["coeff"][..., :192], file["delay"][:, :192])
    rows = csv.DictReader((SHARED / "reference-results.csv").read_text().splitlines())
    row = next(row for row in rows if (row["snr_db"], row["estimator"]) == ("-20", "steering"))
    assert nmse_db(mt.estimate(noisy(h, -20)).channel, h) < float(row["nmse_db"])


@pytest.mark.parametrize(("kind", "array"), [("ura", (8, 8)), ("ula", (64,))])
def test_measured_arrays(kind, array):
    files = [np.load(file)[:, None] for file in sorted(DATA.glob(f"measured/{kind}_*.npy"))]
    h = unit_power(torch.tensor(np.stack(files * 4)))
    assert nmse_db(mt.estimate(noisy(h, 0), array).channel, h) < -13


def test_the_ray_traced_file_through_the_command(tmp_path):
    source, target = DATA / "raytraced/channel_data.npz", tmp_path / "out.npz"
    main([str(source), str(target), "--array", "8x8", "--variable", "h_freq", "--axes", "sionna"])
    assert nmse_db(np.load(target)["h_freq"], np.load(source)["h_freq"]) < -40


def test_files_that_matlab_wrote():
    for (variable,) in list_variables(sorted(DATA.glob("matlab/testcomplex_*.mat"))):
        np.testing.assert_allclose(
            variable.whole(), [np.exp(1j * np.pi / 4 * np.arange(9))], atol=1e-12
        )
    path = DATA / "matlab/v73_codebook_bs.mat"
    variables = list_variables([path])[0]
    assert [variable.shape for variable in variables] == [(5, 64, 96)] * 3
    with h5py.File(path) as file:
        assert variables[0].whole()[1, 2, 3] == complex(*file[variables[0].name][3, 2, 1])

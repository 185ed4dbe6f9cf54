"""mtcpd-denoise. The panel is 3 x 8, because 8 x 8 would hide swapped axes."""

import csv
import pickle
import sys
import zipfile
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from einops import rearrange
from helpers import nmse_db, noisy, wave, waves

import mtcpd_torch as mt
from mtcpd_torch.cli.denoise import main
from mtcpd_torch.evaluation import sources
from mtcpd_torch.files import channels
from mtcpd_torch.files.atomic import atomic
from mtcpd_torch.files.channels import Channels
from mtcpd_torch.files.diagnostics import angle_delay_map
from mtcpd_torch.files.request import Request
from mtcpd_torch.files.writing import channel_writer
from mtcpd_torch.options import Options

H = torch.stack([waves((3, 8, 40), 2, seed=seed) for seed in range(5)])
Y = (1e-6 * noisy(H, 5)).numpy()
AXES = "n bs ue sc"


@pytest.fixture(scope="module")
def expected():
    return mt.estimate(Y, (3, 8)).channel


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(channels, "_CHUNK_ENTRIES", 2 * Y[0].size)  # several chunks


def denoise(*arguments):
    main(["--array", "3x8", *map(str, arguments)])


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        denoise(*arguments)
    lines = [line for line in capsys.readouterr().err.splitlines() if line and "%|" not in line]
    assert stop.value.code != 0
    assert len(lines) == 1
    return lines[0]


def compound(y, names=("real", "imag")):
    return np.rec.fromarrays([y.real, y.imag], names=names)


def save(path, **arrays):
    """With each format's own library."""
    suffix = path.lower().rpartition(".")[2]
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif "v73" in path:
        hdf5storage.savemat(path, arrays, store_python_metadata=False, appendmat=False)
    elif suffix == "mat":
        scipy.io.savemat(path, arrays, appendmat=False, do_compression="v7" in path)
    elif suffix == "pt":
        torch.save({name: torch.tensor(array) for name, array in arrays.items()}, path)
    else:
        with Path(path).open("wb") as file:
            np.savez(file, **arrays) if suffix == "npz" else np.save(file, *arrays.values())
    return path


def load(path, name="H"):
    suffix = path.lower().rpartition(".")[2]
    if suffix == "h5":
        with h5py.File(path) as file:
            return file[name][...]
    if suffix == "mat":
        return hdf5storage.loadmat(path, appendmat=False)[name]
    if suffix == "pt":
        stored = torch.load(path)
        return (stored[name] if isinstance(stored, dict) else stored).numpy()
    return np.load(path)[name] if suffix == "npz" else np.load(path)


FILES = ["é 通.NPY", "a.npz", "v5.mat", "v7.MAT", "v73.mat", "a b.h5", "a.pt"]


@pytest.mark.parametrize(("source", "target"), list(zip(FILES, FILES[1:] + FILES[:1], strict=True)))
def test_every_format_gives_the_same(source, target, expected):
    denoise(save(source, H=Y.transpose(2, 1, 3, 0)), target, "--axes", "quadriga")
    assert load(target).dtype == np.complex64
    assert nmse_db(load(target).transpose(3, 1, 0, 2), expected) < -70


def test_v73_is_written_as_v73_without_the_axes_that_matlab_dropped(expected):
    denoise(save("v73.mat", H=Y[0]), "out.mat", "--axes", "bs ue sc n")
    assert scipy.io.matlab.matfile_version("out.mat") == (2, 0)
    assert nmse_db(load("out.mat"), expected[0]) < -70


@pytest.mark.parametrize(
    ("path", "arrays", "flags"),
    [
        ("a.npy", {"H": Y.astype(">c16")}, []),
        ("a.npy", {"H": np.asfortranarray(Y)}, []),
        ("a.npy", {"H": compound(Y, ("re", "im"))}, []),
        ("a.h5", {"group/H": compound(Y), "snr": np.ones(3)}, []),
        ("a.h5", {"H": compound(Y.astype(">c16"), ("Real", "Imag"))}, []),
        ("a.npz", {"H_r": Y.real, "H_i": Y.imag}, []),
        ("a.npz", {"p": Y.real, "q": Y.imag}, ["--variable", "p,q"]),
        ("a.pt", {"H": Y, "G": 2 * Y}, ["--variable", "H"]),
        ("v5.mat", {"s": {"note": "text", "inner": {"H": Y}}}, []),
        ("v73.mat", {"s": {"note": "text", "re": Y.real, "im": Y.imag}}, []),
        ("v5.mat", {"c": np.array([np.ones(2), Y, 2 * Y], object)}, ["--variable", "c{2}"]),
        ("v73.mat", {"c": np.array([np.ones(2), Y, 2 * Y], object)}, ["--variable", "c{2}"]),
    ],
)
def test_every_form_of_complex_data_gives_the_same(path, arrays, flags, expected, capsys):
    denoise(save(path, **arrays), "out.npy", *flags)
    assert nmse_db(load("out.npy"), expected) < -60
    assert f"'{AXES}' (inferred)" in capsys.readouterr().out


def test_two_variables_come_back_as_two(expected):
    denoise(save("a.npz", H_r=Y.real, H_i=Y.imag), "out.h5")
    assert nmse_db(load("out.h5", "H_r") + 1j * load("out.h5", "H_i"), expected) < -70


@pytest.mark.parametrize("seed", range(24))
def test_any_layout_is_read_and_written_back(seed):
    random = np.random.default_rng(seed)
    parts = random.standard_normal((3, 2, 24, 2, 5, 2)).astype(np.float32)
    samples = parts.view(np.complex64)[..., 0]
    canonical = "a b bs ue sc" + " ri" * (seed % 2)
    axes = " ".join(random.permutation(canonical.split()))
    stored = rearrange(parts if seed % 2 else samples, f"{canonical} -> {axes}")
    path = save(str(random.choice(["a.npy", "a.h5", "v73.mat", "a.pt"])), H=stored)
    found = Channels([Path(path)], Request((3, 8), axes=axes))
    batch = " ".join(name for name in axes.split() if name in "ab")
    start, stop = sorted(random.choice(7, 2, replace=False))
    in_order = rearrange(samples, f"a b bs ue sc -> ({batch}) bs ue sc")
    np.testing.assert_array_equal(found.read(start, stop), in_order[start:stop])
    with channel_writer(Path(f"out-{path}"), found) as write:
        write(0, in_order[:stop])
        write(stop, in_order[stop:])
    np.testing.assert_array_equal(load(f"out-{path}"), stored)


@pytest.mark.parametrize(
    ("change", "flags"),
    [
        ("b (x y) n k -> b 1 (x y) 1 n 1 k", ["--axes", "sionna"]),
        ("b (x y) n k -> b n (y x) k", ["--axes", "DeepMIMO"]),
        ("b (x y) n k -> b (n x y) k", ["--axes", "n bs sc", "--polarization", "blocks"]),
        ("b (x y) n k -> b (x y n) k", ["--axes", "n,bs,sc", "--polarization", "interleaved"]),
    ],
)
def test_presets_and_polarisation(change, flags, expected):
    denoise(save("a.npy", H=rearrange(Y, change, x=3)), "out.npy", *flags)
    assert nmse_db(load("out.npy"), rearrange(expected, change, x=3)) < -70


def test_fft_order_and_missing_pilots(capsys):
    y = Y[..., :39].copy()
    y[..., [0, 19, 38]] = 0
    denoise(save("a.npy", H=np.fft.ifftshift(y, -1)), "out.npy", "--fft-order")
    assert "3 of 39 subcarriers are zero everywhere" in capsys.readouterr().out
    out = np.fft.fftshift(load("out.npy"), -1)
    assert nmse_db(out[..., [0, 19, 38]], 1e-6 * H[..., [0, 19, 38]]) < -18


def test_several_inputs_make_one_batch(tmp_path, expected):
    (tmp_path / "in").mkdir()
    for number, sample in zip((1, 2, 9, 10, 11), Y, strict=True):
        save(f"in/h{number}.npy", H=sample)
    denoise("in", "folder.npy")
    denoise(save("a.npy", H=Y[:3]), save("b.h5", H=Y[3:]), "files.npy", "--axes", AXES)
    assert nmse_db(load("folder.npy"), expected) < -70
    assert nmse_db(load("files.npy"), expected) < -70


def test_the_report_the_plot_and_the_paths(tmp_path, capsys):
    y = noisy(2 * wave((3, 8, 40), (0.1, -0.3, -0.05)).reshape(24, 40), 10).numpy()
    denoise(save("a.npy", H=y), "out.npy", "--paths", "p.csv", "--bandwidth", "4e6", "--plot")
    out = capsys.readouterr().out
    assert float(out.partition("SNR ")[2].split()[0]) == pytest.approx(16, abs=0.5)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    path = next(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))
    found = [float(path[key]) for key in ("frequency_x", "frequency_y", "delay_s", "gain_real")]
    assert found == pytest.approx([0.1, -0.3, 0.05 / 1e5, 2], rel=0.03)


def with_nan():
    y = Y.copy()
    y[3, 4, 1, 7] = np.nan
    return y


@pytest.mark.parametrize(
    ("arrays", "flags", "words"),
    [
        ({"H": Y, "G": Y}, [], ["H [5, 24, 2, 40], G [5, 24, 2, 40]", "--variable"]),
        ({"H": Y}, ["--variable", "X"], ["no variable 'X'", "H [5"]),
        ({"H": Y.transpose(2, 1, 3, 0)}, [], ["'ue bs sc n'", "'n bs sc ue'", "--axes"]),
        ({"H": Y[0, :, 0, :24]}, [], ["'bs sc' or 'sc bs'"]),
        ({"H": Y[:, :20]}, [], ["24 antennas"]),
        ({"H": Y}, ["--axes", "n sc ue bs"], ["40 along bs"]),
        ({"H": Y}, ["--axes", "bs ue sc"], ["4 axes"]),
        ({"H": Y}, ["--axes", "n bs sc sc"], ["once each"]),
        ({"H": Y.real}, [], ["real-valued", "ri"]),
        ({"H": Y}, ["--axes", "n bs ri sc"], ["complex already"]),
        ({"H": with_nan()}, [], ["NaN", "[3, 4, 1, 7]"]),
        ({"H": Y[:0]}, [], ["empty"]),
        ({"H": 0 * Y}, [], ["all zeros"]),
        ({"H": Y}, ["--method", "mtcpd", "--paths", "p.csv"], ["no paths"]),
        ({"H": Y}, ["--paths", "b.npy", "--force"], [".csv"]),
        ({"H": Y}, ["--array", "3by8"], ["8x8"]),
        ({"H": Y}, ["--plot", "nowhere/p.png"], ["nowhere", "folder exists"]),
        ({"coeff": Y.transpose(2, 1, 3, 0), "delay": np.ones((40, 5))}, [], ["--bandwidth"]),
    ],
)
def test_bad_input_gets_one_line_and_no_output(arrays, flags, words, capsys, tmp_path):
    line = refusal(capsys, save("a.npz", **arrays), "out.npy", *flags)
    assert all(word in line for word in words), line
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


def test_bad_files(capsys, tmp_path):
    (tmp_path / "empty.mat").touch()
    (tmp_path / save("a.h5", H=Y)).rename("wrong.npy")
    assert "does not exist" in refusal(capsys, "missing.npy", "out.npy")
    assert "is empty" in refusal(capsys, "empty.mat", "out.npy")
    assert "looks like a .h5" in refusal(capsys, "wrong.npy", "out.npy")
    assert "suffix" in refusal(capsys, save("a.npy", H=Y), "out.txt")
    assert "same axes" in refusal(capsys, "a.npy", save("b.npy", H=Y[..., :30]), "out.npy")


def test_nothing_is_overwritten_by_accident(capsys, expected):
    save("a.npy", H=Y), save("out.npy", H=np.ones(1))
    assert "--force" in refusal(capsys, "a.npy", "out.npy")
    assert "also an input" in refusal(capsys, "a.npy", "./a.npy", "--force")
    assert "NaN" in refusal(capsys, save("nan.npy", H=with_nan()), "out.npy", "--force")
    assert load("out.npy").tolist() == [1]
    denoise("a.npy", "out.npy", "--force")
    assert nmse_db(load("out.npy"), expected) < -70


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "raw.pt", "raw.npy"])
def test_nothing_is_unpickled(name, capsys, tmp_path):
    if name.startswith("raw"):
        (tmp_path / name).write_bytes(pickle.dumps(Trap(), protocol=2))
    else:
        torch.save(Trap(), name) if name == "a.pt" else save(name, H=np.array([Trap()]))
    assert name in refusal(capsys, name, "out.npy")
    assert not (tmp_path / "sprung").exists()


def test_the_size_limit_is_read_from_the_header(capsys):
    with h5py.File("many.h5", "w") as many, h5py.File("wide.h5", "w") as wide:
        many.create_dataset("H", (10**10, 24, 2, 40), np.complex64, chunks=(1, 24, 2, 40))
        wide.create_dataset("H", (24, 10**8), np.complex64, chunks=(24, 40))
    with zipfile.ZipFile("a.npz", "w") as archive, archive.open("H.npy", "w") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**7, 24, 2, 40)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("many.h5", "wide.h5", "a.npz"):
        assert "limit of 2^" in refusal(capsys, name, "out.npy")


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(name, tmp_path):
    whole = (tmp_path / save(name, H=Y[0, :, 0, :12])).read_bytes()
    random = np.random.default_rng(0)
    for trial in range(40):
        data = bytearray(whole[: random.integers(1, len(whole) * 0.9)] if trial % 2 else whole)
        if not trial % 2:
            data[random.integers(300)] ^= 1 << random.integers(8)
        (tmp_path / name).write_bytes(data)
        try:
            Channels([tmp_path / name], Request((3, 8))).read(0, 1)
        except ValueError as error:
            assert name in str(error)  # noqa: PT017
        else:
            assert not trial % 2, "a truncated file was read"


def test_a_mat_file_with_a_wild_type_code(capsys, tmp_path):
    data = bytearray((tmp_path / save("v5.mat", H=Y[0, :, 0])).read_bytes())
    data[176:178] = b"\xff\x7f"
    (tmp_path / "v5.mat").write_bytes(data)
    assert "damaged" in refusal(capsys, "v5.mat", "out.npy")


def path_form(random, delay_shape, batch):
    coeff = random.standard_normal((2, 24, 3, *batch, 2)).view(complex)[..., 0]
    delay = random.uniform(0, 1e-6, delay_shape + batch)
    each = np.broadcast_to(delay, coeff.shape)[:, :, :, None]
    turns = np.arange(16).reshape(16, *[1] * len(batch)) * 1e5
    return {"coeff": coeff, "delay": delay}, (
        coeff[:, :, :, None] * np.exp(-2j * np.pi * each * turns)
    ).sum(2)


@pytest.mark.parametrize("batch", [(), (4,), (2, 3)])
@pytest.mark.parametrize("delay_shape", [(3,), (2, 24, 3)])
@pytest.mark.parametrize("path", ["v5.mat", "struct-v73.mat"])
def test_every_path_form_gives_its_response(batch, delay_shape, path):
    arrays, h = path_form(np.random.default_rng(0), delay_shape, batch)
    save(path, **({"c": arrays} if "struct" in path else arrays))
    expected = rearrange(h.reshape(2, 24, 16, -1), "n m k b -> b m n k")
    found = Channels([Path(path)], Request((3, 8), bandwidth=1.6e6, subcarriers=16))
    np.testing.assert_allclose(found.read(0, len(found)), expected, atol=1e-9)
    links = sources.path_file(Path(path), 1.6e6, 16)
    np.testing.assert_allclose(
        links.read(links.length - 1, links.length).channel, expected[-1:], atol=1e-9
    )


@pytest.mark.parametrize("mark", [0, np.nan, np.inf])
def test_each_sample_may_miss_its_own_subcarriers(mark, capsys):
    masks = np.arange(40) % 5 != np.arange(5)[:, None]
    denoise(save("a.npy", H=np.where(masks[:, None, None], Y, mark)), "out.npy", "--axes", AXES)
    assert "8 of 40 subcarriers" in capsys.readouterr().out
    assert nmse_db(load("out.npy"), mt.estimate(Y, (3, 8), pilots=masks).channel) < -70


def test_pilots_by_flag():
    mask, y = ~np.isin(np.arange(40), [0, 1, 21, 23, 25]), Y.copy()
    y[0, 0, 0, 21] = np.nan
    denoise(save("a.npy", H=y), "out.npy", "--pilots", "2:21,22:26:2,26,27:")
    assert nmse_db(load("out.npy"), mt.estimate(Y, (3, 8), pilots=mask).channel) < -70


@pytest.mark.parametrize(
    ("change", "flags"),
    [
        ("b (x y) n k -> b x y n k", ["--axes", "n bs bs ue sc"]),
        ("b (x y) n k -> x k b y n", ["--axes", "bs sc n bs ue"]),
        ("b (x y) n k -> b n 1 (x y) 1 k", ["--axes", "sionna"]),
        ("b (x y) n k -> b n (y x) k 1", ["--axes", "deepmimo"]),
    ],
)
def test_rows_and_columns_and_further_presets(change, flags, expected):
    denoise(save("a.npy", H=rearrange(Y, change, x=3)), "out.npy", *flags)
    assert nmse_db(load("out.npy"), rearrange(expected, change, x=3)) < -70


def test_no_antenna_axis_and_an_unknown_snr(capsys):
    main([save("a.npy", H=Y[:, 0, 0]), "out.npy", "--array", "1", "--axes", "n sc"])
    assert nmse_db(load("out.npy"), mt.estimate(Y[:, :1, :1], (1,)).channel[:, 0, 0]) < -70
    denoise(save("b.npy", H=Y[..., :1]), "one.npy", "--axes", AXES)
    out = capsys.readouterr().out
    assert "SNR unknown" in out
    assert "5 of 5 sample(s) are unreliable" in out


@pytest.mark.parametrize("centred", [False, True])
def test_delay_taps(centred, expected, capsys):
    def taps(x):
        return np.fft.ifft(np.fft.ifftshift(x, -1) if centred else x)

    denoise(save("a.npy", H=taps(Y)), "out.npy", "--domain", "delay")
    assert nmse_db(load("out.npy"), taps(expected)) < -50
    assert "warning" not in capsys.readouterr().err
    denoise("a.npy", "wrong.npy")
    assert "--domain delay" in capsys.readouterr().err


@pytest.mark.parametrize("path", ["v5.mat", "v73.mat"])
def test_a_cell_per_user_is_one_batch(path, expected):
    users = [Y[0], np.zeros(Y[0].shape), np.zeros((0, 0)), Y[1]]
    cells = np.array([{"channel": y, "loc": np.ones(3)} for y in users], object)
    denoise(save(path, user=cells), "out.npy", "--axes", "bs ue sc")
    assert not load("out.npy")[1:3].any()
    assert nmse_db(load("out.npy")[[0, 3]], expected[:2]) < -70


def test_i_and_q(expected):
    denoise(save("a.npz", I=Y.real, Q=Y.imag), "out.npz")
    assert nmse_db(load("out.npz", "I") + 1j * load("out.npz", "Q"), expected) < -70


def test_a_time_axis():
    y = noisy(H[:2, None] * torch.exp(0.4j * torch.arange(3))[:, None, None, None], 0).numpy()
    stored = save("a.npy", H=y.swapaxes(0, 1))
    denoise(stored, "out.npy", "--axes", "t n bs ue sc", "--time-axis", "t", "--paths")
    assert (
        nmse_db(load("out.npy").swapaxes(0, 1), mt.estimate(y, (3, 8), times=range(3)).channel)
        < -60
    )
    first = next(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert float(first["doppler"]) == pytest.approx(0.4 / 2 / np.pi, abs=0.005)


def test_the_data_orders_the_readings_and_objects_to_wrong_ones(capsys):
    y = noisy(torch.stack([waves((3, 8, 30), seed=seed, paths=2)[:, 0] for seed in range(48)]), 20)
    assert "read as 'n bs sc' or" in refusal(capsys, save("a.npy", H=y.numpy()), "out.npy")
    Channels([Path("a.npy")], Request((3, 8), axes="n bs sc"))
    with pytest.warns(UserWarning, match="axis 2 looks more like subcarriers"):
        Channels([Path("a.npy")], Request((3, 8), axes="sc bs n"))


@pytest.mark.parametrize(
    ("h", "flags", "words"),
    [
        (Y, ["--subcarriers", "8"], "--subcarriers has no effect"),
        (Y, ["--bandwidth", "1e6"], "--bandwidth has no effect"),
        (Y, ["--domain", "delay", "--fft-order"], "--fft-order has no effect"),
        (Y, ["--pilots", "30:41"], "no range of the 40"),
        (Y, ["--time-axis", "t"], "must name one batch axis"),
        (Y, ["--rank", "2000"], "at most 960"),
        (Y.reshape(5, 8, 3, 80), ["--axes", "n bs bs sc"], "8 x 3 along bs"),
        (np.ones((2, 1, 24, 24, 4), complex), ["--axes", "deepmimo"], "'user ue bs sc time'"),
    ],
)
def test_flags_that_do_not_fit(h, flags, words, capsys):
    assert words in refusal(capsys, save("a.npy", H=h), "out.npy", *flags)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", "1+2j,3", "np.loadtxt"),
        ("a.bin", "1234", "np.fromfile"),
        ("a.pcap", "1234", "csiread"),
        ("a.mat", "# Created by Octave 9", "save -v7"),
    ],
)
def test_other_formats_get_their_conversion(name, text, words, capsys):
    Path(name).write_text(text)
    assert words in refusal(capsys, name, "out.npy")


@pytest.mark.parametrize(
    ("names", "flags"),
    [
        (("amplitude", "phase"), []),
        (("H_mag", "H_angle"), []),
        (("csiAmp", "thePhase"), ["--variable", "thePhase,csiAmp"]),
    ],
)
def test_amplitude_and_phase_are_read_and_written_as_such(names, flags, expected):
    np.savez("in.npz", **dict(zip(names, (abs(Y), np.angle(Y)), strict=True)))
    denoise("in.npz", "out.npz", "--axes", AXES, *flags)
    with np.load("out.npz") as file:
        assert nmse_db(file[names[0]] * np.exp(1j * file[names[1]]), expected) < -60


@pytest.mark.parametrize("parts", [(np.log10(abs(Y)), np.angle(Y)), (abs(Y), np.angle(Y, True))])
def test_decibels_and_degrees_are_refused(parts, capsys):
    np.savez("in.npz", amplitude=parts[0], phase=parts[1])
    assert "in radians" in refusal(capsys, "in.npz", "out.npz", "--axes", AXES)


@pytest.mark.parametrize("guard", [0, 3])
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("shifted", [False, True])
def test_the_wrong_order_of_subcarriers_gets_a_warning(shifted, declared, guard, capsys):
    y = noisy(torch.stack([waves((3, 8, 41), seed=s, longest=0.08) for s in range(4)]), 15).numpy()
    y = np.pad(y, [(0, 0)] * 3 + [(guard, guard)])
    np.save("in.npy", np.fft.ifftshift(y, -1) if shifted else y)
    denoise("in.npy", "out.npy", "--axes", AXES, *["--fft-order"] * declared)
    assert ("--fft-order" in capsys.readouterr().err) == (shifted != declared)


def test_the_plot_of_one_antenna_is_a_delay_profile_in_nanoseconds():
    h = torch.exp(-2j * torch.pi * 5 * torch.arange(64) / 64).view(1, 1, 64)
    axes = angle_delay_map(h, h, Options((1,)), 20e6).axes[0]
    delays, decibels = axes.lines[0].get_data()
    assert (delays[np.argmax(decibels)], axes.get_xlabel()) == (250, "Delay (ns)")


def test_an_unknown_filter_and_an_external_link_are_named(capsys):
    with h5py.File("a.h5", "w") as file:
        data = file.create_dataset(
            "H", Y.shape, Y.dtype, chunks=Y.shape, compression=32015, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0,) * 4, bytes(64))
    assert "plugin" in refusal(capsys, "a.h5", "out.npy", "--axes", AXES)
    with h5py.File("b.h5", "w") as file:
        file["H"] = h5py.ExternalLink(save("c.h5", H=Y), "H")
    assert "external link to c.h5" in refusal(capsys, "b.h5", "out.npy", "--axes", AXES)


@pytest.mark.parametrize("path", ["a.pt", "a.mat"])
def test_a_sparse_variable_is_skipped(path, expected):
    if path == "a.pt":
        torch.save({"S": torch.eye(3).to_sparse(), "H": torch.tensor(Y)}, path)
    else:
        scipy.io.savemat(path, {"S": scipy.sparse.eye(3, format="csc"), "H": Y})
    denoise(path, "out.npy", "--axes", AXES)
    assert nmse_db(np.load("out.npy"), expected) < -80


@pytest.mark.parametrize("name", ["allow_pickle", "file"])
def test_any_name_comes_back_in_an_archive(name, expected):
    denoise(save("a.h5", **{name: Y}), "out.npz", "--axes", AXES)
    with np.load("out.npz") as archive:
        assert nmse_db(archive[name], expected) < -80


@pytest.mark.skipif(
    sys.platform != "linux", reason="the limit on file sizes stands for a full disk"
)
def test_a_disk_that_fills_gets_one_line_and_a_rerun_tidies_up(capsys):
    import resource

    save("a.npy", H=Y)
    denoise("a.npy", "warm.npy", "--axes", AXES)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (Y.nbytes // 2, limits[1]))
    try:
        line = refusal(capsys, "a.npy", "out.npy", "--axes", AXES)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "too large" in line
    killed = atomic(Path("out.npy"))
    assert killed.__enter__().exists()
    denoise("a.npy", "out.npy", "--axes", AXES)
    assert sorted(path.name for path in Path().iterdir()) == ["a.npy", "out.npy", "warm.npy"]

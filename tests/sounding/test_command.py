"""`mtcpd-denoise --sounding`."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import nmse_db
from users import SIZE, SPACING, channels, grid

import mtcpd_torch as mt
from mtcpd_torch.cli.denoise import main

YAML = """\
- &first {ports: 2, c_srs: 6, sequence_id: 010, hopping: group}
- {<<: *first, ports: 1, cyclic_shift: 3}
- <<: *first  # this one is absent
  comb_offset: 2
"""
COMMON = {"c_srs": 6, "sequence_id": 10, "hopping": "group"}
SETTINGS = ({"ports": 2}, {"cyclic_shift": 3}, {"ports": 2, "comb_offset": 2})
SENT = [mt.srs.Resource(**COMMON, **own).pilots(SIZE, slot=3) for own in SETTINGS]
H, ARRIVALS = channels([15, 5, -200], 4)
Y = torch.stack([grid(H, SENT, seed) for seed in range(2)]).numpy()


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("srs.yaml").write_text(YAML)
    np.save("y.npy", Y)


def run(words, axes="n bs symbol sc"):
    main([*words.split(), "--array", "4x8", "--axes", axes])


def test_resources_give_each_channel_and_a_table():
    scipy.io.savemat("y.mat", {"rx": Y.transpose(3, 2, 1, 0)})
    run(f"y.mat h.mat --sounding srs.yaml --slot 3 --bandwidth {SIZE * SPACING}", "sc symbol bs n")
    users = scipy.io.loadmat("h.mat")
    assert nmse_db(users["user0"].T[1], H[0]) < -25
    assert nmse_db(users["user1"].T[0], H[1, :, :1]) < -15
    with Path("h.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["detected"] for row in rows] == ["1", "1", "0"] * 2
    assert float(rows[3]["snr_db"]) == pytest.approx(15, abs=0.5)
    assert float(rows[3]["timing_offset_s"]) == pytest.approx(ARRIVALS[0], abs=1e-7)
    assert rows[2]["timing_offset"] == ""


def test_pilots_from_a_file_and_a_grid_of_the_sounded_symbol_give_the_same():
    run("y.npy a.npz --sounding srs.yaml --slot 3")
    np.save("last.npy", Y[:, :, 13])
    run("last.npy b.npz --sounding srs.yaml --slot 3", "n bs sc")
    np.savez("x.npz", x10=SENT[2], x9=SENT[1], x8=SENT[0], note=3)
    run("y.npy c.npz --sounding x.npz")
    with np.load("a.npz") as a, np.load("b.npz") as b, np.load("c.npz") as c:
        for name in ("user0", "user1"):
            assert max(nmse_db(b[name], a[name]), nmse_db(c[name], a[name])) < -60


def test_fft_order_holds_for_the_pilots_too_and_npy_stacks_the_users():
    np.save("x.npy", np.fft.ifftshift(np.stack(SENT[::2]), -1))
    np.save("dc.npy", np.fft.ifftshift(grid(H[:2], SENT[::2], 0), -1))
    run("dc.npy h.npy --sounding x.npy --fft-order", "bs symbol sc")
    assert nmse_db(np.fft.fftshift(np.load("h.npy"), -1), H[:2]) < -20


@pytest.mark.parametrize(
    ("text", "words", "cause"),
    [
        ("- {c_srs: 6}\n- {c_srs: 6, port: 2}", "", "line 2: unknown key 'port'"),
        ("- c_srs: 6\n  ports: 1\n  ports: 2", "", "given twice"),
        ("- {c_srs: 6, ports: 2.0}", "", "ports must be"),
        ("- {c_srs: 6, period: 2, offset: 1}", "", "does not sound"),
        ("- {c_srs: 20}", "", "only 288"),
        ("c_srs: 6", "", "no list"),
        ("- {c_srs: 6", "", "not valid YAML"),
        (YAML, "", "differ in their ports"),
        (YAML, "--plot", "no effect"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(text, words, cause, capsys):
    Path("srs.yaml").write_text(text)
    with pytest.raises(SystemExit):
        run(f"y.npy h.npy --sounding srs.yaml {words}")
    assert cause in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["srs.yaml", "y.npy"]

"""Positions as people save them, and mtcpd-denoise with an array file."""

import csv

import numpy as np
import pytest
import shapes
from scenes import db, gaussian

import mtcpd_torch as mt
from mtcpd_torch.cli.denoise import main
from mtcpd_torch.files.positions import read_array

EXPECTED = [[0, 0.5, 0], [0.25, -1.5, 0], [0.125, 2, 0]]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    return read_array(tmp_path / "p.csv", shapes.LIGHT / 2, "--carrier-frequency").positions


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0,0.5,0\n0.25,-1.5,0\n0.125,2,0",
        "0, 0.5\r\n\r\n2.5e-1, -1.5\r\n.125, 2.\r\n",
        "sep=;\nx;y;z;\n0;0,5;0;\n0,25;-1,5;0;\n0,125;2;0;\n;;;\n",
        "0 0,5\n0,25 \N{MINUS SIGN}1,5\n0,125 2",
        '"x","y"\n"0","0,5"\n"0,25","-1,5"\n"0,125","2"',
        "# made by hand\n# y x\n0.5\t0\n-1.5\t0.25  # moved\n2\t0.125",
        "name  Y [cm]  X [mm]\nA 50 0\nB -150 250\nC 200 125",
        ",pos_x_mm,pos_y_mm\n0,0,500\n1,250,-1500\n2,125,2000",
        "1 0 0.5 0\n2 0.25 -1.5 0\n3 0.125 2 0",
        "Our testbed\nx,y\n0,0.5\n0.25,-1.5\n0.125,2",
        "x/lambda;y/lambda\n0;0.25\n0.125;-0.75\n0.0625;1",
        "# x [mm],y [mm],z [mm]\n0,500,0\n250,-1500,0\n125,2000,0",
        "# x [mm],y [mm]\n0 500\n250 -1500\n125 2000",
        "x,y,z [mm]\n0,500,0\n250,-1500,0\n125,2000,0",
        "x_half_lambda,y_half_lambda\n0,0.5\n0.25,-1.5\n0.125,2",
    ],
)
def test_positions_are_read(tmp_path, text, encoding):
    np.testing.assert_allclose(read(tmp_path, text, encoding), EXPECTED)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no numbers"),
        ("0,000\n0,043\n0,086", "decimal"),
        ("x,y\n0,5,1,5\n1,5,2,5", "semicolons"),
        ("1 0.1 0.2\n2 0.3 0.4\n3 0.5 0.6", "add a header"),
        ("0.1 0.2 0.3\n0.1 0.2", "line 2"),
        ("0.1;0.2\n0.1;n/a", "line 2"),
        ("0.1,0.2\n#VALUE!,0.3\n0.1,0.4", "line 2"),
        ("x,y\nmm,mm\n0.1,0.2", "header"),
        ("radius,angle\n0.1,0.2\n0.1,0.3", "x, y and z"),
        ("x (ft),y (ft)\n0.1,0.2\n0.1,0.3", "unit"),
        ("0.1 0.2 0.3 0.4 0.5\n" * 3, "one antenna per line"),
        ("name,x,y\nA,0.0,0.1\nB,0.0,0.2\nTotal,0.0,0.3\n", "line 4 is a summary"),
        ("x,y,z_mm\n1,2,3\n4,5,6", "only some"),
        ("x,y,height\n0.1,0.2,1.5\n0.1,0.3,1.6", "third axis"),
        ("x [furlong],y [furlong]\n0.1,0.2\n0.1,0.3", "unknown"),
        ("Positions in mm\n10.5,20.5\n10.5,30.5", "line 1 has 'mm'"),
        ("0.5,0.2\n0.5,0.3\n# unit: cm", "line 3"),
        ("x,y,unit\n0.5,0.2,cm\n0.5,0.3,cm", "line 2 has 'cm'"),
        ("0,1,2\n0.1,0.2,0.3\n0.1,0.3,0.3", "line 1 may number"),
        ("x;y\n0,5;1.043\n0,5;2,5", "thousands"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, words):
    with pytest.raises(ValueError, match=f"p.csv: .*{words}"):
        read(tmp_path, text)


def test_the_command_calibrates_saves_and_reuses_an_array(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    random, circle = np.random.default_rng(0), shapes.cylinder(16, 1, 3.5e9)
    h = shapes.links(random, 12, circle, shapes.band(3.5e9, 1e6, 48), rays=1)[:, :, 0]
    h = h * np.exp(0.5j * random.normal(size=(16, 1)))
    np.save("y.npy", (h + 0.3 * gaussian(random, *h.shape)).astype(np.complex64))
    np.savetxt("p.txt", circle, header="x y z")
    with pytest.raises(SystemExit):
        main(["y.npy", "o.npy", "--array", "p.txt"])
    assert "--carrier-frequency" in capsys.readouterr().err
    flags = ["--axes", "n bs sc", "--array", "p.txt", "--carrier-frequency", "3.5e9"]
    main(["y.npy", "plain.npy", *flags])
    size = f"{np.ptp(circle[:, 1]) * 3.5e9 / shapes.LIGHT:.3g}"
    assert f"{size} x 0 wavelengths" in capsys.readouterr().out
    main(["y.npy", "o.npy", *flags, "--bandwidth", "48e6", "--calibrate", "--paths", "--plot"])
    main(["y.npy", "again.npy", *flags[:3], "o-array.npz"])
    plain, learnt = (db(np.mean(abs(np.load(x) - h) ** 2)) for x in ("plain.npy", "o.npy"))
    assert learnt < plain - 1.5
    np.testing.assert_allclose(np.load("again.npy"), np.load("o.npy"), atol=1e-5)
    assert mt.AntennaArray.load("o-array.npz").subcarrier_spacing == 1e6
    row = next(csv.DictReader((tmp_path / "o.csv").read_text().splitlines()))
    assert sum(float(row[f"direction_{axis}"]) ** 2 for axis in "xyz") == pytest.approx(1)

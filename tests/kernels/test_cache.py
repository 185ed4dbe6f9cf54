"""The kernels on disk: they are the source's, whole, and compiled once."""

import shutil

import numba
import numpy as np
import pytest
import scenes
import shapes

import mtcpd_torch as mt
from mtcpd_torch.kernels.numba import building, cache, signatures
from mtcpd_torch.kernels.numba.compiling import entry

TYPES = (numba.float64,)


def doubled(x):
    return 2 * x


@pytest.fixture
def folders(tmp_path, monkeypatch):
    found = [tmp_path / "first", tmp_path / "second"]
    monkeypatch.setattr(cache, "folders", lambda: found)
    return found


def loads():
    """Whether a new process would load `doubled`, and not compile it."""
    kernel = entry(doubled)
    assert kernel(1.5) == 3
    return bool(kernel.stats.cache_hits)


def test_a_change_to_a_helper_or_a_constant_renews_the_kernels(folders, tmp_path, monkeypatch):
    shutil.copytree(
        cache._PACKAGE.parent, tmp_path / "kernels", ignore=shutil.ignore_patterns("__pyc*")
    )
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "kernels/numba")
    monkeypatch.setattr(cache, "source_stamp", cache.source_stamp.__wrapped__)
    assert [loads(), loads()] == [False, True]
    for name in ("numba/pursuit/peaks.py", "pursuit.py"):
        with (tmp_path / "kernels" / name).open("a") as file:
            file.write("# changed\n")
        assert [loads(), loads()] == [False, True]


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + b"??" + x[101:]]
)
def test_a_damaged_file_is_rebuilt(folders, damage):
    loads()
    (file,) = folders[0].iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [loads(), loads()] == [False, True]


def test_a_shipped_cache_is_read_where_nothing_can_be_written(folders, monkeypatch):
    loads()
    folders[0].rename(folders[1])
    monkeypatch.setattr(cache, "writable_folder", lambda: None)
    assert loads()


@pytest.fixture
def toy(folders, monkeypatch):
    """A kind of work that has one small kernel."""
    monkeypatch.setitem(building.KINDS, "toy", signatures.Work("a toy", 1, None))
    monkeypatch.setattr(building, "_cores", lambda: 1)

    def build():
        kernel = entry(doubled)
        monkeypatch.setattr(building, "signatures", lambda *_: [(kernel, TYPES)])
        building.build.__wrapped__("toy")

    return build


def test_the_notice_appears_only_when_something_is_compiled(toy, capsys):
    toy()
    assert "compiling the CPU kernels of a toy" in capsys.readouterr().err
    toy()
    assert capsys.readouterr().err == ""


def test_without_a_writable_folder_the_warning_names_the_variable(toy, folders):
    for folder in folders:
        folder.touch()
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR"):
        toy()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_call_compiles_after_compile():
    mt.compile()
    for seed in range(12):
        s = scenes.draw(seed)
        mt.estimate(s.y, s.array, pilots=s.pilots)
    positions = shapes.grid(12, 1, 28e9)
    for dtype in (np.complex64, np.complex128):
        y = 1 + scenes.gaussian(np.random.default_rng(0), 2, 12, 1, 48).astype(dtype)
        mt.estimate(y, mt.AntennaArray(positions, 28e9, 5e7), times=[0, 1])
        mt.estimate(y, (12,), "steering", 2, combiner=np.eye(12))
        mt.estimate(y, (12,), "mtcpd", 2, tol=0)
    built = {
        pair
        for kind in signatures.KINDS
        for dtype in building._DTYPES
        for pair in signatures.signatures(kind, dtype)
    }
    assert {(kernel, types) for kernel, _ in built for types in kernel.signatures} <= built

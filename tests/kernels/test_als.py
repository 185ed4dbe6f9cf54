"""Every ALS back end against the PyTorch kernel, and what can be proved of CUDA without a GPU."""

import json
import os
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from importlib.util import find_spec
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT, needs_cuda, nmse_db, noisy, randn, waves
from torch.utils._python_dispatch import TorchDispatchMode

import mtcpd_torch as mt
from mtcpd_torch import kernels
from mtcpd_torch.kernels import parity
from mtcpd_torch.kernels import torch as reference
from mtcpd_torch.kernels.numba import in_threads
from mtcpd_torch.kernels.torch import als
from mtcpd_torch.paper.tensorization import resolve_modes

CPU = torch.device("cpu")
TRITON_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
can_run_triton = pytest.mark.skipif(
    TRITON_DEVICE == "cpu"
    and bool(find_spec("triton"))
    and version("triton") < "3.7"
    and np.__version__ >= "2.4",
    reason="the interpreter of Triton 3.6 fails with NumPy 2.4",
)
each_target = pytest.mark.parametrize(
    ("backend", "device"),
    [
        ("numba", "cpu"),
        pytest.param(
            "triton", TRITON_DEVICE, marks=[needs_triton, can_run_triton, pytest.mark.cuda]
        ),
        pytest.param("torch", "cuda", marks=[needs_cuda, pytest.mark.cuda]),
    ],
)


@each_target
@pytest.mark.parametrize(
    ("shape", "tensorization", "dtype", "limit"),
    [
        ((2, 4, 16), "prime", torch.complex128, -160),
        ((4, 8, 128), "none", torch.complex128, -160),
        ((8, 1, 32), ((2, 4), (1,), (4, 1, 8)), torch.complex128, -160),
        ((4, 2, 8), "prime", torch.complex64, -70),
        ((3, 5, 52), "prime", torch.complex128, -160),
        ((2, 3, 612), ((2,), (3,), (3, 204)), torch.complex128, -160),
        ((11, 1, 131), "none", torch.complex128, -160),
        ((6, 3, 3), "none", torch.complex128, -160),
        ((1, 1, 35), "prime", torch.complex64, -70),
    ],
)
def test_extract_matches_the_reference(backend, device, shape, tensorization, dtype, limit):
    x = noisy(waves(shape).to(dtype), 30).reshape(shape)
    x = torch.stack([x, 0 * x])
    # Triton's interpreter is slow, so there only the first shape runs until it converges.
    max_iter = 3 if (backend, device) == ("triton", "cpu") and shape != (2, 4, 16) else 1000
    expected = mt.decompose(x, tensorization, 2, max_iter, backend="torch")
    found = mt.decompose(x.to(device), tensorization, 2, max_iter, backend=backend)
    assert nmse_db(found.reconstruct(), expected.reconstruct()) < limit
    assert dtype == torch.complex64 or found.sweeps.cpu().equal(expected.sweeps)


@needs_triton
def test_triton_compiles_within_the_limits_of_the_device():
    def compile_for(arch):
        command = [sys.executable, ROOT / "tests/kernels/triton_compile.py", str(arch)]
        environment = os.environ | {"TRITON_INTERPRET": "0"}
        return json.loads(subprocess.check_output(command, env=environment))

    shared_limits = {80: 163 * 1024, 90: 227 * 1024}
    with ThreadPoolExecutor() as pool:
        reports = pool.map(compile_for, shared_limits)
    for report, shared_limit in zip(reports, shared_limits.values(), strict=True):
        assert len(report) == 6
        for used in report.values():
            assert used["spill_bytes"] == 0
            assert used["registers"] * used["threads"] <= 65536
            assert used["shared_bytes"] <= shared_limit


@needs_triton
def test_no_shape_changes_what_triton_compiles(monkeypatch):
    """So the binaries above are those of 52 to 3276 subcarriers and 16 to 256 antennas."""
    module, launches = kernels.select("triton", torch.device(TRITON_DEVICE)), set()

    def launch(kernel, *arguments, **constants):
        assert all(a.is_contiguous() for a in arguments if torch.is_tensor(a))
        types = tuple(a.dtype if torch.is_tensor(a) else type(a) for a in arguments)
        launches.add((kernel, types, *constants.items()))

    monkeypatch.setattr(module, "_launch", launch)
    for shape, name in product(product((4, 16), (4, 16), (52, 612, 3276)), ("prime", "none")):
        module.extract(randn(1, *shape), resolve_modes(name, shape), 1, 10, 1e-6)
    assert len(launches) == 3


def test_the_first_use_check_notices_a_wrong_kernel():
    def extract(*arguments):
        found = reference.extract(*arguments)
        return found._replace(frequency=found.frequency.conj())

    assert parity.disagreement(kernels.select("numba", CPU), reference, CPU) is None
    wrong = SimpleNamespace(extract=extract)
    assert "decomposition differs" in parity.disagreement(wrong, reference, CPU)


@pytest.fixture
def fresh_choice():
    kernels._preferred.cache_clear()
    yield
    kernels._preferred.cache_clear()
    kernels._FAILED.clear()


@pytest.mark.usefixtures("fresh_choice")
def test_auto_warns_once_and_falls_back_but_a_named_backend_raises(monkeypatch):
    monkeypatch.setitem(sys.modules, "mtcpd_torch.kernels.numba", None)
    with pytest.warns(UserWarning, match="not 'numba'") as caught:
        assert [kernels.select("auto", CPU) for _ in range(2)] == [reference] * 2
    assert len(caught) == 1
    with pytest.raises(ValueError, match="install numba"):
        kernels.select("numba", CPU)


@needs_triton
@pytest.mark.usefixtures("fresh_choice")
@pytest.mark.parametrize("problem", [None, "the result differs"])
def test_auto_takes_triton_only_after_the_check(monkeypatch, recwarn, problem):
    monkeypatch.setattr(kernels, "disagreement", lambda *_: problem)
    chosen = kernels.select("auto", torch.device("cuda"))
    assert (chosen is reference) == bool(problem)
    assert [problem in str(warning.message) for warning in recwarn] == [True] * bool(problem)


@pytest.mark.usefixtures("fresh_choice")
def test_auto_falls_back_for_just_the_shape_that_fails(monkeypatch):
    fused, sizes = kernels.select("numba", CPU), []

    def extract(x, *rest, working=fused.extract):
        sizes.append(x.shape[-1])
        if x.shape[-1] == 12:
            raise RuntimeError("out of resources")
        return working(x, *rest)

    monkeypatch.setattr(fused, "extract", extract)
    with pytest.warns(UserWarning, match="on 2 x 2 x 12 .*RuntimeError: out of") as caught:
        found = [mt.decompose(randn(2, 2, size), max_rank=2) for size in (12, 8, 12, 8)]
    assert (len(caught), sizes) == (1, [12, 8, 8])
    expected = mt.decompose(randn(2, 2, 12), max_rank=2, backend="torch")
    assert found[0].weights.equal(expected.weights)
    with pytest.raises(RuntimeError, match="out of resources"):
        mt.decompose(randn(2, 2, 12), backend="numba")


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view and function.namespace == "aten":
            self.counts[function.__name__] += 1
        return function(*args, **kwargs or {})


def test_a_sweep_stays_on_the_device_and_never_waits_for_it():
    """Meta tensors hold no values, so reading one raises."""
    beams = torch.empty(3, 64, 512, dtype=torch.complex64, device="meta")
    fit = als._Fit.start(als._largest_bin(beams), resolve_modes("prime", (8, 8, 512)), beams.dtype)
    with Calls() as calls:
        fit.sweep(beams, (8, 8), 100, 1e-6)
    assert all(t.is_meta for t in fit.tensors())
    assert calls.counts["bmm.default"] == 28
    assert calls.counts.total() <= 120


def test_the_host_looks_once_in_four_sweeps(monkeypatch):
    looks = []
    monkeypatch.setattr(torch.Tensor, "cpu", lambda t: looks.append(1) or t)
    d = mt.decompose(randn(4, 4, 32), max_rank=1, tol=0, max_iter=8, backend="torch")
    assert (int(d.sweeps), len(looks)) == (8, 2)


@pytest.mark.parametrize("method", ["auto", "steering", "mtcpd", "cpd"])
def test_no_tensor_is_made_on_the_default_device(method):
    y = noisy(waves((4, 4, 48), 2) * randn(16, 1, 1), 0)
    pilots = torch.arange(48) % 2 == 0 if method == "auto" else None
    arguments = (y, (4, 4), method, "noise", 0.5, pilots, "torch")
    with torch.device("meta"):
        found = mt.estimate(*arguments)
    torch.testing.assert_close(found.channel, mt.estimate(*arguments).channel)


@pytest.mark.parametrize("seed", range(12))
def test_numba_matches_the_reference_at_any_size(seed):
    """Its loops read and write past the ends of vectors, which must not show."""
    shape = tuple(np.random.default_rng(seed).integers(1, (7, 7, 140)).tolist())
    x = randn(2, *shape, seed=seed).cdouble()
    for name in ("prime", "none"):
        found, expected = (mt.decompose(x, name, 3, 6, backend=b) for b in ("numba", "torch"))
        assert nmse_db(found.reconstruct(), expected.reconstruct()) < -160


@pytest.mark.parametrize("count", [1, 3])
def test_the_kernel_follows_torchs_thread_count(monkeypatch, count):
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    meeting, seen = threading.Barrier(count, timeout=30), set()
    in_threads(lambda _: (seen.add(threading.get_ident()), meeting.wait()), 2 * count)
    assert len(seen) == count

from functools import cache, reduce

import numpy as np
import pytest
import tensorly_reference
import torch
from helpers import CPU_BACKENDS, nmse_db, noisy, randn, uma, wave, waves

import mtcpd_torch as mt
from mtcpd_torch.numerics import batching
from mtcpd_torch.paper import rank
from mtcpd_torch.paper.tensorization import resolve_modes

each_backend = pytest.mark.parametrize("backend", CPU_BACKENDS)
SHAPES = [(4, 4, 64), (3, 8, 100), (16, 1, 156), (1, 1, 612), (2, 5, 127), (6, 2, 1), (1, 1, 1)]
MODES = {
    "prime": ((2, 2, 2), (2, 2, 2), (2, 2, 2, 2, 2, 3)),
    "mixed": ((2, 4), (8,), (4, 6, 4)),
    "none": ((8,), (8,), (96,)),
}


@cache
def tensorly_case(name):
    x = noisy(uma(1, 96).cdouble(), 10)[0, :, 0].reshape(8, 8, 96)
    return x, *tensorly_reference.decompose(x.numpy(), MODES[name], 6)


@each_backend
@pytest.mark.parametrize("name", MODES)
def test_matches_tensorly(backend, name):
    x, terms, sweeps = tensorly_case(name)
    d = mt.decompose(x, MODES[name] if name == "mixed" else name, 6, backend=backend)
    assert d.tensorization == MODES[name]
    np.testing.assert_allclose(d.weights, np.linalg.norm(terms.reshape(6, -1), axis=1), rtol=1e-6)
    assert nmse_db(d.reconstruct(), terms.sum(0)) < -100
    assert d.sweeps.tolist() == sweeps


@each_backend
@pytest.mark.parametrize("tensorization", ["prime", "none"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("dtype", "limit"), [(torch.complex64, -100), (torch.complex128, -200)])
def test_recovers_a_plane_wave(backend, tensorization, shape, dtype, limit):
    x = 3j * wave(shape, np.random.default_rng(sum(shape)).uniform(-0.5, 0.5, 3)).to(dtype)
    d = mt.decompose(x, tensorization, 3, backend=backend)
    assert nmse_db(d.reconstruct(1), x) < limit
    assert nmse_db(d.reconstruct(), x) < limit
    assert d.weights[0] == pytest.approx(3 * x.numel() ** 0.5, rel=1e-5)
    assert d.phase_coherence()[0] < 2e-3
    assert d.reconstruct().dtype == dtype


@each_backend
@pytest.mark.parametrize("tensorization", ["prime", "none"])
@pytest.mark.parametrize("shape", SHAPES[:-1])
def test_each_term_takes_its_energy_from_the_residual(backend, tensorization, shape):
    x = randn(2, *shape, seed=sum(shape))
    d = mt.decompose(x, tensorization, 5, max_iter=30, backend=backend)
    left = torch.stack([(x - d.reconstruct(r)).abs().square().sum((1, 2, 3)) for r in range(6)], 1)
    torch.testing.assert_close(-left.diff(), d.weights.square(), rtol=0, atol=1e-5 * x[0].numel())
    for factor in d.factors + d.virtual_factors:
        torch.testing.assert_close(factor.norm(dim=-1), torch.ones(2, 5))


@each_backend
@pytest.mark.parametrize("tensorization", ["prime", "none"])
def test_a_batch_equals_a_loop_and_zero_slices_stay_zero(backend, tensorization):
    x = noisy(torch.stack([waves((3, 4, 40), seed=s) for s in range(6)]).cdouble(), 10)
    x = x.reshape(2, 3, 3, 4, 40)
    x[0, 1] = 0
    d = mt.decompose(x, tensorization, 4, backend=backend)
    assert not d.weights[0, 1].any()
    assert not d.reconstruct()[0, 1].any()
    assert d.phase_coherence().isfinite().all()
    for index in np.ndindex(2, 3):
        alone = mt.decompose(x[index], tensorization, 4, backend=backend)
        torch.testing.assert_close(d.reconstruct()[index], alone.reconstruct())
        assert d.sweeps[index].equal(alone.sweeps)


def test_virtual_factors_multiply_to_the_physical_ones():
    d = mt.decompose(randn(6, 4, 30), ((3, 2), (4,), (5, 2, 3)), 1)
    parts = [factor[0] for factor in d.virtual_factors]
    assert [len(part) for part in parts] == [3, 2, 4, 5, 2, 3]
    for factor, own in zip(d.factors, (parts[:2], parts[2:3], parts[3:]), strict=True):
        torch.testing.assert_close(reduce(torch.kron, own), factor[0])


def test_phase_coherence_is_the_papers_formula_over_modes_of_three_or_more():
    d = mt.decompose(randn(2, 5, 12, dtype=torch.complex128), "none", 1)
    phases = [np.angle(factor[0].numpy()) for factor in d.factors[1:]]
    expected = np.mean([np.sqrt(1 - abs(np.exp(1j * np.diff(p)).mean()) ** 2) for p in phases])
    assert d.phase_coherence()[0] == pytest.approx(expected)


def terms_with(coherent):
    """One term per flag: a plane wave, or one whose phases are the more random the later it is."""
    ramp, scatter = torch.arange(64.0), randn(64).angle()
    phases = [ramp if flag else ramp + scatter * (0.5 + 0.1 * r) for r, flag in enumerate(coherent)]
    factor = torch.exp(1j * torch.stack(phases)) / 8
    ones = torch.ones(len(coherent))
    return mt.Decomposition(ones, (factor,) * 3, ones.long(), ((64,),) * 3)


@pytest.mark.parametrize(
    ("coherent", "rule", "kept"),
    [
        ([1, 0, 1, 0], "pcm", [1, 0, 1, 0]),
        ([1, 1, 0, 1], "pcm-stop", [1, 1, 0, 0]),
        ([0, 0, 0], "pcm", [1, 0, 0]),
        ([0, 1, 1], "pcm-stop", [1, 0, 0]),
        ([0, 1, 1], 2, [1, 1, 0]),
    ],
)
def test_rank_rules(coherent, rule, kept):
    assert rank.select(terms_with(coherent), rule, torch.tensor(0.0)).tolist() == kept


@pytest.mark.parametrize("tensorization", ["prime", "none"])
def test_the_noise_rule_has_about_its_false_alarm_rate(tensorization):
    d = mt.decompose(randn(3000, 4, 2, 32, seed=5), tensorization, 1)
    rate = rank.select(d, "noise", torch.ones(3000)).float().mean()
    assert rank.FALSE_ALARM_RATE / 30 < rate < 3 * rank.FALSE_ALARM_RATE


def test_chunks_do_not_change_the_result(monkeypatch):
    x = randn(7, 2, 2, 16)
    whole = mt.decompose(x, max_rank=3)
    monkeypatch.setattr(batching, "memory_budget", lambda *_: 1)
    torch.testing.assert_close(mt.decompose(x, max_rank=3).reconstruct(), whole.reconstruct())


def test_a_chunk_is_halved_when_memory_runs_out():
    def work(rows, most=3):
        if rows.stop - rows.start > most:
            raise torch.OutOfMemoryError
        return list(range(rows.start, rows.stop))

    chunks = [chunk for _, chunk in batching.in_chunks(work, torch.zeros(7, 1))]
    assert chunks == [[0, 1, 2], [3, 4, 5], [6]]
    with pytest.raises(torch.OutOfMemoryError):
        list(batching.in_chunks(lambda rows: work(rows, 0), torch.zeros(7, 1)))


def test_an_empty_batch():
    assert mt.decompose(randn(0, 3, 2, 2, 8), max_rank=2).reconstruct().shape == (0, 3, 2, 2, 8)


def test_prime_tensorization():
    assert resolve_modes("prime", (1, 7, 156)) == ((1,), (7,), (2, 2, 3, 13))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": torch.ones(2, 2, 8)}, TypeError, "complex64"),
        ({"x": [[1j]]}, TypeError, "tensor"),
        ({"x": randn(2, 8)}, ValueError, "X, Y, K"),
        ({"x": randn(2, 2, 8) / torch.arange(8).sub(3).ne(0)}, ValueError, r"index \[0, 0, 3\]"),
        ({"tensorization": "binary"}, ValueError, "prime"),
        ({"tensorization": ((2,), (2,), (3, 3))}, ValueError, "product is 8"),
        ({"tensorization": (2, 2, 8)}, TypeError, "sizes of each mode"),
        ({"max_rank": 0}, ValueError, "max_rank"),
        ({"max_iter": 1.5}, ValueError, "max_iter"),
        ({"tol": -1}, ValueError, "tol"),
        ({"backend": "cuda"}, ValueError, "numba"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        mt.decompose(**{"x": randn(2, 2, 8)} | arguments)

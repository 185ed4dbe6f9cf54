"""The matrix kernels of `auto`, and how its compiled core starts."""

import pytest
import shapes
import torch
from helpers import CPU_BACKENDS, randn
from torch.testing import assert_close

import mtcpd_torch as mt
from mtcpd_torch import kernels
from mtcpd_torch.kernels.numba import building, core

CPU = torch.device("cpu")
each_size = pytest.mark.parametrize("size", [1, 3, 17, 70])
each_backend = pytest.mark.parametrize("backend", CPU_BACKENDS)


@each_backend
@each_size
@pytest.mark.parametrize("real", [False, True])
def test_the_posterior_is_an_inverse(size, real, backend):
    root, right = randn(2, 1, size, size + 2).cdouble(), randn(2, 1, size, 3, seed=1).cdouble()
    gram, ridge = root @ root.mH, 0.1 + randn(2, 1, size).abs().double()
    gram = gram.real.contiguous() if real else gram
    inverse = (gram + ridge.diag_embed()).inverse()
    root, diagonal, mean = kernels.posterior(gram, ridge, right, backend)
    assert_close(root.mH @ root, inverse)
    assert_close(diagonal, inverse.diagonal(dim1=2, dim2=3).real)
    assert_close(mean, inverse.cdouble() @ right)


@each_backend
@each_size
def test_the_scatter_matrix_sums_the_kept_columns(size, backend):
    x, kept = randn(2, 3, size, 301).cdouble(), randn(2, 301).real > 0
    expected = torch.einsum("brik,brjk,bk->bij", x, x.conj(), kept.cdouble())
    assert_close(kernels.scatter(x, backend, kept), expected)


def test_a_failed_start_falls_back_unless_numba_was_asked_for(monkeypatch):
    monkeypatch.setattr(building, "build", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="not 'numba': ZeroDivisionError"):
        assert kernels.prepared.__wrapped__("auto", CPU, False) == "torch"
    with pytest.raises(ZeroDivisionError):
        kernels.prepared.__wrapped__("numba", CPU, False)


@pytest.mark.parametrize("array", [(6,), mt.AntennaArray(shapes.cylinder(6, 1, 3e9), 3e9)])
def test_a_search_that_fails_on_some_shape_falls_back_once(monkeypatch, array):
    y = 1 + 0.1 * randn(6, 1, 40)
    monkeypatch.setattr(kernels, "_FAILED", set())
    monkeypatch.setattr(core, "pursue", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="on 6 x 1 x 40, ZeroDivisionError") as caught:
        found = [mt.estimate(y, array, "steering").channel for _ in range(2)]
    assert len(caught) == 1
    assert found[1].equal(mt.estimate(y, array, "steering", backend="torch").channel)
    with pytest.raises(ZeroDivisionError):
        mt.estimate(y, array, backend="numba")

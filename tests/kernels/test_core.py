"""The matrix kernels of `auto`, and how its compiled core starts."""

import sys
import threading
from types import SimpleNamespace

import pytest
import torch
from helpers import CPU_BACKENDS, randn
from torch.testing import assert_close

from mtcpd_torch import kernels
from mtcpd_torch.kernels import numba as fused
from mtcpd_torch.kernels.numba import core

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


def test_a_slow_start_says_that_it_compiles(monkeypatch):
    said = threading.Event()
    monkeypatch.setattr(core.rounds, "pursue", lambda *_: said.wait(30))
    monkeypatch.setattr(fused, "_LOADING_SECONDS", 0)
    monkeypatch.setattr(
        sys, "stderr", SimpleNamespace(write=lambda s: "compil" in s and said.set())
    )
    core.prepare.__wrapped__(torch.complex64)
    assert said.is_set()


def test_a_failed_start_falls_back_unless_numba_was_asked_for(monkeypatch):
    monkeypatch.setattr(core, "prepare", lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="not 'numba': ZeroDivisionError"):
        assert kernels.compiled_core.__wrapped__("auto", CPU, torch.complex64) is None
    with pytest.raises(ZeroDivisionError):
        kernels.compiled_core.__wrapped__("numba", CPU, torch.complex64)

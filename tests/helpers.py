"""Channels built from the formulas, with no code of the library."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
CPU_BACKENDS = ["torch", "numba"]

needs_shared = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="no shared data folder")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def randn(*shape, seed=0, dtype=torch.complex64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def wave(shape, frequencies):
    """exp(2j pi (u x + v y + w k)) over [X, Y, K], in complex128."""
    axes = torch.meshgrid([torch.arange(n, dtype=torch.float64) for n in shape], indexing="ij")
    return torch.exp(
        2j * math.pi * sum(f * axis for f, axis in zip(frequencies, axes, strict=True))
    )


def waves(shape, ports=1, paths=3, seed=0, longest=0.2):
    """A channel [X * Y, ports, K] of mean power 1, its paths halving in amplitude."""
    random = np.random.default_rng(seed)
    total = 0
    for path in range(paths):
        frequencies = (
            *random.uniform(-0.5, 0.5, 2),
            -longest * (path + random.uniform(0, 0.5)) / paths,
        )
        gains = torch.exp(2j * math.pi * torch.tensor(random.uniform(size=ports))) / 2**path
        total = total + wave(shape, frequencies).flatten(0, 1)[:, None] * gains[:, None]
    return (total / total.abs().square().mean().sqrt()).to(torch.complex64)


def from_paths(coeff, delay, subcarriers=512, bandwidth=100e6):
    """Links [B, M, N, K] of mean power 1, from coeff[ue, bs, path, link] and delay[path, link]."""
    tones = np.exp(
        -2j * np.pi * delay[..., None] * np.arange(subcarriers) * bandwidth / subcarriers
    )
    return unit_power(torch.tensor(np.einsum("nmlb,lbk->bmnk", coeff, tones, optimize=True)))


def unit_power(h):
    return (h / h.abs().square().mean((-3, -2, -1), keepdim=True).sqrt()).cfloat().contiguous()


def uma(count, subcarriers=512, bandwidth=100e6):
    with np.load(ROOT / "mtcpd_torch/evaluation/sample.npz") as file:
        return from_paths(
            file["coeff"][..., :count], file["delay"][:, :count], subcarriers, bandwidth
        )


def noisy(h, snr_db, seed=1):
    """For a channel of mean power 1."""
    return h + 10 ** (-snr_db / 20) * randn(*h.shape, seed=seed, dtype=h.dtype)


def db(value):
    return 10 * math.log10(max(float(value), 1e-300))


def nmse_db(estimate, truth):
    estimate, truth = (torch.as_tensor(t).detach().cpu().cdouble() for t in (estimate, truth))
    return db((estimate - truth).abs().square().sum() / truth.abs().square().sum())

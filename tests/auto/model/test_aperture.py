"""The atoms of an array of any shape, against waves written out entry by entry."""

import numpy as np
import pytest
import torch
from helpers import randn

from mtcpd_torch.auto.model.aperture import Aperture
from mtcpd_torch.auto.model.aperture_atoms import ApertureAtoms
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.auto.model.pattern import pattern_of
from mtcpd_torch.auto.model.responses import atoms_at

K = torch.arange(23)
PILOTS = K % 5 != 1


def dense(places, aperture, k=K, pilots=PILOTS):
    """The unit waves `[R, M, P]`, from the distances to their sources."""
    positions, sources = (
        torch.from_numpy(aperture.positions),
        2 * places[:, [0, 1, 3]] / places[:, 4:5],
    )
    longer = (sources[:, None] - positions).norm(dim=2) - 1 / places[:, 4:5]
    k = (k - len(k) // 2).double()
    cycles = longer[..., None] / 2 * (1 + aperture.squint * k)
    waves = torch.exp(-2j * torch.pi * (cycles + places[:, 2, None, None] * k))[..., pilots]
    return waves / waves[0].numel() ** 0.5


@pytest.mark.parametrize("squint", [0, 0.01])
def test_products_and_derivatives(squint):
    random = np.random.default_rng(0)
    aperture = Aperture(random.uniform(0, 20, (13, 3)), 1.0, squint, near_field=True)
    layout, pattern = Layout((13, 1), aperture=aperture), pattern_of(PILOTS.numpy()[None])
    grid = Grid(layout, (pattern,), len(pattern.columns), torch.complex128, torch.device("cpu"))
    y, mixing = randn(1, 1, 2, 13, grid.size).cdouble(), randn(13, 13).cdouble()
    weights, one = torch.from_numpy(random.random((1, 1, 1, grid.size))), torch.ones(1).double()
    x = Observation(y, grid, "torch", one, one, one, one, weights, (mixing @ mixing.mH)[None, None])
    halves = torch.nn.functional.normalize(torch.from_numpy(random.normal(size=(3, 3))), dim=1) / 2
    rest = torch.tensor([[0.1, 0.01, 0], [0.12, 0.02, 0], [0.7, 0.005, 0]]).double()
    places = torch.cat([halves[:, :2], rest[:, :1], halves[:, 2:], rest[:, 1:]], 1)
    atoms = ApertureAtoms(places[None], None, x, derivatives=True)

    unit = torch.eye(15).cdouble()[None, None]
    vectors = atoms.synthesise(unit)[0, 0]
    torch.testing.assert_close(vectors[:3], dense(places, aperture), atol=1e-6, rtol=0)
    weighed = x.weigh(vectors[None, None]).flatten(3)[0, 0]
    torch.testing.assert_close(atoms.gram()[0, 0], vectors.flatten(1).conj() @ weighed.T)
    expected = vectors.flatten(1).conj() @ y[0, 0].flatten(1).T
    torch.testing.assert_close(atoms.correlate(y)[0, 0], expected)

    # A small step adds its derivatives, apart from a common phase and their change over the band.
    steps = 1e-3 * torch.from_numpy(random.normal(size=(1, 3, 4)))
    moved = dense(atoms.moved(steps)[0], aperture)
    linear = vectors[:3] + (steps[0].T[..., None, None] * vectors[3:].unflatten(0, (4, 3))).sum(0)
    turned = moved * (moved.conj() * linear).sum((1, 2), keepdim=True).sgn()
    assert (turned - linear).norm() < (0.1 if squint else 0.01) * (linear - vectors[:3]).norm()


@pytest.mark.parametrize(("dtype", "limit"), [(torch.complex64, 2e-5), (torch.complex128, 1e-9)])
@pytest.mark.parametrize("squint", [0, 2e-4, 2e-3])
def test_the_compiled_waves_and_their_gram_matrix(squint, dtype, limit):
    """On a band of several runs, for samples with three terms, with one, and with none."""
    random, k = np.random.default_rng(1), torch.arange(131)
    aperture = Aperture(random.uniform(0, 40, (37, 3)), 1.0, squint, near_field=True)
    layout, pattern = Layout((37, 1), aperture=aperture), pattern_of(np.ones((1, len(k)), bool))
    grid = Grid(layout, (pattern,), len(k), dtype, torch.device("cpu"))
    one = torch.ones(3, dtype=dtype.to_real())
    x = Observation(torch.zeros(3, 1, 2, 37, len(k), dtype=dtype), grid, "numba", *[one] * 4)
    halves = torch.nn.functional.normalize(torch.from_numpy(random.normal(size=(3, 3))), dim=1) / 2
    rest = torch.tensor([[0.1, 0.01, 0], [0.103, 0.02, 0], [0.97, 0.005, 0]]).double()
    places = torch.cat([halves[:, :2], rest[:, :1], halves[:, 2:], rest[:, 1:]], 1)
    present = torch.arange(3) < torch.tensor([[3], [1], [0]])
    atoms = atoms_at(places * present[..., None], present, x, derivatives=False)
    assert atoms._core is not None

    waves = dense(places, aperture, k, slice(None)) * present[..., None, None]
    gains = randn(3, 1, 3, 2).to(dtype)
    expected = torch.einsum("brn,brmk->bnmk", gains[:, 0].cdouble(), waves)
    assert (atoms.synthesise(gains)[:, 0] - expected).norm() < limit * expected.norm()
    assert (atoms.gram()[:, 0] - waves.flatten(2).conj() @ waves.flatten(2).mT).norm() < limit

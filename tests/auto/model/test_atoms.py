import dense
import pytest
import torch
from helpers import CPU_BACKENDS, randn
from torch.testing import assert_close

from mtcpd_torch.auto.model.responses import atoms_at

pytestmark = pytest.mark.parametrize("backend", CPU_BACKENDS)
PLACES, PRESENT = dense.random_places(4), torch.tensor([[True, True, True, False]])


def both(x, everywhere=False):
    """The library's atoms, and the same as a matrix."""
    atoms = atoms_at(PLACES, PRESENT, x, derivatives=True)
    return atoms, dense.atoms_at(PLACES[0], x, True, everywhere) * PRESENT.repeat(1, atoms.kinds)


@dense.each_observation
def test_gram_and_correlation_are_the_dense_products(panel, mask, noise, backend):
    x = dense.observation_of(panel, mask, noise, backend)
    (atoms, matrix), weights = both(x), dense.inverse_covariance(x)
    assert_close(atoms.gram()[0, 0].cdouble(), matrix.mH @ weights @ matrix)
    assert_close(atoms.correlate(x.weighed)[0, 0], matrix.mH @ weights @ dense.data(x))


@dense.each_observation
def test_synthesis_and_variance_cover_all_subcarriers(panel, mask, noise, backend):
    x = dense.observation_of(panel, mask, noise, backend)
    atoms, matrix = both(x, everywhere=True)
    gains = randn(1, 1, matrix.shape[1], 2).cdouble()
    assert_close(atoms.synthesise(gains, True)[0, 0].flatten(1).T, matrix @ gains[0, 0])
    root = randn(1, matrix.shape[1], matrix.shape[1]).cdouble().tril()
    root *= PRESENT.repeat(1, atoms.kinds)[..., None]  # absent atoms are independent of the others
    variances = (matrix @ root[0].mH).abs().square().sum(1).view(-1, len(dense.K))
    assert_close(atoms.variance(root)[0], variances.sum(0))

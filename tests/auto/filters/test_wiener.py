import dense
import pytest
import torch
from helpers import CPU_BACKENDS, randn
from torch.testing import assert_close

from mtcpd_torch.auto.filters.filtered import from_atoms
from mtcpd_torch.auto.filters.wiener import Wiener
from mtcpd_torch.auto.mixing import blend
from mtcpd_torch.auto.model.responses import atoms_at


def filtered(x, places, seed=0):
    """The estimate under a random prior, and that prior."""
    atoms = atoms_at(places, torch.ones(places.shape[:2], dtype=torch.bool), x, True)
    variance = 3 * randn(1, atoms.kinds * atoms.rank, seed=seed).abs().double()
    posterior = Wiener(atoms, x, x.level).posterior(variance)
    return from_atoms(atoms, posterior, x, x.level, "steering"), variance[0]


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@dense.each_observation
def test_the_estimate_and_its_error_are_the_gaussian_posterior(panel, mask, noise, backend):
    x, places = dense.observation_of(panel, mask, noise, backend), dense.random_places(3)
    found, variance = filtered(x, places)
    seen, wanted = (dense.atoms_at(places[0], x, everywhere=all_) for all_ in (False, True))
    covariance = (seen * variance) @ seen.mH + dense.inverse_covariance(x).inverse()
    cross = (wanted * variance) @ seen.mH
    gain = cross @ covariance.inverse()
    assert_close(found.channel[0, 0, 0].flatten(1).T, gain @ dense.data(x))
    errors = ((wanted * variance) @ wanted.mH - gain @ cross.mH).diag().real
    assert_close(found.variance.mean(), errors.mean())
    hat = (seen * variance) @ seen.mH @ covariance.inverse()
    assert_close(found.freedom[0], 2 * hat.trace().real)


def test_the_blend_has_the_least_estimated_error_of_all_mixtures():
    places = dense.random_places(6)
    waves = dense.atoms_at(places[0], dense.observation_of(), False) @ randn(6, 2).cdouble()
    x = dense.observation_of(y=5 * waves.T + dense.observation_of().y.view(2, -1))
    parts = [filtered(x, some)[0] for some in places.split(3, 1)]
    penalties = [p.freedom + p.variance.mean() * x.entries for p in parts]
    shares = torch.linspace(0, 1, 1001, dtype=torch.float64)
    mixtures = [(1 - a) * parts[0].fitted + a * parts[1].fitted for a in shares]
    risks = torch.stack([x.misfit(m).sum() for m in mixtures]) + torch.lerp(*penalties, shares)
    mixed = blend(*parts, x, x.level)
    assert 0 < risks.argmin() < 1000
    assert_close(mixed.fitted, mixtures[risks.argmin()], atol=2e-3, rtol=0)
    assert_close(mixed.misfit, x.misfit(mixed.fitted))

import dense
import pytest
import torch
from helpers import CPU_BACKENDS, randn
from torch.testing import assert_close

from mtcpd_torch.auto.recipe import RULES, Recipe
from mtcpd_torch.auto.search.fit import fit
from mtcpd_torch.auto.search.pursuit import pursue
from mtcpd_torch.auto.search.thresholds import Terms

PLACES = torch.tensor([[0.1, 0.3, 0.02], [-0.3, -0.1, 0.11]], dtype=torch.float64)
TRIAL = Terms(PLACES[None], torch.full((1, 2), 1e4, dtype=torch.float64))


def with_waves(*kind, places=PLACES, backend="torch", noise=1):
    x = dense.observation_of(*kind, backend)
    waves = dense.atoms_at(places, x, False) @ (100 * randn(2, 2).cdouble())
    return dense.observation_of(*kind, backend, waves.T + noise * x.y.view(2, -1))


def misfit(x, fitted):
    rest = dense.data(x) - fitted
    return (rest.mH @ dense.inverse_covariance(x) @ rest).trace().real


@dense.each_observation
def test_the_gains_are_least_squares_and_each_term_earns_what_it_adds(panel, mask, noise):
    x, misfits = with_waves(panel, mask, noise), []
    weights = dense.inverse_covariance(x)
    for count in range(3):
        waves = dense.atoms_at(PLACES[:count], x, False)
        gains = torch.linalg.solve(waves.mH @ weights @ waves, waves.mH @ weights @ dense.data(x))
        misfits.append(misfit(x, waves @ gains))
    found = fit(x, TRIAL, torch.zeros(1, 2), x.level, RULES._replace(refit=False, ridge=0))
    assert_close(found.earned[0], -torch.stack(misfits).diff())
    assert_close(x.total[0] + found.change[0], misfits[2])
    assert_close((found.model.spatial.mT @ found.model.tones).view(2, -1).T, waves @ gains)


@dense.each_observation
def test_one_step_takes_near_terms_most_of_the_way(panel, mask, noise):
    offset = 0.004 * torch.tensor([panel[0] > 1, panel[1] > 1, 0.2])
    x = with_waves(panel, mask, noise, places=PLACES + offset, noise=0)
    found = fit(x, TRIAL, torch.zeros(1, 2), 1e-6 * x.level, RULES)
    assert ((found.terms.places - PLACES - offset).abs() <= 0.05 * offset).all()


def test_a_term_under_its_floor_is_dropped():
    x = with_waves((3, 2), "all", "white")
    found = fit(x, TRIAL, torch.tensor([[0, 1e9]]), x.level, RULES)
    assert (found.terms.energy > 0).tolist() == [[True, False]]


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@dense.each_observation
def test_the_search_finds_the_waves_and_leaves_the_noise(panel, mask, noise, backend):
    x = with_waves(panel, mask, noise, backend=backend)
    found = pursue(x, Recipe())
    places = found.terms.places[0, :2]
    errors = (places[places[:, 2].remainder(1).argsort()] - PLACES + 0.5) % 1 - 0.5
    assert errors[:, x.grid.modes].abs().max() < 0.01
    pure = dense.observation_of(panel, mask, noise).total
    assert 0.6 * pure < found.misfit < pure

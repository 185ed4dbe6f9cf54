import dense
import pytest
from helpers import randn

from mtcpd_torch.auto.causes import cause_of
from mtcpd_torch.auto.error import whole
from mtcpd_torch.auto.filters.filtered import Filtered
from mtcpd_torch.auto.observe.noise import Evidence
from mtcpd_torch.auto.observe.observe import Observed
from mtcpd_torch.calling.reliability import CAUSES


def validated(mask, missing):
    """An estimate that claims no error, and misses a channel of power `missing` in unit noise."""
    x = dense.observation_of(mask=mask)
    channel = 10 * randn(1, 1, 1, 2, 6, 1, seed=1).cdouble().expand(-1, -1, -1, -1, -1, 37)
    fitted = x.grid.pick(channel[:, 0])
    x = dense.observation_of(mask=mask, y=fitted + x.y + missing**0.5)
    zero, no = 0 * x.level, x.level < 0
    reals = (zero.expand(1, 1, 1, 37), x.level.expand(1, 2, 6), zero, zero.expand(1, 3))
    estimate = Filtered(channel, fitted, x.misfit(fitted), *reals, no.long(), None)
    observed = Observed(x, None, Evidence(no, no, no, no), x.total)
    _, error, surplus = whole(estimate, observed, x.level)
    return error, CAUSES[cause_of(estimate, observed, x.level, surplus, blind=True)]


@pytest.mark.parametrize("missing", [0, 0.7])
def test_what_the_estimate_leaves_beyond_the_noise_is_its_error(missing):
    error, cause = validated("all", missing)
    assert not cause
    assert error.mean() == pytest.approx(missing, abs=0.25)


@pytest.mark.parametrize("mask", dense.MASKS)
def test_an_estimate_worse_than_the_data_has_a_cause(mask):
    assert "does not fit" in validated(mask, 3)[1]

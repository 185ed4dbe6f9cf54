import math

import dense
import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import torch
from helpers import randn

from mtcpd_torch.auto.recipe import RULES
from mtcpd_torch.auto.search import peaks
from mtcpd_torch.auto.search.thresholds import Detector, Terms, bump_widths


@pytest.mark.parametrize("narrowed", [False, True])
@pytest.mark.parametrize("panel", [(1, 1), (5, 1), (2, 4)])
def test_local_maxima_are_scipys(panel, narrowed):
    grid = dense.grid_of(panel, dense.MASKS["all"])
    live = (torch.arange(grid.cells) % 7 < 4) | (not narrowed)
    heights, here = randn(1, grid.antennas, grid.cells).abs() * live, live.nonzero().T
    cube, cross = heights.view(*panel, -1).numpy(), scipy.ndimage.generate_binary_structure(3, 1)
    expected = cube * (cube == scipy.ndimage.maximum_filter(cube, footprint=cross, mode="wrap"))
    found = peaks._local_maxima(heights[..., live], live[None] if narrowed else None, here, grid)
    np.testing.assert_array_equal(found.view(*panel, -1), expected[..., live.numpy()])


def test_the_relief_is_the_log_of_a_von_mises_density():
    x, rules, places = dense.observation_of((4, 3)), RULES, dense.random_places(5)
    detector = Detector(Terms(places, torch.full((1, 5), 1e4).double()), x.level, x, rules)
    angles, expected = 2 * math.pi * dense.random_places(7, 1)[0, :, :2].T, 0
    for axis, width in enumerate(bump_widths(x.grid, x.grid.patterns[0])[:2]):
        distances = angles[axis, :, None] - 2 * math.pi * places[0, :, axis]
        bumps = 2 * math.pi * scipy.stats.vonmises.pdf(distances, width**-2).sum(1)
        expected += np.log((bumps + rules.uniform) / (5 + rules.uniform))
    np.testing.assert_allclose(detector.direction_relief(angles)[0], expected, atol=1e-9)


def test_a_term_does_not_lower_its_own_threshold():
    x, rules = dense.observation_of((4, 3)), RULES._replace(delay_spreads=0)
    terms = Terms(dense.random_places(5), torch.tensor([[900, 80, 30, 12, 9]]).double())
    own = Detector(terms, x.level, x, rules, own=True).own_thresholds()
    others, last = Detector(terms.first(4), x.level, x, rules), terms.places[:, 4:]
    relief = others.direction_relief(2 * math.pi * last[..., :2].mT) + others.delay_relief(
        last[..., 2]
    )
    torch.testing.assert_close(own[:, 4:], others.threshold(relief))

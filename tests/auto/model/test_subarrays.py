"""Beams that are formed in two steps, against the waves that they stand for."""

import numpy as np
import pytest
import shapes

from mtcpd_torch.auto.model.aperture import Aperture
from mtcpd_torch.auto.model.subarrays import subarrays

K = np.arange(64) - 32


@pytest.mark.parametrize("squint", [0, 1e-3])
@pytest.mark.parametrize("positions", [shapes.grid(101, 1, 1), shapes.cylinder(45, 2, 1)])
def test_a_beam_keeps_most_of_its_wave_at_a_fraction_of_the_cost(positions, squint):
    random, aperture = np.random.default_rng(0), Aperture(positions, shapes.LIGHT / 2, squint)
    directions, places = random.normal(size=(2000, 3)), np.zeros((2000, 6))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    distances = random.uniform(100, 1000, (2000, 1))
    places[:, [0, 1, 3]], places[:, 4:5] = directions / 2, 1 / distances
    x = subarrays(aperture, places, len(K), len(K))
    assert x.weights.size + x.choices.size < len(places) * len(positions) / 3

    sources = (directions * distances)[:200, None]
    longer = np.linalg.norm(sources - aperture.positions, axis=2) - distances[:200]
    waves = np.exp(-1j * np.pi * longer[..., None] * (1 + squint * K))
    weights, lags = x.by_antenna(slice(200))
    probes = weights[..., None] * np.exp(1j * np.pi * lags[..., None] * K / len(K))
    np.testing.assert_allclose(np.linalg.norm(weights, axis=1), 1)
    kept = abs((probes * waves).mean(2).sum(1)) ** 2 / len(positions)
    assert kept.mean() > 0.85
    assert kept.min() > 0.7

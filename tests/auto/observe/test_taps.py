import math

import dense
import numpy as np
import pytest
import torch
from helpers import CPU_BACKENDS, randn
from torch.testing import assert_close

from mtcpd_torch.auto.observe import taps


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@pytest.mark.parametrize("longest", [640, 13])
@pytest.mark.parametrize("mask", dense.MASKS)
def test_the_fit_is_the_wiener_filter_of_each_segment(mask, longest, backend, monkeypatch):
    monkeypatch.setattr(taps, "_LONGEST", longest)
    x = dense.observation_of((1, 1), mask, "weights")
    grid, y, weights = x.grid, x.y[:, :, :, 0], x.weights[:, 0]
    size, slots = taps.tap_count(grid), grid.slots[0]
    prior = randn(1, size).abs().double() * torch.from_numpy(np.arange(size) % 4 == 1)

    segment = slots // math.ceil(grid.kind.slots / taps.segments(grid))
    tones = torch.exp(-2j * math.pi * slots[:, None].double() * torch.arange(size) / size)
    signal = (tones * prior) @ tones.mH * (segment[:, None] == segment)
    gain = signal @ torch.linalg.inv(signal + (1 / weights[0, 0]).diag())

    fit = taps.fit_taps(taps.Weighted.of(y, weights, grid), prior, backend, variance=True)
    assert_close(fit.residual[0, 0], y[0, 0] - y[0, 0] @ gain.T)
    assert_close(fit.variance[0, 0], (signal - gain @ signal).diag().real)
    assert_close(taps.segments(grid) * fit.freedom.sum(), gain.trace().real)

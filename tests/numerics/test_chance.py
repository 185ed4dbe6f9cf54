import math

import pytest
import torch
from helpers import randn

from mtcpd_torch.numerics.chance import detection_threshold, median, quiet_level


@pytest.mark.parametrize("ports", [1, 3])
def test_the_threshold_has_its_false_alarm_rate(ports):
    shape = (3, 4, 12)
    spectrum = torch.fft.fftn(randn(1500, ports, *shape), [12, 16, 48], dim=(2, 3, 4))
    peaks = spectrum.abs().square().sum(1).flatten(1).amax(1) / math.prod(shape)
    threshold = detection_threshold(ports, tuple((n * n - 1) / 12 for n in shape), 0.1)
    assert (peaks > threshold).float().mean() == pytest.approx(0.08, abs=0.03)


def test_the_median_is_torchs():
    x = randn(3, 8, 5).real
    for axis in (1, 2):
        assert median(x, axis).equal(x.median(axis, keepdim=True).values)


@pytest.mark.parametrize("terms", [1, 32])
def test_the_floor_ignores_the_strong_bins(terms):
    bins = randn(2, terms, 4000).abs().square().mean(1) + 50 * (torch.arange(4000) % 5 == 0)
    level, share = quiet_level(bins, terms)
    assert level.tolist() == pytest.approx([1, 1], abs=0.06)
    assert share.tolist() == pytest.approx([0.8 * 0.98] * 2, abs=0.01)

"""The work that the speed benchmarks time. Each function returns a `Workload`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scenes

import mtcpd_torch as mt

WIDE = 100e6 / 512


class Workload(NamedTuple):
    run: Callable  # returns the estimate
    truth: np.ndarray | None  # [B, ...]
    count: int

    def nmse_db(self, estimate):
        if self.truth is None:
            return np.nan
        return scenes.db(np.sum(abs(estimate - self.truth) ** 2) / np.sum(abs(self.truth) ** 2))


def _estimate(y, h, array, **options):
    return Workload(lambda: mt.estimate(y, array, **options).channel, h, len(y))


def links(count, snr_db, array=(8, 8), ports=2, subcarriers=512, spacing=WIDE, fault=None):
    """The shipped UMa links."""
    random = np.random.default_rng(0)
    h = scenes.uma(random, count, array, ports, np.arange(subcarriers), spacing)
    scene = scenes.Scene(random, h, array, snr_db)
    if fault:
        fault(scene)
    return _estimate(scene.y, scene.h, array)


def random_masks(count=64):
    random = np.random.default_rng(0)
    h = scenes.uma(random, count, (4, 4), 2, np.arange(128))
    masks = random.random((count, 128)) < 0.5
    y = scenes.Scene(random, h, (4, 4), 10).y * masks[:, None, None]
    return _estimate(y, h, (4, 4), pilots=masks)


def one_antenna_slots(count=32):
    """612 subcarriers at 10 dB, with pilots in pairs on two of 14 symbols, and up to 200 Hz."""
    random, k = np.random.default_rng(0), np.arange(612)
    delays = random.exponential(size=(count, 24, 1))
    gains = scenes.gaussian(random, count, 1, 24) * np.exp(-delays.mT / 2)
    dopplers = 200 / 28e3 * np.cos(2 * np.pi * random.random((count, 1, 24)))
    gains = gains * np.exp(2j * np.pi * dopplers * np.arange(14)[:, None])
    spreads = random.uniform(30e-9, 300e-9, (count, 1, 1))
    h = scenes.unit(gains @ np.exp(-2j * np.pi * 30e3 * spreads * delays * k))[:, :, None, None]
    y = (h + 0.1**0.5 * scenes.gaussian(random, *h.shape))[:, [2, 11]].astype(np.complex64)
    return _estimate(y, h, (1,), pilots=k % 6 < 2, times=[2, 11], at=range(14))


def jammed_sequence():
    """Sixteen still snapshots at 30 dB, with an interferer 10 dB above the channel on a third."""
    random, k = np.random.default_rng(2), np.arange(36)
    h = scenes.uma(random, 1, (8, 4), 2, k)[:, None].repeat(16, 1)
    jammer = scenes.uma(random, 1, (8, 4), 1, k) * scenes.gaussian(random, 16, 1, 2, 36) * (k < 12)
    y = h + 10**-1.5 * scenes.gaussian(random, *h.shape) + 10**0.5 * jammer
    return _estimate(y.astype(np.complex64), h, (8, 4), times=range(16))


def bench_slots():
    """Eight slots of the Sionna Bench link at 5 dB, through the block."""
    import sionna_bench

    sionna_bench.config.seed = 0
    link = sionna_bench.Link()
    h = link.draw()
    _, y, no = link.send(h, 5)
    return Workload(lambda: link.estimators["ours"](y, no)[0].numpy(), h.numpy(), len(y))


def decomposition(backend):
    random = np.random.default_rng(0)
    h = scenes.uma(random, 64, (8, 8), 2, np.arange(512), WIDE)
    y = scenes.Scene(random, h, (8, 8), -12).y
    y = np.ascontiguousarray(y.swapaxes(1, 2)).reshape(64, 2, 8, 8, -1)
    return Workload(partial(mt.decompose, y, max_rank=40, backend=backend), None, len(y))


small = partial(links, snr_db=10, array=(4, 1), ports=1, subcarriers=48, spacing=30e3)

AUTO = {
    "64 links of 64 x 2 x 512, -12 dB": partial(links, 64, -12),
    "64 such links, 4 dB": partial(links, 64, 4),
    "one such link, -12 dB": partial(links, 1, -12),
    "16 links of 64 x 2 x 3276, 0 dB": partial(links, 16, 0, subcarriers=3276, spacing=30e3),
    "32 links with two interferers, 0 dB": partial(
        links, 32, 0, fault=partial(scenes.interference, level_db=0)
    ),
    "32 links with gain errors, 0 dB": partial(links, 32, 0, fault=scenes.gain_errors),
    "8 slots of the Sionna Bench link, 5 dB": bench_slots,
    "256 samples of 4 x 1 x 48, 10 dB": partial(small, 256),
    "one sample of 4 x 1 x 48, 10 dB": partial(small, 1),
    "32 one-antenna slots, 10 dB": one_antenna_slots,
    "64 samples of 16 x 2 x 128 with random masks, 10 dB": random_masks,
    "16 snapshots of 32 x 2 x 36, a third jammed, 30 dB": jammed_sequence,
}
PAPER = {
    f"rank-40 MTCPD on `{backend}`, 64 links": partial(decomposition, backend)
    for backend in ("numba", "torch")
}

"""Random scenes over time: moving channels, packets, hops and shared pilots."""

from dataclasses import dataclass

import numpy as np
from scenes import ARRAYS, gaussian, unit, waves

FAR = 100
"""The steps from the last snapshot to a time that is far from the data."""


@dataclass
class Sequence:
    """`y[T, M, N, K]` is seen at `times`, and `h[A, M, N, K]` is wanted `at`."""

    y: np.ndarray
    h: np.ndarray
    array: tuple
    pilots: np.ndarray
    times: np.ndarray
    at: np.ndarray
    label: list

    def interpolated(self):
        """Straight lines between the pilots of each snapshot, and then between the snapshots."""
        k = np.arange(self.y.shape[-1])
        filled = [
            np.apply_along_axis(lambda row, own=own: np.interp(k, k[own], row[own]), -1, y)
            for y, own in zip(self.y, self.pilots, strict=True)
        ]
        weights = [np.interp(self.at, self.times, column) for column in np.eye(len(self.times))]
        return np.einsum("ta,tmnk->amnk", weights, filled)


def moving(random, array, ports, k, times, doppler, longest, rays=24):
    """Plane waves `[T, M, N, K]` with an exponential delay profile and a Jakes spectrum."""
    delays = random.exponential(longest / 6, (rays, 1)).clip(0, longest)
    parts = waves(random, rays, array, ports, k, paths=1)
    parts = parts * np.exp(-delays * (3 / longest + 2j * np.pi * k))[:, None, None]
    rates = doppler * np.cos(random.uniform(0, 2 * np.pi, rays))
    gains = gaussian(random, rays) * np.exp(2j * np.pi * times[:, None] * rates)
    return unit(np.einsum("tr,rmnk->tmnk", gains, parts)[None])[0]


def draw(seed):
    """A sequence with any array, speed and SNR from -10 to 40 dB, and one kind of receiver."""
    random = np.random.default_rng(seed)
    array, ports = ARRAYS[random.integers(len(ARRAYS) - 1)], random.integers(1, 3)
    k, count = np.arange(random.choice([48, 96, 192])), random.choice([4, 8, 12])
    kind = random.choice(["steady", "steady", "packets", "hops", "incoherent hops", "frozen"])
    steps = random.uniform(0.7, 1.3, count) if random.random() < 0.3 else np.ones(count)
    times, comb = np.cumsum(steps), random.choice([1, 2])
    wanted = random.choice(["seen", "seen", "between", "next", "far"])
    at = {"between": times[:-1] + 0.5, "next": times[-1] + [1, 2], "far": times[-1:] + FAR}
    at = at.get(wanted, times)
    both, index = np.unique(np.r_[times, at], return_inverse=True)
    doppler, snr_db = random.choice([0, 0.003, 0.03, 0.15]), random.uniform(-10, 40)
    h = moving(random, array, ports, k, both, doppler, 0.1 / comb)

    pilots = np.tile(k % comb == 0, (count, 1))
    if "hops" in kind:
        pilots &= k * 4 // len(k) == np.resize([0, 2, 1, 3], (count, 1))
    if kind in ("packets", "incoherent hops"):
        phases, delays = random.random((len(both), 1)), random.normal(0, 0.01, (len(both), 1))
        h = h * np.exp(2j * np.pi * (phases + delays * k * (kind == "packets")))[:, None, None]
    y = h[index[:count]] + 10 ** (-snr_db / 20) * gaussian(random, count, *h.shape[1:])
    if kind == "frozen":
        y[-2:] = y[-3]
    label = [f"{kind} {array} x {ports} x {len(k)} / {comb}, {count} at {doppler}, {wanted}"]
    y = (y * pilots[:, None, None]).astype(np.complex64)
    return Sequence(y, h[index[count:]], array, pilots, times, at, [*label, f"{snr_db:.0f} dB"])


def shared(seed):
    """Two streams that share the pilots of two symbols in a slot, under a cover code.

    Returns the sequence of their sum, with the streams as the ports of `h`, and the pilot symbols
    `[2, 14, K]`.
    """
    random = np.random.default_rng(seed)
    array, k = (
        ARRAYS[random.integers(len(ARRAYS) - 1)],
        np.arange(12 * random.choice([1, 2, 4, 16])),
    )
    at, used = np.arange(14.0), k % 2 == 0 if random.random() < 0.5 else k % 6 < 2
    doppler, snr_db = random.choice([0, 0.001, 0.008]), random.uniform(-10, 40)
    h = np.concatenate([moving(random, array, 1, k, at, doppler, 0.04) for _ in range(2)], 2)
    symbols = np.zeros((2, 14, len(k)), np.complex64)
    symbols[:, [2, 11]] = np.stack([used, used * (-1) ** (used.cumsum() - 1)])[:, None]
    y = np.einsum("tmsk,stk->tmk", h, symbols)[:, :, None]
    y = (y + 10 ** (-snr_db / 20) * gaussian(random, *y.shape)).astype(np.complex64)
    label = [f"shared {array} x {used.sum()} of {len(k)} at {doppler}, {snr_db:.0f} dB"]
    return Sequence(y, h, array, np.tile(used, (14, 1)), at, at, label), symbols


def despread(s, symbols):
    """Each stream's mean over every pair of pilots, with straight lines between the pairs."""
    columns, k = np.flatnonzero(s.pilots[0]), np.arange(s.y.shape[-1])
    pairs = (s.y * symbols.transpose(1, 0, 2)[:, None])[[2, 11]][..., columns]
    means, middles = (x.reshape(*x.shape[:-1], -1, 2).mean(-1) for x in (pairs, columns))
    filled = np.apply_along_axis(lambda row: np.interp(k, middles, row), -1, means)
    return filled[0] + (filled[1] - filled[0]) * ((s.at - 2) / 9).clip(0, 1)[:, None, None, None]

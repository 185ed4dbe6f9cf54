"""Channels, pilots and faults as receivers meet them, built from formulas with none of the library.

A channel is `[B, M, N, K]` with mean power 1. Each fault changes a `Scene` in place.
"""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

SAMPLE = Path(__file__).parents[1] / "mtcpd_torch/evaluation/sample.npz"


def db(value):
    return 10 * np.log10(np.maximum(value, 1e-300))


def unit(h):
    return h / np.sqrt(np.mean(abs(h) ** 2, tuple(range(1, h.ndim)), keepdims=True))


def gaussian(random, *shape):
    return random.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


@cache
def _sample():
    with np.load(SAMPLE) as file:
        return file["coeff"].transpose(3, 1, 0, 2).reshape(64, 8, 8, 2, -1), file["delay"].T


def uma(random, count, array, ports, tones, spacing=30e3, longest=np.inf):
    """The shipped UMa links on a corner of their panel, with delays up to `longest` / spacing."""
    coeff, delay = _sample()
    fitting = np.flatnonzero(delay.max(1) * spacing < longest)
    rows = random.choice(fitting, count, replace=count > len(fitting))
    gains = coeff[rows, : array[0], : array[1], :ports].reshape(count, -1, delay.shape[1])
    h = gains @ np.exp(-2j * np.pi * spacing * delay[rows, :, None] * tones)
    return unit(h.reshape(count, -1, ports, len(tones)))


def waves(random, count, array, ports, tones, longest=0.05, paths=6):
    """Exact plane waves, the later ones weaker."""
    x, y = (
        np.exp(2j * np.pi * random.uniform(size=(count, paths, 1)) * np.arange(size))
        for size in array
    )
    delay = np.sort(random.uniform(0, longest, (count, paths, 1)), 1)
    gains = gaussian(random, count, paths, ports) * np.exp(-np.arange(paths) / 3)[:, None]
    tone = np.exp(-2j * np.pi * (delay - delay[:, :1]) * tones)
    h = np.einsum("blx,bly,bln,blk->bxynk", x, y, gains, tone, optimize=True)
    return unit(h.reshape(count, -1, ports, len(tones)))


@dataclass
class Scene:
    random: np.random.Generator
    h: np.ndarray
    array: tuple
    snr_db: float
    pilots: np.ndarray | None = None
    label: list = field(default_factory=list)
    options: dict = field(default_factory=dict)  # further arguments of `estimate`

    def __post_init__(self):
        self.deviation = 10 ** (-self.snr_db / 20)
        self.noise = self.deviation * gaussian(self.random, *self.h.shape)
        self.k = np.arange(self.h.shape[-1])
        self.pilots = np.ones(len(self.k), bool) if self.pilots is None else self.pilots

    @property
    def y(self):
        return ((self.h + self.noise) * self.pilots).astype(np.complex64)

    def errors(self, estimate):
        """The mean squared error `[B]`."""
        return np.mean(abs(estimate - self.h) ** 2, (1, 2, 3))

    def interpolated(self):
        """The input, with straight lines between the pilots."""
        known = self.k[self.pilots]
        lines = np.array([np.interp(self.k, known, column) for column in np.eye(len(known))])
        return self.y[..., known] @ lines

    def band(self, share):
        first = self.random.integers(len(self.k) * (1 - share) + 1)
        return (self.k >= first) & (self.k < first + share * len(self.k))


def timing(scene, early):
    """The channel arrives `early` symbols before the receiver expects it."""
    scene.h = scene.h * np.exp(2j * np.pi * early * scene.k)


def interference(scene, level_db=10, users=2, share=1.0):
    """Other users' QPSK data through their own channels, `level_db` above the noise together."""
    count, _, ports, size = scene.h.shape
    band = scene.band(share) * scene.deviation * 10 ** (level_db / 20) / np.sqrt(users)
    for _ in range(users):
        symbols = 1j ** scene.random.integers(4, size=(count, 1, ports, size))
        scene.noise += band * symbols * uma(scene.random, count, scene.array, 1, scene.k)


def partial_interference(scene):
    interference(scene, 15, 1, 0.25)


def noisy_antenna(scene):
    scene.noise[:, scene.random.integers(scene.h.shape[1])] *= 30


def dead_antenna(scene):
    antenna = scene.random.integers(scene.h.shape[1])
    scene.h[:, antenna] = 0
    scene.noise[:, antenna] *= scene.random.integers(2)


def uneven_noise(scene):
    scene.noise *= 10 ** (scene.random.normal(0, 4, (scene.h.shape[1], 1, 1)) / 20)


def jammed_band(scene):
    scene.noise *= np.where(scene.band(0.04), 10, 1)


def garbage(scene):
    bad = scene.random.choice(scene.k, max(len(scene.k) // 40, 1), replace=False)
    scene.noise[..., bad] += (
        30 * max(scene.deviation, 1) * gaussian(scene.random, *scene.h.shape)[..., bad]
    )


def gain_errors(scene):
    """Of 10 degrees and 1 dB."""
    decibels, degrees = scene.random.standard_normal((2, scene.h.shape[1], 1, 1))
    scene.h = scene.h * 10 ** (decibels / 20) * np.exp(1j * np.radians(10 * degrees))


def phase_step(scene):
    scene.h = scene.h * np.where(scene.k < len(scene.k) // 2, 1, 1j)


def bundles(scene):
    """Each 24, 48 or 96 subcarriers have a precoder of their own over the ports."""
    count, _, ports, size = scene.h.shape
    index = scene.k // scene.random.choice([24, 48, 96])
    draws = gaussian(scene.random, count, size, ports, ports)
    precoders = np.linalg.qr(draws).Q * np.exp(1j * np.angle(draws[..., :1, :1]))
    scene.h = np.einsum("bmnk,bknl->bmlk", scene.h, precoders[:, index])


def subband_gain(scene):
    """From some subcarrier on, as between bonded channels. It may be zero."""
    gain = scene.random.choice([0, 0.5, 1, 1]) * np.exp(2j * np.pi * scene.random.random())
    border = 8 * scene.random.integers(2, len(scene.k) // 8 - 1)
    scene.h = unit(scene.h * np.where(scene.k < border, 1, gain))


def port_delays(scene):
    """As from cyclic shifts."""
    late = scene.random.uniform(0, 0.2 * scene.pilots.mean() ** 2, (scene.h.shape[2], 1))
    scene.h = scene.h * np.exp(-2j * np.pi * (late - late.min()) * scene.k)


def wrong_level(scene):
    """The estimator is told a noise level that is from 6 dB low to 15 dB high."""
    scene.options["noise_var"] = scene.deviation**2 * 10 ** scene.random.uniform(-0.6, 1.5)


def linear_input(scene):
    """An earlier stage interpolated from every second subcarrier."""
    everything, scene.pilots = scene.pilots, scene.k % 2 == 0
    scene.noise, scene.pilots = scene.interpolated() - scene.h, everything


def padded_input(scene):
    """An earlier stage zero-padded in delay, which leaves noise in a third of the delays."""
    kept = (scene.k + len(scene.k) // 12) % len(scene.k) < len(scene.k) // 3
    scene.noise = np.fft.fft(np.fft.ifft(scene.noise) * kept) * np.sqrt(3)


def distortion(scene):
    """A transmitter's errors, 15 to 30 dB under its signal, which arrive through the channel."""
    errors = gaussian(scene.random, len(scene.h), 1, *scene.h.shape[2:])
    scene.noise += scene.h * errors * 10 ** scene.random.uniform(-1.5, -0.75)


def copied_antennas(scene):
    """A logger writes some antennas twice, noise included."""
    count = scene.h.shape[1]
    index = np.arange(count) % scene.random.integers((count + 1) // 2, max(count, 2))
    scene.h, scene.noise = scene.h[:, index], scene.noise[:, index]


def unused_ports(scene):
    """The file has room for more ports than were sent."""
    room = ((0, 0), (0, 0), (0, scene.random.integers(1, 4)), (0, 0))
    scene.h, scene.noise = np.pad(scene.h, room), np.pad(scene.noise, room)


def own_combs(scene):
    """The ports, or else the antennas, take turns on the pilots."""
    axis = 2 if scene.h.shape[2] > 1 else 1
    turns = np.indices(scene.h.shape)[axis] % 2 == scene.pilots.cumsum() % 2
    scene.noise = np.where(turns, scene.noise, -scene.h)


ON_ANY_PILOTS = [interference, partial_interference, noisy_antenna, dead_antenna, uneven_noise]
ON_ANY_PILOTS += [jammed_band, garbage, gain_errors]
OF_RECEIVERS = [bundles, subband_gain, port_delays, wrong_level]
OF_RECORDINGS = [distortion, copied_antennas, unused_ports, own_combs]
ON_ALL_SUBCARRIERS = [phase_step, linear_input, padded_input]

PATTERNS = {  # each with the period that bounds the delays
    "all": (1, lambda k, random: k >= 0),
    "comb 2": (2, lambda k, random: k % 2 == random.integers(2)),
    "comb 4": (4, lambda k, random: k % 4 == random.integers(4)),
    "pairs": (6, lambda k, random: k % 6 < 2),
    "random": (4, lambda k, random: random.random(len(k)) < 0.4),
    "sub-bands": (4, lambda k, random: (k * 8 // len(k)) % 2 == random.integers(2)),
    "guards": (1, lambda k, random: (k > 3) & (k < len(k) - 3) & (k != len(k) // 2)),
}
ARRAYS = [(1, 1), (2, 1), (4, 1), (3, 2), (4, 2), (4, 4), (8, 2), (4, 4), (8, 4)]


def draw(seed, count=1, further=()):
    """A scene with any array, pilots, offset, SNR from -20 to 60 dB, and up to two faults.

    They are drawn from the lists above and from `further`.
    """
    random = np.random.default_rng(seed)
    array, ports = ARRAYS[random.integers(len(ARRAYS))], random.integers(1, 3)
    k = np.arange(random.choice([72, 120, 192, 288]))
    name = random.choice([*PATTERNS, "all", "all"])
    period, pattern = PATTERNS[name]
    make = uma if random.random() < 0.6 else waves
    h = make(random, count, array, ports, k, longest=min(0.1, 0.45 / period))
    scene = Scene(random, h, array, random.uniform(-20, 60), pattern(k, random))
    scene.label = [f"{make.__name__} {array} x {ports} x {len(k)}, {name}, {scene.snr_db:.0f} dB"]
    timing(scene, random.uniform(-0.3, 0.2) / max(period, 4))
    faults = ON_ANY_PILOTS + ON_ALL_SUBCARRIERS * (name == "all") + list(further)
    if h.shape[1] == 1:
        faults = [f for f in faults if f not in (dead_antenna, noisy_antenna, uneven_noise)]
    for index in sorted(random.choice(len(faults), random.choice([0, 1, 1, 2]), replace=False)):
        faults[index](scene)
        scene.label.append(faults[index].__name__)
    return scene

"""Arrays of several shapes, and links on them from the exact distances to each source."""

import numpy as np
from scenes import gaussian, unit

LIGHT = 299_792_458.0


def grid(columns, rows, carrier, spacing=0.5):
    """Positions `[M, 3]` in the plane x = 0, about the origin."""
    positions = np.indices((1, columns, rows)).reshape(3, -1).T * spacing * LIGHT / carrier
    return positions - positions.mean(0)


def cylinder(count, rings, carrier):
    """Rings with neighbours half a wavelength apart, one above the other."""
    angles, half = 2 * np.pi * np.arange(count) / count, LIGHT / carrier / 2
    ring = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1) * count * half / (2 * np.pi)
    return np.concatenate([ring + np.array([0, 0, half * z]) for z in range(rings)])


def subarrays(carrier):
    """Four panels of 4 x 4, with gaps of three elements."""
    place = np.indices((11, 11)).reshape(2, -1)
    return grid(11, 11, carrier)[(place % 7 < 4).all(0)]


def response(positions, directions, distances, delays, frequencies):
    """`[..., M, K]` for paths `[...]` at the `frequencies[K]`. Delays are in symbols."""
    sources = directions * distances[..., None]
    longer = np.linalg.norm(sources[..., None, :] - positions, axis=-1) - distances[..., None]
    cycles = delays[..., None, None] * np.arange(len(frequencies))
    return np.exp(-2j * np.pi * (longer[..., None] * frequencies / LIGHT + cycles))


def links(random, count, positions, frequencies, rays=8, distances=(1e6, 1e6), ports=1, times=None):
    """`[B, M, N, K]` of six clusters in a sector. With `times`, `[B, T, M, N, K]`."""
    shape = (count, 6, rays)

    def per_cluster(low, high):
        return random.uniform(low, high, (count, 6, 1)).repeat(rays, 2)

    azimuth = per_cluster(-1, 1) + (rays > 1) * random.normal(0, 0.03, shape)
    elevation = per_cluster(-0.3, 0.3)
    flat = np.cos(elevation)
    directions = np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], -1)
    waves = response(
        positions, directions, per_cluster(*distances), per_cluster(0, 0.08), frequencies
    )
    gains = gaussian(random, *shape, ports) * np.exp(-np.arange(6) / 3)[:, None, None]
    steps = np.zeros(1) if times is None else np.asarray(times)
    turns = np.exp(2j * np.pi * per_cluster(-0.1, 0.1)[..., None] * steps)
    h = unit(np.einsum("bcrn,bcrt,bcrmk->btmnk", gains, turns, waves, optimize=True))
    return h[:, 0] if times is None else h


def band(carrier, spacing, subcarriers):
    """The frequency of each subcarrier. With no spacing, the array does not squint."""
    return carrier + (np.arange(subcarriers) - subcarriers // 2) * (spacing or 0)

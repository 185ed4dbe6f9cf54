"""The phase between two sub-bands, where that is all that parts them.

The pilots on both sides of a border make a vector `v = [left, right]`. Inside the sub-bands such
vectors have a covariance R, with the inverse Q. If the right side was turned by a unit phasor u,

    v^H Q v = left^H Q_ll left + right^H Q_rr right + 2 Re(conj(u) left^H Q_lr right)

is least at that u, and at the true place of the border.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mtcpd_torch.auto.nuisance.borders import Breaks, roundness
from mtcpd_torch.numerics.delays import Array
from mtcpd_torch.numerics.small import host_matmul

_SIDE = 32
"""The most subcarriers on each side."""

_RIDGE = 1e-9
"""The least noise, as a share of the power. Without any, R has no inverse."""

_AS_FOUND = 5.0
"""The log odds that a border is where it was found, and not at one other place."""

_PLAUSIBLE = 3.0
"""Phases explain the borders if they leave `v^H Q v` under this multiple of its usual value."""

_PLAIN = 5.0
"""They plainly explain them if they also take off this multiple of what they leave."""


def around(breaks: Breaks, subcarriers: int) -> NDArray[np.int64]:
    """The subcarriers `[borders, n]` of the vectors."""
    widths = np.diff([0, *breaks, subcarriers])
    side = max(min(_SIDE, widths.min(), widths.max() // 3), 1)
    return np.add.outer(breaks, np.arange(-side, side))


def _covariance(h: Array, breaks: Breaks, size: int) -> Array:
    """That `[B, size, size]` of neighbouring subcarriers in the sub-bands of `h[B, rows, K]`."""
    band = np.searchsorted(breaks, np.arange(h.shape[2]), "right")
    windows = np.lib.stride_tricks.sliding_window_view(h.astype(complex), size, 2)
    inside = windows[:, :, band[: 1 - size] == band[size - 1 :]].reshape(len(h), -1, size)
    return host_matmul(inside.swapaxes(1, 2), inside.conj()) / inside.shape[1]


def phase_steps(
    vectors: Array, h: Array, noise_var: Array, pilots: NDArray[np.bool_], breaks: Breaks
) -> tuple[list[Breaks | None], Array, Array]:
    """The exact borders near the `breaks`, or None for a sample where phases do not explain them.

    Also the steps `[B, borders]` in radians, and whether `[B]` they are plain. The data `around`
    the breaks is `vectors[B, borders, rows, n]`, and the sub-bands' estimates `h[B, :, K]` give R.
    """
    columns = around(breaks, len(pilots))
    _, _, rows, size = vectors.shape
    seen = pilots[columns]
    covariance = _covariance(h, breaks, size)[:, None]
    noise = noise_var[:, None, None, None] + _RIDGE * covariance[..., :1, :1].real + 1e-30
    inverse = np.linalg.inv(covariance * (seen[:, :, None] & seen[:, None]) + noise * np.eye(size))
    vectors = (vectors * seen[:, None]).astype(complex)
    terms = host_matmul(vectors.conj().swapaxes(2, 3), vectors) * inverse
    # With the border after entry j, `left^H Q_lr right` sums the rows up to j of the later columns.
    coupling = np.triu(terms.cumsum(2), 1).sum(3)[..., :-1]
    saved = 2 * (coupling.real + abs(coupling))
    moves = np.arange(1, size) - size // 2
    prior = np.log(np.vectorize(roundness)(columns[:, 1:])) / 2 + _AS_FOUND * (moves == 0)
    best = np.where(abs(moves) < size / 4, saved + prior, -np.inf).argmax(2)
    saved, coupling = (np.take_along_axis(x, best[..., None], 2)[..., 0] for x in (saved, coupling))
    left = terms.sum((1, 2, 3)).real - saved.sum(1)
    pairs = zip((breaks + moves[best]).tolist(), left < _PLAUSIBLE * rows * seen.sum(), strict=True)
    borders = [tuple(own) if plausible else None for own, plausible in pairs]
    return borders, np.angle(-coupling), saved.sum(1) > _PLAIN * left

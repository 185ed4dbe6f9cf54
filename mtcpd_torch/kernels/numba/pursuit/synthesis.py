"""The channel that some atoms make, on all subcarriers.

At the distance x from the middle of the pilots, a tone or its derivative is `c + j s`, and at -x
it is `c - j s`. So one real product with `[c, s]` serves both halves of the band.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from mtcpd_torch.kernels.numba.matrices import (
    Array,
    add_matmul,
    entry,
    helper,
    put,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit.products import responses, synthesise, waves_of
from mtcpd_torch.kernels.pursuit import Weights

_RUN = 48
"""The distances that are worked on together. Each run is a turned copy of the first."""


@helper
def _tones(like: Array, run: Array, phasors: Array, x: float, slope: float, tones: int) -> Array:
    """`[c, s]` as `[1, tones * R, 2 _RUN]`, for `phasors[R]` times the first `run[2, R, _RUN]`."""
    n, real = len(phasors), like.dtype.type
    out = zeros(like, 1, tones * n, 2 * _RUN)
    for i in range(n):
        re, im = real(phasors[i].real), real(phasors[i].imag)
        for k in range(_RUN):
            out[0, i, k] = re * run[0, i, k] - im * run[1, i, k]
            out[0, i, _RUN + k] = re * run[1, i, k] + im * run[0, i, k]
        for k in range(_RUN * (tones - 1)):  # the derivative has the factor -j slope x
            ramp = real(slope * (x + k))
            out[0, n + i, k], out[0, n + i, _RUN + k] = (
                ramp * out[0, i, _RUN + k],
                -ramp * out[0, i, k],
            )
    return out


@helper
def _unfold(out: Array, sums: Array, above: int, below: int) -> None:
    """Write `A + j B` from the subcarrier `above` upwards, and `A - j B` from `below` downwards.

    `sums[2, rows, 2 _RUN]` is `[A, B]`. `out[rows, 2 K]` has real and imaginary parts in turn.
    """
    rising, falling = min(_RUN, out.shape[1] // 2 - above), min(_RUN, below + 1)
    for row in range(len(out)):
        for k in range(rising):
            place = np.uint64(2 * (above + k))
            out[row, place] = sums[0, row, k] - sums[1, row, _RUN + k]
            out[row, place + np.uint64(1)] = sums[1, row, k] + sums[0, row, _RUN + k]
        for k in range(falling):
            place = np.uint64(2 * (below - k))
            out[row, place] = sums[0, row, k] + sums[1, row, _RUN + k]
            out[row, place + np.uint64(1)] = sums[1, row, k] - sums[0, row, _RUN + k]


@helper
def fill_band(out: Array, spatial: Array, delays: Array, band: Array) -> None:
    """Fill `out[rows, 2 K]` with `spatial^T tones`; see `Model`, and `channels` for `band`."""
    n, (middle, amplitude, rate, slope) = len(delays), band
    run, x, tones = np.empty((2, n, _RUN), out.dtype), middle % 1, spatial.shape[1] // max(n, 1)
    phasors, turns = np.empty(n, np.complex128), np.empty(n, np.complex128)
    for i in range(n):
        step, turns[i] = cmath.rect(1.0, -rate * delays[i]), 1
        phasors[i] = cmath.rect(amplitude, -rate * delays[i] * x)
        for k in range(_RUN):
            run[0, i, k], run[1, i, k] = turns[i].real, turns[i].imag
            turns[i] *= step
    above, below = math.ceil(middle), math.floor(middle)
    for done in range(0, max(out.shape[1] // 2 - above, below + 1), _RUN):
        sums, both = (
            zeros(spatial, 2, len(out), 2 * _RUN),
            _tones(spatial, run, phasors, x + done, slope, tones),
        )
        add_matmul(sums, transposed(spatial), both, 1.0, False)
        _unfold(out, sums, above + done, below - done)
        for i in range(n):
            phasors[i] *= turns[i]


@entry
def channels(
    first: int,
    end: int,
    weights: Weights,
    places: Array,
    counts: Array,
    gains: Array,
    band: Array,
    out: Array,
) -> None:
    """Fill `out[b, ports M, 2 K]` from the first `counts[b]` of `places[b, 3, R]`.

    They have the `gains[b, kinds R, ports]`. Each row of `band[b, 4]` has the middle of the pilots,
    the tones' amplitude, the radians per subcarrier and tap, and the derivative's slope.
    """
    like, pitch, kinds = out[:, :, 0:], places.shape[2], gains.shape[1] // max(places.shape[2], 1)
    for b in range(first, end):
        waves, n = waves_of(weights, b, like), max(counts[b], 1)
        tones, own = 1 + (kinds > 1 and waves.stride > 0), zeros(like, 2, kinds * n, gains.shape[2])
        terms = np.empty((3, n))
        for i in range(n):
            for mode in range(3):
                terms[mode, i] = places[b, mode, i]
        for atom in range(kinds * counts[b]):
            for port in range(gains.shape[2]):
                put(own, atom, port, gains[b, atom // n * pitch + atom % n, port])
        spatial = synthesise(own, responses(waves, terms, kinds + 1 - tones), n, tones)
        fill_band(out[b], spatial, terms[2], band[min(b, len(band) - 1)])

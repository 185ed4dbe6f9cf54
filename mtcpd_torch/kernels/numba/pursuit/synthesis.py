"""The channel that some atoms make on all subcarriers, and its posterior variance.

At the distance x from the middle of the pilots, a tone or its derivative is `c + j s`, and at -x
it is `c - j s`. So one real product with `[c, s]` serves both halves of the band. With beam
squint, the antennas share no tones, and each one is summed on its own.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from mtcpd_torch.kernels.numba.columns import flipped, store_complex
from mtcpd_torch.kernels.numba.compiling import Array, entry, helper
from mtcpd_torch.kernels.numba.lanes import (
    add_product,
    filled,
    load,
    load_parts,
    multiply_add,
    spread,
    store,
    width,
)
from mtcpd_torch.kernels.numba.matrices import (
    add_entrywise,
    add_matmul,
    block,
    columns,
    copy,
    put,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit.aperture import fill_phasors
from mtcpd_torch.kernels.numba.pursuit.products import responses, synthesise, tones_of
from mtcpd_torch.kernels.numba.pursuit.spectrum import Tones, waves_of
from mtcpd_torch.kernels.pursuit import Geometry, Weights

_RUN = 48
"""The distances that are worked on together. Each run is a turned copy of the first."""


class _Tones(NamedTuple):
    """R tones at the `_RUN` distances from some x on are `phasors * turns^(x // _RUN) * run`."""

    run: Array  # [2, R, _RUN]
    phasors: Array
    turns: Array
    slope: float  # a derivative has the factor -j slope x
    offset: float  # the least distance


@helper
def _tones_at(like: Array, delays: Array, band: Array) -> _Tones:
    n, (middle, amplitude, rate, slope) = len(delays), band
    run = np.empty((2, n, _RUN), like.dtype)
    phasors = np.empty(n, np.complex128)
    turns = np.empty(n, np.complex128)
    for i in range(n):
        step, turns[i] = cmath.rect(1.0, -rate * delays[i]), 1
        phasors[i] = cmath.rect(amplitude, -rate * delays[i] * (middle % 1))
        for k in range(_RUN):
            run[0, i, k], run[1, i, k] = turns[i].real, turns[i].imag
            turns[i] *= step
    return _Tones(run, phasors, turns, slope, middle % 1)


@helper
def _next_run(like: Array, tones: _Tones, done: int, count: int) -> Array:
    """`[c, s]` as `[1, count, 2 _RUN]`, for R tones or for their derivatives too."""
    run, phasors, real = tones.run, tones.phasors, like.dtype.type
    n, out = len(phasors), zeros(like, 1, count, 2 * _RUN)
    for i in range(n):
        re, im = real(phasors[i].real), real(phasors[i].imag)
        phasors[i] *= tones.turns[i]
        for k in range(_RUN):
            out[0, i, k] = re * run[0, i, k] - im * run[1, i, k]
            out[0, i, _RUN + k] = re * run[1, i, k] + im * run[0, i, k]
        for k in range(_RUN * (count > n)):
            ramp = real(tones.slope * (tones.offset + done + k))
            out[0, n + i, k] = ramp * out[0, i, _RUN + k]
            out[0, n + i, _RUN + k] = -ramp * out[0, i, k]
    return out


@helper
def _unfold(out: Array, sums: Array, above: int, below: int) -> None:
    """Write `A + j B` from the subcarrier `above` upwards, and `A - j B` from `below` downwards.

    `sums[2, rows, 2 _RUN]` is `[A, B]`.
    """
    ahead = spread(out.dtype.type(1j))
    behind = spread(out.dtype.type(-1j))
    lanes = width(sums)
    for row in range(len(out)):
        for k in range(0, _RUN, lanes):
            a, b = load_parts(sums, row, k), load_parts(sums, row, _RUN + k)
            if above + k < out.shape[1]:
                store_complex(out, row, above + k, add_product(a, b, ahead))
            if below - k >= 0:
                store_complex(out, row, below - k - lanes + 1, flipped(add_product(a, b, behind)))


@helper
def fill_band(out: Array, spatial: Array, delays: Array, band: Array) -> None:
    """Fill the complex `out[rows, K]` with `spatial^T tones`; see `ToneSum` and `channels`."""
    tones = _tones_at(spatial, delays, band)
    above = math.ceil(band[0])
    below = math.floor(band[0])
    for done in range(0, max(out.shape[1] - above, below + 1), _RUN):
        sums = zeros(spatial, 2, len(out), 2 * _RUN)
        run = _next_run(spatial, tones, done, spatial.shape[1])
        add_matmul(sums, transposed(spatial), run, 1.0, False)
        _unfold(out, sums, above + done, below - done)


@helper
def _turns(like: Array, tones: Tones, radians: float) -> Array:
    """`exp(-j radians delay)` for each wave's delay at each antenna, as `[2, n, M]`."""
    _, n, antennas = tones.lags.shape
    out, delays, phasors = zeros(like, 2, n, antennas), np.empty(antennas), np.empty((2, antennas))
    for i in range(n):
        for m in range(antennas):
            delays[m] = tones.delays[i] + tones.lags[0, i, m]
        fill_phasors(phasors, delays, radians / math.pi)
        copy(block(out, i, 1, 0, antennas), phasors[:, None])
    return out


@helper
def _fill_squinting(out: Array, spatial: Array, tones: Tones, band: Array) -> None:
    """As `fill_band`, where each antenna has a delay of its own.

    A register holds neighbouring antennas. Their waves are turned from one subcarrier to the next,
    and start anew in each run, so that rounding errors do not add up.
    """
    (middle, amplitude, rate, slope), (_, n, antennas) = band, tones.lags.shape
    zero, one, lanes = filled(spatial, 0.0), filled(spatial, 1.0), width(spatial)
    steps, last = _turns(spatial, tones, rate), spatial.shape[1] - n
    ramp = spread(out.dtype.type(-1j * slope * (last > 0)))
    sums = np.empty((2, _RUN, lanes), spatial.dtype)
    for done in range(0, out.shape[1], _RUN):
        starts = _turns(spatial, tones, rate * (done - middle))
        count = min(_RUN, out.shape[1] - done)
        for first in range(0, len(out), antennas):
            for m in range(0, antennas, lanes):
                sums[:] = 0
                for i in range(n):
                    start, step = load_parts(starts, i, m), load_parts(steps, i, m)
                    plain = add_product(zero, start, load_parts(spatial, i, first + m))
                    moving = add_product(zero, start, load_parts(spatial, last + i, first + m))
                    moving = add_product(zero, ramp, moving)
                    for k in range(count):
                        own = multiply_add(plain, filled(spatial, done + k - middle), moving)
                        store(sums, k * lanes, multiply_add(load(sums, k * lanes), one, own))
                        plain = add_product(zero, plain, step)
                        moving = add_product(zero, moving, step)
                for lane in range(min(lanes, antennas - m)):
                    row = out[first + m + lane, done:]
                    for k in range(count):
                        row[k] = amplitude * complex(sums[0, k, lane], sums[1, k, lane])


@helper
def _fill_channel(
    out: Array, spatial: Array, geometry: Geometry | None, tones: Tones, band: Array
) -> None:
    if geometry is not None and geometry.squint:
        _fill_squinting(out, spatial, tones, band)
    else:
        fill_band(out, spatial, tones.delays, band)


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
    """Fill `out[b, ports M, 2 K]` from the first `counts[b]` terms of the table `places[b]`.

    They have the `gains[b, kinds R, ports]`. Each row of `band[b, 4]` has the middle of the pilots,
    the tones' amplitude, the radians per subcarrier and tap, and the derivative's slope.
    """
    like, geometry = out[:, :, 0:], weights.geometry
    pitch = places.shape[2]
    kinds = gains.shape[1] // max(places.shape[2], 1)
    for b in range(first, end):
        waves, n = waves_of(weights, b, like), counts[b]
        if n == 0:
            out[b] = 0
            continue
        tones = 1 + (kinds > 1 and waves.stride > 0)
        own = zeros(like, 2, kinds * n, gains.shape[2])
        terms = columns(places[b], np.arange(n))
        for atom in range(kinds * n):
            for port in range(gains.shape[2]):
                put(own, atom, port, gains[b, atom // n * pitch + atom % n, port])
        arrays = responses(waves, geometry, terms, kinds + 1 - tones)
        _fill_channel(
            out[b].view(gains.dtype),
            synthesise(own, arrays, n, tones),
            geometry,
            tones_of(waves, geometry, terms),
            band[min(b, len(band) - 1)],
        )


@helper
def _tone_covariance(covariance: Array, arrays: Array, n: int) -> Array:
    """From the atoms' `covariance` to that of their tones' gains, summed over the antennas."""
    (parts, size, _), plain = covariance.shape, arrays.shape[1]
    turned = zeros(arrays, 2, arrays.shape[2], plain)
    overlaps = zeros(arrays, 1, plain, plain)
    copy(turned, transposed(arrays))
    add_matmul(overlaps, arrays, turned, 1.0, True)
    out = zeros(arrays, parts, size - plain + n, size - plain + n)
    for i in range(0, size, n):
        for j in range(0, size, n):
            target = block(out, i // plain * n, n, j // plain * n, n)
            add_entrywise(
                target,
                block(covariance, i, n, j, n),
                block(overlaps, i % plain, n, j % plain, n),
                False,
            )
    return out


@entry
def variances(
    first: int,
    end: int,
    weights: Weights,
    places: Array,
    counts: Array,
    root: Array,
    band: Array,
    out: Array,
) -> None:
    """As `channels`, for the energy `out[b, K]` of gains with the covariance `root^H root`.

    That is `root[b, kinds R, kinds R, parts]`. With the tones' covariance W, the energy at x and -x
    is `c^T Re(W) c + s^T Re(W) s -+ 2 s^T Im(W) c`.
    """
    pitch = places.shape[2]
    parts = root.shape[3]
    kinds = root.shape[1] // max(places.shape[2], 1)
    for b in range(first, end):
        like = root[b][:, :, :1]
        n = max(counts[b], 1)
        own = band[min(b, len(band) - 1)]
        waves = waves_of(weights, b, like)
        terms = columns(places[b], np.arange(n))
        factor = zeros(like, parts, kinds * n, kinds * n)
        covariance = zeros(like, parts, kinds * n, kinds * n)
        for row in range(kinds * counts[b]):
            for kind in range(row // n + 1):
                for p in range(parts):
                    source = root[b, row // n * pitch + row % n, kind * pitch :, p]
                    target = factor[p, row, kind * n :]
                    for i in range(n):
                        target[i] = source[i]
        add_matmul(covariance, transposed(factor), factor, 1.0, True)
        plain = kinds - (kinds > 1 and waves.stride > 0)
        covariance = _tone_covariance(covariance, responses(waves, None, terms, plain), n)

        tones = _tones_at(like, terms[2], own)
        above = math.ceil(own[0])
        below = math.floor(own[0])
        for done in range(0, max(out.shape[1] - above, below + 1), _RUN):
            run = _next_run(like, tones, done, covariance.shape[1])
            sums = zeros(like, 1, 2, _RUN)
            mixed = zeros(like, parts, covariance.shape[1], 2 * _RUN)
            add_matmul(mixed, covariance, run, 1.0, False)
            for i in range(run.shape[1]):
                for k in range(_RUN):
                    c, s = run[0, i, k], run[0, i, _RUN + k]
                    sums[0, 0, k] += c * mixed[0, i, k] + s * mixed[0, i, _RUN + k]
                    sums[0, 1, k] += s * mixed[parts - 1, i, k]
            for k in range(_RUN):
                odd = 2 * sums[0, 1, k] * (parts - 1)
                if above + done + k < out.shape[1]:
                    out[b, above + done + k] = max(sums[0, 0, k] - odd, 0)
                if below - done - k >= 0:
                    out[b, below - done - k] = max(sums[0, 0, k] + odd, 0)

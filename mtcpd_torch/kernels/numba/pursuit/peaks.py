"""The residual's spectrum and its peaks: the steps that a panel and an aperture share."""

from __future__ import annotations

import math

import numpy as np

from mtcpd_torch.kernels.numba.columns import take_columns
from mtcpd_torch.kernels.numba.compiling import Array, helper
from mtcpd_torch.kernels.numba.lanes import (
    filled,
    load_row,
    multiply_add,
    multiply_subtract,
    store_row,
    width,
)
from mtcpd_torch.kernels.numba.matrices import (
    add_matmul,
    at,
    block,
    rows_of,
    transposed,
    zeros,
)
from mtcpd_torch.kernels.numba.pursuit.products import (
    beamform,
    move,
    read,
    responses,
    subtract,
    tones_of,
)
from mtcpd_torch.kernels.numba.pursuit.spectrum import Sample, ToneSum, centred_taps, tone_products
from mtcpd_torch.kernels.pursuit import CURVATURE, ENERGY, THRESHOLD, Rules


@helper
def residual_at(sample: Sample, model: ToneSum, taps: Array) -> Array:
    """The weighted residual's spectrum at whole `taps[n]`, as `[2, rows, n]` padded with zeros.

    Whole registers are stored much sooner than parts of one.
    """
    classes, groups, parts = sample.waves.spread.shape[:3]
    n, count = len(taps), model.tones * len(model.waves.delays)
    rows, lanes = len(sample.even) // groups, 2 * width(sample.by_tap)
    out = zeros(sample.by_tap, 2, len(sample.even), -(-n // lanes) * lanes)
    spectrum, columns, factors = centred_taps(sample, taps)
    take_columns(out, spectrum, columns, factors)
    band = zeros(out, parts, count, out.shape[2])
    for c in range(classes * (count > 0)):
        for g in range(groups):
            tone_products(
                transposed(block(band, 0, count, 0, n)),
                sample.waves,
                c,
                g,
                taps,
                model.waves.delays,
            )
            spatial = transposed(block(model.spatial, c * count, count, g * rows, rows))
            add_matmul(rows_of(out, g * rows, rows, 1), spatial, band, -1.0, False)
    return out


@helper
def form_beams(out: Array, weights: Array, x: Array) -> None:
    """`out = weights x` for complex matrices with a short inner axis, two rows at a time.

    If `out` is real, the power of that product is added to it instead.
    """
    zero, last = filled(x, 0.0), out.shape[1] - 1
    for j in range(0, x.shape[2], 2 * width(x)):
        for i in range(0, last + 1, 2):
            other, re0, im0, re1, im1 = min(i + 1, last), zero, zero, zero, zero
            for k in range(x.shape[1]):
                real, imaginary = load_row(x, 0, k, j), load_row(x, 1, k, j)
                a, b = filled(x, weights[0, i, k]), filled(x, weights[0, other, k])
                re0 = multiply_add(re0, a, real)
                im0 = multiply_add(im0, a, imaginary)
                re1 = multiply_add(re1, b, real)
                im1 = multiply_add(im1, b, imaginary)
                a, b = filled(x, weights[1, i, k]), filled(x, weights[1, other, k])
                re0 = multiply_subtract(re0, a, imaginary)
                im0 = multiply_add(im0, a, real)
                re1 = multiply_subtract(re1, b, imaginary)
                im1 = multiply_add(im1, b, real)
            if len(out) == 1:
                re0 = multiply_add(multiply_add(load_row(out, 0, i, j), re0, re0), im0, im0)
                re1 = multiply_add(multiply_add(load_row(out, 0, other, j), re1, re1), im1, im1)
            else:
                store_row(out, 1, i, j, im0)
                store_row(out, 1, other, j, im1)
            store_row(out, 0, i, j, re0)
            store_row(out, 0, other, j, re1)


@helper
def largest(values: Array, count: int) -> Array:
    """The indices of up to `count` of the largest positive `values`, largest first."""
    best, n = np.empty(count + 1, np.int64), 0
    for i in range(len(values)):
        if values[i] > 0:
            place = n
            while place > 0 and values[best[place - 1]] < values[i]:
                best[place] = best[place - 1]
                place -= 1
            best[place], n = i, min(n + 1, count)
    return best[:n]


@helper
def drop_aliases(best: Array, window: Array, folds: int, alias: float, margin: float) -> None:
    """Of the heights `best[cells]` that the pilots can hardly tell apart, keep one."""
    cells = len(best)
    claims = np.empty(cells)
    for c in range(cells):
        claims[c] = best[c] * alias - margin
        if window[c]:
            for step in range(-3, 4):
                claims[c] = max(claims[c], best[(c + step) % cells])
    for first in range(cells // folds):
        highest = claims[first]
        for c in range(first, cells, cells // folds):
            highest = max(highest, claims[c])
        for c in range(first, cells, cells // folds):
            best[c] *= claims[c] == highest


@helper
def refine(sample: Sample, model: ToneSum, new: Array, rules: Rules) -> None:
    """Move each peak of the table `new` to the top of its lobe. A low one loses its height."""
    waves = sample.waves
    n = new.shape[1]
    tones = 2 if sample.waves.stride else 1
    own = tones_of(waves, waves.geometry, new)
    products = read(sample, waves.geometry, own, tones)
    subtract(products, waves, waves.geometry, model, own)
    arrays = responses(waves, waves.geometry, new, waves.ramps.shape[1])
    products = beamform(products, arrays, n)
    steps = np.zeros((waves.ramps.shape[1] + tones - 2, n))
    for i in range(n):
        growth = 1.0
        for mode in range(len(steps)):
            size = slope = 0.0
            for port in range(sample.ports):
                own = at(products, i, port).conjugate()
                size += (own * at(products, i, port)).real
                slope += (own * at(products, (mode + 1) * n + i, port)).real
            ratio = slope / max(size, 1e-30)
            # The joint fit decides whether a wave stays plane.
            if not (waves.turns <= mode < waves.ramps.shape[1] - 1 and new[CURVATURE, i] == 0):
                step = min(max(ratio / (1 + ratio**2 / 5), -rules.max_step), rules.max_step)
                steps[mode, i], growth = step, growth * math.exp(step**2)
        if not rules.fixed:
            new[ENERGY, i] *= growth * (new[ENERGY, i] * growth > rules.nearly * new[THRESHOLD, i])
    move(waves, new, steps)

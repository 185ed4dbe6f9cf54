"""Rank-1 ALS in Triton: one program runs one slice to convergence, with no word to the host.

A side's `tails` are the Kronecker product of all its virtual factors, then that of all but the
first, and so on, one after the other.
"""

import triton
import triton.language as tl

from mtcpd_torch.kernels.triton.passes import (
    Block,
    contract_columns,
    contract_rows,
    normalise,
    outer,
    overlap,
    subtract,
)

_PASS, _FACTOR = tl.constexpr(8), tl.constexpr(2)
"""The rows of a tile in a pass over the slice, and in the update of a virtual factor."""

_SIZES = ["M", "K", "array_levels", "frequency_levels", "array_width", "width", "max_iter"]


@triton.jit
def _project(
    target: Block, tails: Block, factors: Block, sizes: Block, levels: Block, length: Block
) -> Block:
    """Update each virtual factor of one side in turn, towards `target`, and return the weight.

    Before a tail is rebuilt, it lends its place to the target with the earlier factors contracted.
    """
    for level in range(levels - 1):
        size = tl.load(sizes + level)
        tails, length = tails + 2 * length, length // size
        contract_columns(target, tails, factors, size, length, _FACTOR)
        normalise(factors, factors, size)
        contract_rows(target, factors, tails, size, length, _FACTOR)
        target, factors = tails, factors + 2 * size
    weight = normalise(target, tails, length)
    for level in range(levels - 1):
        size = tl.load(sizes + levels - 2 - level)
        factors, whole = factors - 2 * size, tails - 2 * size * length
        outer(factors, tails, whole, size, length, _FACTOR)
        tails, length = whole, size * length
    return weight


@triton.jit(do_not_specialize=_SIZES)
def fit_component(
    residual: Block, gram: Block, tails: Block, scratch: Block, energies: Block,
    weights: Block, sweeps: Block, limits: Block, sizes: Block,
    M: Block, K: Block, array_levels: Block, frequency_levels: Block,
    array_width: Block, width: Block, max_iter: Block, GRAM: tl.constexpr,
) -> None:  # fmt: skip
    """Fit a term to each `residual[B, M, K]` from the start in `tails[B, width]`, and subtract it.

    The array's tails take the first `array_width` places. `scratch` is `[B, 2, M + K]`. `limits`
    holds `tol` and the energy of an exhausted slice, as scalars would arrive in float32.
    With a free frequency factor, sweeps over `gram[B, M, M]` give the same iterates.
    """
    b = tl.program_id(0).to(tl.int64)
    residual, gram = residual + 2 * b * M * K, gram + 2 * b * M * M
    array, target = tails + 2 * b * width, scratch + 4 * b * (M + K)
    frequency, factors = array + 2 * array_width, target + 2 * (M + K)
    frequency_sizes = sizes + array_levels
    energy = tl.load(energies + b)
    tol = tl.load(limits)

    weight = tl.zeros((), residual.dtype.element_ty)
    error = tl.zeros((), tl.float64)
    sweep = tl.zeros((), tl.int32)
    running = energy > tl.load(limits + 1)
    while running:
        if (sweep == 0) | (not GRAM):
            contract_columns(residual, frequency, target, M, K, _PASS)
        _project(target, array, factors, sizes, array_levels, M)
        if GRAM:  # the next target is G a, and the squared weight is a^H G a
            contract_rows(gram, array, target, M, M, _PASS, CONJUGATE=True)
            weight = tl.sqrt(tl.maximum(overlap(array, target, M), 0.0))
            normalise(target, target, M)
        else:
            contract_rows(residual, array, target, M, K, _PASS)
            weight = _project(target, frequency, factors, frequency_sizes, frequency_levels, K)
        previous, wide = error, weight.to(tl.float64)
        error = tl.sqrt(tl.maximum(1.0 - wide * wide / energy, 0.0))
        sweep += 1
        running = ((sweep == 1) | (previous - error >= tol)) & (sweep < max_iter)

    if sweep > 0:
        if GRAM:
            contract_rows(residual, array, target, M, K, _PASS)
            weight = normalise(target, frequency, K)
        energy, _ = subtract(residual, weight, array, frequency, M, K, _PASS)
        tl.store(energies + b, energy)
    tl.store(weights + b, weight)
    tl.store(sweeps + b, sweep)


@triton.jit(do_not_specialize=["M", "K"])
def locate_peak(
    spectrum: Block, weights: Block, beams: Block, taps: Block, peaks: Block, M: Block, K: Block
) -> None:
    """Subtract a term's DFT from each `spectrum[B, M, K]`, and find the largest bin left."""
    b = tl.program_id(0).to(tl.int64)
    spectrum = spectrum + 2 * b * M * K
    beams = beams + 2 * b * M
    taps = taps + 2 * b * K
    _, peak = subtract(spectrum, tl.load(weights + b), beams, taps, M, K, _PASS)
    tl.store(peaks + b, peak)

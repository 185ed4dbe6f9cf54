"""Rank-1 ALS in Triton: one program runs one slice to convergence, with no word to the host.

Each side holds only its physical vector, a Kronecker product. Seen as `[slower, size, faster]`,
that is the outer product of one virtual factor with all the others.
"""

import triton
import triton.language as tl

from mtcpd_torch.kernels.triton.planes import (
    Block,
    contract_columns,
    contract_rows,
    load,
    norm,
    store,
    times,
)


@triton.jit
def _sum_others(x: Block) -> Block:
    return tl.sum(tl.sum(x, 2), 0)[None, :, None]


@triton.jit
def _update(
    re: Block, im: Block, t_re: Block, t_im: Block, SIZE: tl.constexpr, FASTER: tl.constexpr
) -> tuple[Block, Block]:
    """Replace one virtual factor of the vector by the best one for the target `t`."""
    LENGTH: tl.constexpr = re.shape[0]
    SHAPE: tl.constexpr = (LENGTH // (SIZE * FASTER), SIZE, FASTER)
    re, im = tl.reshape(re, SHAPE), tl.reshape(im, SHAPE)
    # Up to scale, every slice along the mode is the product of the other factors.
    strongest = tl.argmax(tl.reshape(_sum_others(re * re + im * im), (SIZE,)), 0)
    chosen = tl.arange(0, SIZE)[None, :, None] == strongest
    rest_re = tl.sum(tl.where(chosen, re, 0.0), 1)[:, None, :]
    rest_im = tl.sum(tl.where(chosen, im, 0.0), 1)[:, None, :]
    re, im = times(tl.reshape(t_re, SHAPE), tl.reshape(t_im, SHAPE), rest_re, -rest_im)
    re, im = times(_sum_others(re), _sum_others(im), rest_re, rest_im)
    re, im = tl.reshape(re, (LENGTH,)), tl.reshape(im, (LENGTH,))
    length = norm(re, im)
    return re / length, im / length


@triton.jit
def _project(
    re: Block, im: Block, t_re: Block, t_im: Block, SIZES: tl.constexpr, FASTER: tl.constexpr
) -> tuple[Block, Block]:
    if len(SIZES) == 1:
        length = norm(t_re, t_im)
        re, im = t_re / length, t_im / length
    else:
        for level in tl.static_range(len(SIZES)):
            re, im = _update(re, im, t_re, t_im, SIZES[level], FASTER[level])
    return re, im


@triton.jit(do_not_specialize=["max_iter"])
def fit_component(
    residual: Block, energies: Block, limits: Block,
    arrays: Block, frequencies: Block, weights: Block, sweeps: Block, max_iter: Block,
    M: tl.constexpr, K: tl.constexpr, TILE: tl.constexpr,
    ARRAY_SIZES: tl.constexpr, ARRAY_FASTER: tl.constexpr,
    FREQUENCY_SIZES: tl.constexpr, FREQUENCY_FASTER: tl.constexpr,
) -> None:  # fmt: skip
    """Fit one term to each `residual[B, M, K]`, from the start in `arrays` and `frequencies`.

    `limits` holds `tol` and the energy of an exhausted slice, as scalars would arrive in float32.
    """
    b = tl.program_id(0).to(tl.int64)
    residual, arrays, frequencies = (
        residual + 2 * M * K * b,
        arrays + 2 * M * b,
        frequencies + 2 * K * b,
    )
    m, k = tl.arange(0, M), tl.arange(0, K)
    a_re, a_im = load(arrays, m, m < M)
    f_re, f_im = load(frequencies, k, k < K)
    energy, tol = tl.load(energies + b), tl.load(limits)

    weight, error = tl.zeros((), a_re.dtype), tl.zeros((), tl.float64)
    sweep = tl.zeros((), tl.int32)
    running = energy > tl.load(limits + 1)
    while running:
        left_re, left_im = contract_columns(residual, f_re, f_im, M, K, M, TILE)
        a_re, a_im = _project(a_re, a_im, left_re, left_im, ARRAY_SIZES, ARRAY_FASTER)
        t_re, t_im = contract_rows(residual, a_re, a_im, M, K, K, TILE)
        f_re, f_im = _project(f_re, f_im, t_re, t_im, FREQUENCY_SIZES, FREQUENCY_FASTER)
        weight = tl.sum(f_re * t_re + f_im * t_im)

        previous, wide = error, weight.to(tl.float64)
        error = tl.sqrt(tl.maximum(1.0 - wide * wide / energy, 0.0))
        sweep += 1
        running = ((sweep == 1) | (previous - error >= tol)) & (sweep < max_iter)

    store(arrays, m, m < M, a_re, a_im)
    store(frequencies, k, k < K, f_re, f_im)
    tl.store(weights + b, weight)
    tl.store(sweeps + b, sweep)

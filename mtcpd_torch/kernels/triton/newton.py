"""The steering fit in Triton: one program refits all terms of one sample.

Blocks are padded to powers of two, so any sizes will do. A padded entry has a zero steering vector.
"""

import math

import triton
import triton.language as tl

from mtcpd_torch.kernels import interface
from mtcpd_torch.kernels.triton.planes import (
    Block,
    contract,
    contract_columns,
    contract_rows,
    load,
    norm,
    store,
    tile_of,
    times,
)

_MAX_STEP = tl.constexpr(interface.MAX_STEP)
_NEGLIGIBLE = tl.constexpr(interface.NEGLIGIBLE)
_TURN = tl.constexpr(2 * math.pi)


@triton.jit
def _steering(turns: Block, amplitude: Block) -> tuple[Block, Block]:
    angle = (turns - tl.floor(turns)).to(amplitude.dtype) * _TURN
    return amplitude * tl.cos(angle), amplitude * tl.sin(angle)


@triton.jit
def _newton(re: Block, im: Block, positions: Block, deviation: Block) -> Block:
    """The step up the log periodogram, given `[ports, size]` turned by the current frequency."""
    inverse = tl.where(deviation > 0, 1.0 / tl.maximum(deviation, _NEGLIGIBLE), 0.0)
    offset = (positions * inverse).to(re.dtype)[None, :]
    c0_re, c0_im = tl.sum(re, 1).to(tl.float64), tl.sum(im, 1).to(tl.float64)
    re, im = re * offset, im * offset
    c1_re, c1_im = tl.sum(re, 1).to(tl.float64), tl.sum(im, 1).to(tl.float64)
    c2_re, c2_im = tl.sum(re * offset, 1).to(tl.float64), tl.sum(im * offset, 1).to(tl.float64)
    height = tl.maximum(tl.sum(c0_re * c0_re + c0_im * c0_im), _NEGLIGIBLE * _NEGLIGIBLE)
    slope = 2 * tl.sum(c0_re * c1_im - c0_im * c1_re) / height
    bend = 2 * tl.sum(c0_re * c2_re + c0_im * c2_im - c1_re * c1_re - c1_im * c1_im) / height
    step = slope / tl.maximum(bend + slope * slope, 1.0)
    return tl.minimum(tl.maximum(step, -_MAX_STEP), _MAX_STEP) * inverse / _TURN


@triton.jit
def _turn(re: Block, im: Block, turns: Block, amplitude: Block) -> tuple[Block, Block]:
    a_re, a_im = _steering(turns[None, :], amplitude)
    return times(re[None, :], im[None, :], a_re, -a_im)


@triton.jit
def _steer(
    re: Block, im: Block, u: Block, v: Block, x: Block, y: Block, amplitude: Block, sizes: Block
) -> tuple[Block, Block, Block, Block]:
    """Fit one direction and a gain per port. `amplitude[port, row]` is zero off the port's rows."""
    t_re, t_im = _turn(re, im, u * x + v * y, amplitude)
    u += _newton(t_re, t_im, x, tl.load(sizes))
    t_re, t_im = _turn(re, im, u * x + v * y, amplitude)
    v += _newton(t_re, t_im, y, tl.load(sizes + 1))
    a_re, a_im = _steering((u * x + v * y)[None, :], amplitude)
    g_re, g_im = contract(re[None, :], im[None, :], a_re, a_im, 1)
    re, im = times(g_re[:, None], g_im[:, None], a_re, a_im)
    return tl.sum(re, 0), tl.sum(im, 0), u, v


@triton.jit
def _add_term(
    re: Block, im: Block, a_re: Block, a_im: Block, b_re: Block, b_im: Block,
    probe_re: Block, probe_im: Block,
) -> tuple[Block, Block]:  # fmt: skip
    """Add to a contraction with `probe` what the subtracted term `a (x) b` would have given."""
    c_re, c_im = contract(b_re, b_im, probe_re, probe_im, 0)
    c_re, c_im = times(c_re, c_im, a_re, a_im)
    return re + c_re, im + c_im


@triton.jit(do_not_specialize=["terms"])
def refit_sample(
    residual: Block, frequencies: Block, spatials: Block, free: Block, sweeps: Block, floor: Block,
    positions: Block, sizes: Block, terms: Block, rows: Block, antennas: Block, columns: Block,
    PORTS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    """`Kernel.refit`.

    `positions` holds each row's X and Y, then each column's position. `sizes` holds their three
    standard deviations, then the magnitudes of the entries of unit array and frequency vectors.
    """
    b = tl.program_id(0).to(tl.int64)
    residual += 2 * b * rows * columns
    real: tl.constexpr = residual.dtype.element_ty
    m, k = tl.arange(0, ROWS), tl.arange(0, COLUMNS)
    x, y = tl.load(positions + m, m < rows, 0.0), tl.load(positions + rows + m, m < rows, 0.0)
    z = tl.load(positions + 2 * rows + k, k < columns, 0.0)
    own = (tl.arange(0, PORTS)[:, None] == (m // antennas)[None, :]) & (m < rows)[None, :]
    array_amplitude = tl.where(own, tl.load(sizes + 3), 0.0).to(real)
    amplitude = tl.where(k < columns, tl.load(sizes + 4), 0.0).to(real)

    r = b * terms
    while r < (b + 1) * terms:
        left = tl.load(sweeps + r)
        if left > 0:
            at = frequencies + 3 * r
            u, v, w = tl.load(at), tl.load(at + 1), tl.load(at + 2)
            old_re, old_im = load(spatials + 2 * r * rows, m, m < rows)
            was_re, was_im = _steering(w * z, amplitude)
            s_re, s_im, f_re, f_im, t_re, t_im = old_re, old_im, was_re, was_im, was_re, was_im
            while left > 0:
                s_re, s_im = contract_columns(residual, f_re, f_im, rows, columns, ROWS, TILE)
                s_re, s_im = _add_term(s_re, s_im, old_re, old_im, was_re, was_im, f_re, f_im)
                if tl.load(free + r) == 0:
                    s_re, s_im, u, v = _steer(s_re, s_im, u, v, x, y, array_amplitude, sizes)
                length = tl.maximum(norm(s_re, s_im), _NEGLIGIBLE**0.5)
                s_re, s_im = s_re / length, s_im / length

                t_re, t_im = contract_rows(residual, s_re, s_im, rows, columns, COLUMNS, TILE)
                t_re, t_im = _add_term(t_re, t_im, was_re, was_im, old_re, old_im, s_re, s_im)
                c_re, c_im = times(t_re, t_im, f_re, -f_im)
                w += _newton(c_re[None, :], c_im[None, :], z, tl.load(sizes + 2))
                f_re, f_im = _steering(w * z, amplitude)
                left -= 1

            g_re, g_im = contract(t_re, t_im, f_re, f_im, 0)
            s_re, s_im = times(g_re, g_im, s_re, s_im)
            kept = tl.sum(s_re * s_re + s_im * s_im) > tl.load(floor + r)
            s_re, s_im = tl.where(kept, s_re, 0.0), tl.where(kept, s_im, 0.0)
            tl.debug_barrier()
            store(spatials + 2 * r * rows, m, m < rows, s_re, s_im)
            tl.store(at, u)
            tl.store(at + 1, v)
            tl.store(at + 2, w)
            for tile in range(ROWS // TILE):
                row = (tile * TILE + tl.arange(0, TILE))[:, None]
                index, inside = row * columns + k[None, :], (row < rows) & (k[None, :] < columns)
                re, im = load(residual, index, inside)
                a_re, a_im = tile_of(old_re, tile, TILE), tile_of(old_im, tile, TILE)
                a_re, a_im = times(a_re, a_im, was_re[None, :], was_im[None, :])
                b_re, b_im = tile_of(s_re, tile, TILE), tile_of(s_im, tile, TILE)
                b_re, b_im = times(b_re, b_im, f_re[None, :], f_im[None, :])
                store(residual, index, inside, re + a_re - b_re, im + a_im - b_im)
            tl.debug_barrier()  # the next term reads what other threads have just written
        r += 1

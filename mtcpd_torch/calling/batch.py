"""From the caller's arguments to the methods' layout and scale, chunk by chunk, and back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.auto.estimate import estimate
from mtcpd_torch.auto.filters.filtered import STRUCTURES
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.layout import WINDOW, GivenNoise, Layout
from mtcpd_torch.auto.model.pattern import pattern_of
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.recipe import MAX_RANK, RECIPES, Recipe
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.calling import clock, inputs
from mtcpd_torch.calling.frontend import FrontEnd
from mtcpd_torch.calling.geometry import layout_of
from mtcpd_torch.calling.names import check_limit
from mtcpd_torch.numerics.algebra import energy
from mtcpd_torch.numerics.batching import in_chunks, in_light_chunks, is_tracked, new_result
from mtcpd_torch.numerics.linear import eigh
from mtcpd_torch.numerics.precision import full_precision, normalise, scaled
from mtcpd_torch.numerics.rows import map_tensors, padded_cat, send
from mtcpd_torch.numerics.small import Numbers, bookkeeping
from mtcpd_torch.options import Options
from mtcpd_torch.paper import slicewise
from mtcpd_torch.result import Estimate

_COPIES, _RESULT_COPIES, _TONES = 5, 2, 300
"""The work on a sample holds about so many copies of its data and of its result, and so many
vectors over the subcarriers."""


def _thermal_level(covariance: Tensor, given: Tensor | None) -> Tensor:
    """The floor `[B]` of a `covariance[B, M, M]`, or the one `given` as far as that allows it."""
    mean = covariance.diagonal(dim1=1, dim2=2).real.mean(1)
    if given is not None:
        return given.clamp(1e-9 * mean, mean)
    distinct = covariance[:1] if covariance.stride(0) == 0 else covariance
    return eigh(distinct)[0][:, (covariance.shape[1] - 1) // 2].maximum(1e-6 * mean)


@dataclass(frozen=True, eq=False)
class Batch:
    """Checked samples. Antennas are in the caller's order, and `noise` is in the caller's scale."""

    y: Tensor  # [B, T, M, N, K]
    pilots: NDArray[np.bool_]  # [B, T, K]
    layout: Layout
    noise: GivenNoise
    shape: torch.Size  # the caller's batch axes
    timed: bool  # whether the caller gave times
    layouts: tuple[Layout, ...] | None = None  # each sample's, if their times differ

    @classmethod
    def of(
        cls,
        y: Any,
        options: Options,
        noise_var: Any = None,
        pilots: Any = None,
        noise_cov: Any = None,
        delay_range: Any = None,
        times: Any = None,
        at: Any = None,
        combiner: Any = None,
    ) -> Batch:
        """Check the arguments of `estimate`. The values of `y` are checked once `normalised`."""
        tensor = inputs.complex_tensor(y, "y", "M, N, K")
        device, antennas = tensor.device, tensor.shape[-3]
        if combiner is None:
            options.check_antennas(antennas)
        check_limit("ports", tensor.shape[-2], "y", "check that its axes are [..., M, N, K]")
        if at is not None and times is None:
            raise ValueError("at needs times; give the time of each snapshot in y")
        unusable = {"noise_cov": noise_cov, "delay_range": delay_range, "times": times}
        unusable["combiner"] = combiner
        for name, value in unusable.items():
            if options.slicewise and value is not None:
                raise ValueError(
                    f"method {options.method!r} cannot use {name}; use 'auto' or 'steering'"
                )

        layout = layout_of(options, tensor.shape[-1], combiner is not None)
        clocks = [] if times is None else clock.clocks(times, at, tensor.shape)
        sequences = tensor.unsqueeze(-4) if times is None else tensor
        shape = sequences.shape[:-4]
        masks = inputs.pilot_masks(pilots, sequences, times is not None)
        if options.slicewise and not masks.all():
            raise ValueError(
                f"method {options.method!r} needs every subcarrier; use 'auto' or 'steering'"
            )

        noise = GivenNoise()
        if noise_var is not None:
            noise = GivenNoise(inputs.noise_variances(noise_var, shape).to(device))
        if noise_cov is not None:
            covariance = inputs.noise_covariances(noise_cov, shape, antennas).to(device)
            level = _thermal_level(covariance, noise.level)
            noise = GivenNoise(level, covariance / level[:, None, None], complete=True)
        if combiner is not None:
            weights = inputs.combiners(combiner, sequences, times is not None, options.antennas)
            noise = replace(noise, combiner=weights)
        if delay_range is not None:
            first, last = inputs.delay_window(delay_range)
            layout = replace(layout, start=first, width=last - first)
        layouts = tuple(replace(layout, times=own, at=wanted) for own, wanted in clocks)
        samples = sequences.reshape(shape.numel(), *sequences.shape[-4:])
        masks = masks.reshape(len(samples), *masks.shape[-2:])
        each = layouts if len(set(layouts)) > 1 else None
        layout = layouts[0] if layouts else layout
        return cls(samples, masks, layout, noise, shape, times is not None, each)

    def noise_of(self, rows: slice) -> GivenNoise:
        whole = rows == slice(0, len(self.y))
        return self.noise if whole else map_tensors(lambda x: x[rows], self.noise)

    def normalised(self, y: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
        """Some samples `y[B, ...]` and their noise `level[B]` with entries under 1.

        Also the scale `[B]` that was taken out.
        """
        y, scale = normalise(y)
        if math.isnan(sum(scale.tolist())):
            axes = (*self.shape, *self.y.shape[1:2] * self.timed)
            observed = self.pilots.reshape(*axes, 1, 1, -1)
            inputs.check_finite(self.y.reshape(*axes, *self.y.shape[2:]), "y", observed)
            raise ValueError("y overflows once the array's gains are divided out; scale it down")
        if level is not None:
            level = (level / scale / scale).clamp_max(1e12).to(scale)
        return y, level, scale

    @property
    def antennas(self) -> int:
        """Those of the result."""
        combiner = self.noise.combiner
        return self.y.shape[2] if combiner is None else combiner.shape[3]

    @property
    def working_bytes(self) -> int:
        """About the memory that `auto` takes for one sample, whatever its rank."""
        (_, snapshots, _, ports, subcarriers), layout = self.y.shape, self.layout
        antennas = self.antennas
        results = len(layout.wanted) * len(layout.shifts)
        grids = _COPIES * min(snapshots, WINDOW) + _RESULT_COPIES * results
        entries = antennas * ports * (grids * subcarriers + _COPIES * antennas)
        return self.y.element_size() * (entries + _TONES * subcarriers)


@bookkeeping
def _rescaled(
    xp: Any,
    scale: Numbers,
    gain: Numbers,
    noise_var: Numbers,
    error: Numbers,
    gains: Numbers,
    signal: Numbers,
) -> tuple[Numbers, ...]:
    factor = gain[:, None, None]
    signal = xp.stack([signal[:, 0] * gain * gain, signal[:, 1]], 1)
    error = error * factor[:, None] * factor[:, None]
    return noise_var * scale * scale, error, gains * factor, signal


@bookkeeping
def _summary(
    _: Any, error: Numbers, energies: Numbers, cause: Numbers, signal: Numbers, noise_var: Numbers
) -> tuple[Numbers, ...]:
    """The mean error `[B, A]`, which samples are reliable, their SNR, and their shares."""
    snr = signal[:, 0] / signal[:, 1] / noise_var.clip(1e-37)
    shares = energies / (energies.sum(1)[:, None] + 1e-36)
    return error[:, 0].mean(2), cause == 0, snr, *shares.T


@lru_cache(maxsize=32)
def _recipe(base: Recipe, max_rank: int, fixed: bool, backend: str, combiners: int) -> Recipe:
    """`base` for these options, and for so many `combiners` in a sample."""
    recipe = replace(base, max_rank=max_rank, fixed=fixed, backend=backend)
    if not combiners:
        return recipe
    # Only paths tell what the chains do not see, and changing combiners would pass for factors.
    factors = recipe.factors and combiners == 1
    return replace(recipe, gains=False, free=False, smooth=False, factors=factors, combined=True)


def pursue_chunk(
    batch: Batch,
    rows: slice,
    options: Options,
    recipe: Recipe | None = None,
    method: Callable[..., Rendered] = estimate,
) -> tuple[Rendered, Tensor]:
    """`auto` or `steering` on some samples, with the channel as `[B, S, A, M, N, K]`.

    The channel is yet to be multiplied by the factor `[B]` that is returned with it.
    """
    y = batch.y[rows]
    pilots = batch.pilots[rows]
    noise = batch.noise_of(rows)
    if not pilots.all():
        y = torch.where(send(pilots.copy(), y.device)[:, :, None, None], y, 0)
    front_end = FrontEnd(options, y)
    y, noise = front_end.to_model(y.transpose(2, 3), noise)
    y, level, scale = batch.normalised(y, noise.level)
    noise, gain = replace(noise, level=level), scale
    if noise.combiner is not None:  # its rows get unit norm on average
        norms = energy(noise.combiner).mean((1, 2)).sqrt()
        noise = replace(noise, combiner=noise.combiner / norms.view(-1, 1, 1, 1))
        gain = (scale / norms).to(scale)
    layouts = [batch.layout] * len(y) if batch.layouts is None else batch.layouts[rows]
    base = recipe or RECIPES[options.method]
    terms = options.terms(MAX_RANK * len(batch.layout.shifts))
    combiners = 0 if noise.combiner is None else noise.combiner.shape[1]

    def on(backend: str) -> Rendered:
        own = _recipe(base, terms, options.rule != "noise", backend, combiners)
        return method(y, pilots, layouts, noise, own)

    backend = kernels.prepared(options.backend, y.device, batch.layout.aperture is not None)
    if backend == "numba" and options.backend == "auto":
        shape = " x ".join(map(str, batch.y.shape[2:]))
        x = kernels.with_fallback(backend, shape, partial(on, backend), partial(on, "torch"))
    else:
        x = on(backend)
    x = front_end.from_model(x, noise.combiner is not None)
    excess = x.excess
    noise_var, error, gains, signal = _rescaled(
        scale, gain, x.noise_var, x.error, x.paths.gains, x.signal
    )
    if excess.shape[1]:
        excess = scaled(scaled(excess, scale), scale)
    x = replace(
        x,
        channel=x.channel.transpose(3, 4),
        error=error,
        profile=x.profile.mT,
        noise_var=noise_var,
        excess=excess,
        signal=signal,
        paths=replace(x.paths, gains=gains),
    )
    return x, gain


def fit_batch(
    batch: Batch, options: Options, method: Callable[..., Rendered], prior: Prior | None
) -> Rendered:
    """All samples' fit in the caller's layout and scale, by a `method` that takes the `prior`."""

    def work(rows: slice) -> Rendered:
        own = map_tensors(lambda x: x[rows], prior)
        x, scale = pursue_chunk(batch, rows, options, method=partial(method, prior=own))
        return replace(x, channel=scaled(x.channel, scale))

    with full_precision(batch.y.device):
        chunks = [x for _, x in in_light_chunks(work, batch.y, batch.working_bytes)]
    return chunks[0] if len(chunks) == 1 else map_tensors(padded_cat, *chunks)


def kinds_of(batch: Batch, options: Options) -> tuple[int, int]:
    """The coordinates of a path, and the atoms that it has, on all subcarriers."""
    pattern = pattern_of(np.ones((1, batch.y.shape[-1]), bool))
    grid = Grid(batch.layout, (pattern,), batch.y.shape[-1], batch.y.dtype, batch.y.device)
    return grid.array.coordinates, 1 + len(grid.modes) * RECIPES[options.method].spread


def _by_pursuit(
    batch: Batch, rows: slice, options: Options, recipe: Recipe | None, out: Tensor | None
) -> tuple[Estimate, Tensor]:
    x, scale = pursue_chunk(batch, rows, options, recipe)
    channel = scaled(x.channel, scale, out)
    return as_estimate(replace(x, channel=channel), options, batch.timed), x.cause


def as_estimate(x: Rendered, options: Options, timed: bool) -> Estimate:
    """A fit of one stream in the caller's layout and scale, as the caller gets it."""
    error_var, reliable, snr, *shares = _summary(x.error, x.shares, x.cause, x.signal, x.noise_var)
    paths, time = x.paths if timed else replace(x.paths, doppler=None), slice(None) if timed else 0
    if not isinstance(options.array, AntennaArray) or options.array.panel is not None:
        paths = replace(paths, direction=None, distance=None)
    return Estimate(
        channel=x.channel[:, 0, time],
        rank=x.rank[:, None].expand(-1, x.channel.shape[4] * options.polarizations).clone(),
        noise_var=x.noise_var,
        error_var=error_var[:, time],
        structure=dict(zip(STRUCTURES, shares, strict=True)),
        paths=paths,
        reliable=reliable,
        _excess=x.excess,
        subcarrier_error_var=x.error[:, 0, time],
        snr=snr,
        timing_offset=x.timing[:, 0],
        detected=x.detected[:, 0],
    )


def _by_slices(batch: Batch, rows: slice, options: Options) -> tuple[Estimate, Tensor]:
    y, level, scale = batch.normalised(
        options.to_ports(batch.y[rows, 0]), batch.noise_of(rows).level
    )
    x = slicewise.denoise(y, level, options)
    error_var = x.error_var * scale * scale
    shares = torch.nn.functional.normalize(torch.stack(list(x.structure.values())), 1, 0, 1e-36)
    result = replace(
        x,
        structure=dict(zip(x.structure, shares.unbind(), strict=True)),
        channel=options.from_ports(scaled(x.channel, scale)),
        noise_var=x.noise_var * scale * scale,
        error_var=error_var,
        subcarrier_error_var=error_var[:, None].repeat(1, y.shape[2]),
    )
    return result, torch.zeros_like(x.rank[:, 0])


def estimate_batch(
    batch: Batch, options: Options, recipe: Recipe | None
) -> tuple[Estimate, Tensor]:
    """The estimate `[B, ...]`, and the index `[B]` into `CAUSES` of each sample's fault.

    Its small tensors may be those of inference mode.
    """
    count = len(batch.y)
    if count == 0:  # one blank sample gives every field its shape
        pilots = np.ones((1, *batch.pilots.shape[1:]), bool)
        y = torch.cat([batch.y, batch.y.new_zeros(1, *batch.y.shape[1:])])
        combiner = batch.noise.combiner
        combiner = None if combiner is None else combiner.new_ones(1, *combiner.shape[1:])
        batch = replace(batch, y=y, pilots=pilots, noise=GivenNoise(combiner=combiner))

    sample = (len(batch.layout.wanted), batch.antennas, *batch.y.shape[3:])
    channel = new_result(batch.y, len(batch.y), 1, *sample)
    in_place = not options.slicewise and not is_tracked(batch.y)

    def work(rows: slice) -> tuple[Estimate, Tensor]:
        if options.slicewise:
            return _by_slices(batch, rows, options)
        return _by_pursuit(batch, rows, options, recipe, channel[rows] if in_place else None)

    chunks, time = [], slice(None) if batch.timed else 0
    if options.slicewise:
        done = in_chunks(work, batch.y)
    else:
        done = in_light_chunks(work, batch.y, batch.working_bytes)
    with full_precision(channel.device):
        for rows, (chunk, cause) in done:
            if not in_place:
                channel[rows, 0, time] = chunk.channel
            chunks.append((replace(chunk, channel=torch.empty(0)), cause))
    result, cause = chunks[0] if len(chunks) == 1 else map_tensors(padded_cat, *chunks)
    both = replace(result, channel=channel[:, 0, time]), cause
    return both if count else map_tensors(lambda x: x[:0], both)

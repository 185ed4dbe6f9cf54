"""From the caller's arguments to the methods' layout and scale, chunk by chunk, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch import clock, inputs
from mtcpd_torch.auto.denoise import WINDOW, denoise
from mtcpd_torch.auto.filters.filtered import STRUCTURES
from mtcpd_torch.auto.model.layout import GivenNoise, Layout
from mtcpd_torch.auto.recipe import MAX_RANK, RECIPES, Recipe
from mtcpd_torch.auto.stages import Outcome
from mtcpd_torch.numerics.batching import in_chunks, in_light_chunks, is_tracked, new_result
from mtcpd_torch.numerics.linear import eigh
from mtcpd_torch.numerics.precision import full_precision, normalise
from mtcpd_torch.numerics.rows import map_tensors, padded_cat
from mtcpd_torch.numerics.small import Numbers, bookkeeping
from mtcpd_torch.options import Options
from mtcpd_torch.paper import slicewise
from mtcpd_torch.result import Estimate

_COPIES, _RESULT_COPIES, _TONES = 5, 2, 300
"""The work on a sample holds about so many copies of its data and of its result, and so many
vectors over the subcarriers."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Checked samples. Antennas are in the caller's order, and `noise` is in the caller's scale."""

    y: Tensor  # [B, T, M, N, K]
    pilots: Tensor  # [B, T, K], on the host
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
    ) -> Batch:
        """Check the arguments of `estimate`."""
        tensor = inputs.complex_tensor(y, "y", "M, N, K")
        device, antennas = tensor.device, tensor.shape[-3]
        options.check_antennas(antennas)
        if at is not None and times is None:
            raise ValueError("at needs times; give the time of each snapshot in y")
        unusable = {"noise_cov": noise_cov, "delay_range": delay_range, "times": times}
        for name, value in unusable.items():
            if options.slicewise and value is not None:
                raise ValueError(
                    f"method {options.method!r} cannot use {name}; use 'auto' or 'steering'"
                )

        layout = Layout(options.panel)
        clocks = [((0.0,), None)] if times is None else clock.clocks(times, at, tensor.shape)
        sequences = tensor.unsqueeze(-4) if times is None else tensor
        shape = sequences.shape[:-4]
        masks = inputs.pilot_masks(pilots, sequences, times is not None)
        inputs.check_finite(tensor, "y", masks.reshape(*tensor.shape[:-3], 1, 1, tensor.shape[-1]))
        if options.slicewise and not masks.all():
            raise ValueError(
                f"method {options.method!r} needs every subcarrier; use 'auto' or 'steering'"
            )

        noise = GivenNoise()
        if noise_var is not None:
            noise = GivenNoise(inputs.noise_variances(noise_var, shape).to(device))
        if noise_cov is not None:
            covariance = inputs.noise_covariances(noise_cov, shape, antennas).to(device)
            floor = eigh(covariance)[0][:, (antennas - 1) // 2]
            floor = floor.maximum(1e-6 * covariance.abs().amax((1, 2)))
            level = floor if noise.level is None else noise.level.maximum(1e-6 * floor)
            noise = GivenNoise(level, covariance / level[:, None, None], complete=True)
        if delay_range is not None:
            first, last = inputs.delay_window(delay_range)
            layout = replace(layout, start=first, width=last - first)
        layouts = tuple(replace(layout, times=own, at=wanted) for own, wanted in clocks)
        samples = rearrange(sequences, "... t m n k -> (...) t m n k")
        masks = masks.reshape(len(samples), *masks.shape[-2:])
        each = layouts if len(set(layouts)) > 1 else None
        return cls(samples, masks, layouts[0], noise, shape, times is not None, each)

    def noise_of(self, rows: slice) -> GivenNoise:
        return map_tensors(lambda x: x[rows], self.noise)

    @property
    def working_bytes(self) -> int:
        """About the memory that `auto` takes for one sample, whatever its rank."""
        (_, snapshots, antennas, ports, subcarriers), layout = self.y.shape, self.layout
        grids = _COPIES * min(snapshots, WINDOW) + _RESULT_COPIES * len(layout.wanted) * len(
            layout.shifts
        )
        entries = antennas * ports * (grids * subcarriers + _COPIES * antennas)
        return self.y.element_size() * (entries + _TONES * subcarriers)


def _scaled(y: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """`y[B, ...]` and its noise `level[B]` with entries under 1, and the scale `[B]` taken out."""
    y, scale = normalise(y)
    if level is not None:
        level = (level / scale.double().square()).clamp_max(1e12).to(scale)
    return y, level, scale


def scaled_back(x: Tensor, scale: Tensor, out: Tensor | None = None) -> Tensor:
    """The complex `x[B, ...]` times `scale[B]`. It is written to `out`, if there is one."""
    pairs, factor = torch.view_as_real(x), scale.view(-1, *[1] * x.ndim)
    if out is None:
        return torch.view_as_complex(pairs * factor)
    if is_tracked(x):
        return out.copy_(torch.view_as_complex(pairs * factor))
    torch.mul(pairs, factor, out=torch.view_as_real(out))
    return out


@bookkeeping
def _rescaled(
    _: Any, scale: Numbers, noise_var: Numbers, error: Numbers, gains: Numbers
) -> tuple[Numbers, ...]:
    factor = scale[:, None, None]
    return noise_var * scale * scale, error * factor[:, None] * factor[:, None], gains * factor


@bookkeeping
def _summary(_: Any, error: Numbers, energies: Numbers, cause: Numbers) -> tuple[Numbers, ...]:
    """The mean error `[B, A]`, which samples are reliable, and the share of each structure."""
    return error[:, 0].mean(2), cause == 0, *(energies / (energies.sum(1)[:, None] + 1e-36)).T


def _reordered(x: Outcome, order: Tensor) -> Outcome:
    """`x` with its antennas in another `order[M]`."""
    excess = x.excess[:, order][:, :, order] if x.excess.shape[1] else x.excess
    return replace(
        x, channel=x.channel[..., order, :], profile=x.profile[..., order], excess=excess
    )


def pursue_chunk(
    batch: Batch,
    rows: slice,
    options: Options,
    recipe: Recipe | None = None,
) -> tuple[Outcome, Tensor]:
    """`auto` or `steering` on some samples, with the channel as `[B, S, A, M, N, K]`.

    The channel is yet to be `scaled_back`, by the factor `[B]` that is returned with it.
    """
    y, pilots, noise = batch.y[rows], batch.pilots[rows], batch.noise_of(rows)
    order = options.antenna_order(y.device) if options.polarization == "interleaved" else None
    if not pilots.all():
        y = torch.where(pilots.to(y.device)[:, :, None, None], y, 0)
    shape = noise.shape
    if order is not None:
        y, shape = y[:, :, order], None if shape is None else shape[:, order][:, :, order]
    y, level, scale = _scaled(y.transpose(2, 3), noise.level)
    recipe = replace(
        recipe or RECIPES[options.method],
        max_rank=options.terms(MAX_RANK * len(batch.layout.shifts)),
        fixed=options.rule != "noise",
        backend=options.backend,
    )
    layouts = [batch.layout] * len(y) if batch.layouts is None else batch.layouts[rows]
    x = denoise(y, pilots, layouts, GivenNoise(level, shape, noise.complete), recipe)
    if order is not None:
        x = _reordered(x, order.argsort())
    excess = x.excess
    noise_var, error, gains = _rescaled(scale, x.noise_var, x.error, x.paths.gains)
    if excess.shape[1]:
        excess = scaled_back(scaled_back(excess, scale), scale)
    x = replace(
        x,
        channel=x.channel.transpose(3, 4),
        error=error,
        profile=x.profile.mT,
        noise_var=noise_var,
        excess=excess,
        paths=replace(x.paths, gains=gains),
    )
    return x, scale


def _by_pursuit(
    batch: Batch, rows: slice, options: Options, recipe: Recipe | None, out: Tensor | None
) -> tuple[Estimate, Tensor]:
    x, scale = pursue_chunk(batch, rows, options, recipe)
    channel = scaled_back(x.channel, scale, out)
    error_var, reliable, *shares = _summary(x.error, x.shares, x.cause)
    result = Estimate(
        channel=channel[:, 0] if batch.timed else channel[:, 0, 0],
        rank=x.rank[:, None].expand(-1, batch.y.shape[3] * options.polarizations),
        noise_var=x.noise_var,
        error_var=error_var if batch.timed else error_var[:, 0],
        structure=dict(zip(STRUCTURES, shares, strict=True)),
        paths=x.paths if batch.timed else replace(x.paths, doppler=None),
        reliable=reliable,
        _excess=x.excess,
    )
    return result, x.cause


def _by_slices(batch: Batch, rows: slice, options: Options) -> tuple[Estimate, Tensor]:
    y, level, scale = _scaled(options.to_ports(batch.y[rows, 0]), batch.noise_of(rows).level)
    x = slicewise.denoise(y, level, options)
    shares = torch.nn.functional.normalize(torch.stack(list(x.structure.values())), 1, 0, 1e-36)
    result = replace(
        x,
        structure=dict(zip(x.structure, shares.unbind(), strict=True)),
        channel=options.from_ports(scaled_back(x.channel, scale)),
        noise_var=x.noise_var * scale * scale,
        error_var=x.error_var * scale * scale,
    )
    return result, torch.zeros_like(x.rank[:, 0])


def _joined(*chunks: Tensor) -> Tensor:
    """As `padded_cat`, but always a copy: chunks may be tensors of inference mode."""
    return chunks[0].clone() if len(chunks) == 1 else padded_cat(*chunks)


def estimate_batch(
    batch: Batch, options: Options, recipe: Recipe | None
) -> tuple[Estimate, Tensor]:
    """The estimate `[B, ...]`, and the index `[B]` into `check.CAUSES` of each sample's fault."""
    count = len(batch.y)
    if count == 0:  # one blank sample gives every field its shape
        pilots = batch.pilots.new_ones(1, *batch.pilots.shape[1:])
        y = torch.cat([batch.y, batch.y.new_zeros(1, *batch.y.shape[1:])])
        batch = replace(batch, y=y, pilots=pilots, noise=GivenNoise())

    channel = new_result(batch.y, len(batch.y), 1, len(batch.layout.wanted), *batch.y.shape[2:])
    in_place = not options.slicewise and not is_tracked(batch.y)

    def work(rows: slice) -> tuple[Estimate, Tensor]:
        if options.slicewise:
            return _by_slices(batch, rows, options)
        return _by_pursuit(batch, rows, options, recipe, channel[rows] if in_place else None)

    chunks, causes, time = [], [], slice(None) if batch.timed else 0
    if options.slicewise:
        done = in_chunks(work, batch.y)
    else:
        done = in_light_chunks(work, batch.y, batch.working_bytes)
    with full_precision(channel.device):
        for rows, (chunk, cause) in done:
            if not in_place:
                channel[rows, 0, time] = chunk.channel
            chunks.append(replace(chunk, channel=cause))  # a small stand-in
            causes.append(cause)
    result = replace(map_tensors(_joined, *chunks), channel=channel[:, 0, time])
    return (
        (result, torch.cat(causes)) if count else map_tensors(lambda x: x[:0], (result, causes[0]))
    )

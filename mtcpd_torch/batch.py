"""From the caller's arguments to the methods' layout and scale, chunk by chunk, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch import inputs
from mtcpd_torch.numerics.batching import in_chunks, in_light_chunks
from mtcpd_torch.numerics.precision import full_precision, normalise
from mtcpd_torch.observation.geometry import Geometry
from mtcpd_torch.observation.told import Told
from mtcpd_torch.options import Options
from mtcpd_torch.paper import slicewise
from mtcpd_torch.pursuit import denoise as pursuit
from mtcpd_torch.pursuit.constants import MAX_RANK
from mtcpd_torch.pursuit.filtered import STRUCTURES
from mtcpd_torch.pursuit.recipe import RECIPES, Recipe
from mtcpd_torch.result import Estimate, map_tensors, padded_cat


@dataclass(frozen=True, eq=False)
class Batch:
    """Checked samples. Antennas are in the caller's order, and `told` is in the caller's scale."""

    y: Tensor  # [B, T, M, N, K]
    pilots: Tensor  # [B, T, K], on the host
    geometry: Geometry
    told: Told
    shape: torch.Size  # the caller's batch axes
    timed: bool  # whether the caller gave times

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

        geometry = Geometry(options.panel)
        if times is not None:
            instants = inputs.instants(times, "times")
            inputs.check_times(instants, tensor)
            geometry = replace(geometry, times=tuple(instants.tolist()))
        sequences = tensor.unsqueeze(-4) if times is None else tensor
        shape = sequences.shape[:-4]
        masks = inputs.pilot_masks(pilots, sequences, times is not None)
        inputs.check_finite(tensor, "y", masks.reshape(*tensor.shape[:-3], 1, 1, tensor.shape[-1]))
        if options.slicewise and not masks.all():
            raise ValueError(
                f"method {options.method!r} needs every subcarrier; use 'auto' or 'steering'"
            )

        told = Told()
        if noise_var is not None:
            told = Told(inputs.noise_variances(noise_var, shape).to(device))
        if noise_cov is not None:
            covariance = inputs.noise_covariances(noise_cov, shape, antennas).to(device)
            floor = torch.linalg.eigvalsh(covariance)[:, (antennas - 1) // 2]
            floor = floor.maximum(1e-6 * covariance.abs().amax((1, 2)))
            level = floor if told.level is None else told.level.maximum(1e-6 * floor)
            told = Told(level, covariance / level[:, None, None], complete=True)
        if delay_range is not None:
            first, last = inputs.delay_window(delay_range)
            told, geometry = replace(told, start=first), replace(geometry, width=last - first)
        if at is not None:
            geometry = replace(geometry, at=tuple(inputs.instants(at, "at").tolist()))
        samples = rearrange(sequences, "... t m n k -> (...) t m n k")
        masks = masks.reshape(len(samples), *masks.shape[-2:])
        return cls(samples, masks, geometry, told, shape, times is not None)


def _scaled(y: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """`y[B, ...]` and its noise `level[B]` with entries under 1, and the scale `[B]` taken out."""
    y, scale = normalise(y)
    if level is not None:
        level = (level / scale.double().square()).clamp_max(1e12).to(scale)
    return y, level, scale


def _times(x: Tensor, scale: Tensor) -> Tensor:
    """The complex `x[B, ...]` times `scale[B]`."""
    return torch.view_as_complex(torch.view_as_real(x) * scale.view(-1, *[1] * x.ndim))


def pursue_chunk(
    batch: Batch, rows: slice, options: Options, recipe: Recipe | None = None
) -> pursuit.Outcome:
    """`auto` or `steering` on some samples, with the channel as `[B, S, A, M, N, K]`."""
    y, pilots, told = batch.y[rows], batch.pilots[rows], batch.told.select(rows)
    order: Tensor | slice = slice(None)
    back = order
    if options.polarization == "interleaved":
        order = options.antenna_order(y.device)
        back = order.argsort()
    if not pilots.all():
        y = torch.where(pilots.to(y.device)[:, :, None, None], y, 0)
    y, level, scale = _scaled(y[:, :, order].transpose(2, 3), told.level)
    shape = None if told.shape is None else told.shape[:, order][:, :, order]
    recipe = replace(
        recipe or RECIPES[options.method],
        max_rank=options.terms(MAX_RANK * len(batch.geometry.shifts)),
        fixed=options.rule != "noise",
    )
    x = pursuit.denoise(y, pilots, batch.geometry, replace(told, level=level, shape=shape), recipe)
    excess = x.excess[:, back][:, :, back] if x.excess.shape[1] else x.excess
    return replace(
        x,
        channel=_times(x.channel[..., back, :], scale).transpose(3, 4),
        error=x.error * scale.view(-1, 1, 1, 1) * scale.view(-1, 1, 1, 1),
        profile=x.profile[..., back].mT,
        noise_var=x.noise_var * scale * scale,
        excess=_times(_times(excess, scale), scale),
        paths=replace(x.paths, gains=_times(x.paths.gains, scale)),
    )


def _by_pursuit(
    batch: Batch, rows: slice, options: Options, recipe: Recipe | None
) -> tuple[Estimate, Tensor]:
    x = pursue_chunk(batch, rows, options, recipe)
    time = slice(None) if batch.timed else 0
    result = Estimate(
        channel=x.channel[:, 0, time],
        rank=x.rank[:, None].expand(-1, batch.y.shape[3] * options.polarizations),
        noise_var=x.noise_var,
        error_var=x.error[:, 0, time].mean(-1),
        structure=dict(zip(STRUCTURES, x.shares.unbind(1), strict=True)),
        paths=x.paths if batch.timed else replace(x.paths, doppler=None),
        reliable=x.cause == 0,
        _excess=x.excess,
    )
    return result, x.cause


def _by_slices(batch: Batch, rows: slice, options: Options) -> tuple[Estimate, Tensor]:
    y, level, scale = _scaled(options.to_ports(batch.y[rows, 0]), batch.told.select(rows).level)
    x = slicewise.denoise(y, level, options)
    result = replace(
        x,
        channel=options.from_ports(_times(x.channel, scale)),
        noise_var=x.noise_var * scale * scale,
        error_var=x.error_var * scale * scale,
    )
    return result, torch.zeros_like(x.rank[:, 0])


def estimate_batch(
    batch: Batch, options: Options, recipe: Recipe | None
) -> tuple[Estimate, Tensor]:
    """The estimate `[B, ...]`, and the index `[B]` into `check.CAUSES` of each sample's fault."""
    count = len(batch.y)
    if count == 0:  # one blank sample gives every field its shape
        pilots = batch.pilots.new_ones(1, *batch.pilots.shape[1:])
        y = torch.cat([batch.y, batch.y.new_zeros(1, *batch.y.shape[1:])])
        batch = replace(batch, y=y, pilots=pilots, told=Told())

    def work(rows: slice) -> tuple[Estimate, Tensor]:
        if options.slicewise:
            return _by_slices(batch, rows, options)
        return _by_pursuit(batch, rows, options, recipe)

    times = (len(batch.geometry.wanted),) if batch.timed else ()
    channel, chunks, causes = batch.y.new_empty(len(batch.y), *times, *batch.y.shape[2:]), [], []
    chunked = in_chunks if options.slicewise else in_light_chunks
    with full_precision(channel.device):
        for rows, (chunk, cause) in chunked(work, batch.y):
            channel[rows] = chunk.channel
            chunks.append(replace(chunk, channel=chunk.channel.new_empty(0)))
            causes.append(cause)
    result = replace(map_tensors(padded_cat, *chunks), channel=channel)
    total = torch.stack(list(result.structure.values())).sum(0)
    total = total.clamp_min(torch.finfo(total.dtype).tiny)
    result = replace(result, structure={name: x / total for name, x in result.structure.items()})
    return map_tensors(lambda x: x[:count], result), torch.cat(causes)[:count]

"""What an unreliable sample gets: its data, with straight lines between the pilots."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mtcpd_torch.auto import error
from mtcpd_torch.auto.causes import OVERFLOW, TOO_FEW
from mtcpd_torch.auto.contender import Contender, Proposal
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import Times
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.numerics.algebra import energy, per_sample, power
from mtcpd_torch.numerics.interpolation import linear_fill, linear_weights
from mtcpd_torch.numerics.linear import pseudo_inverse
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.numerics.rows import grouped, map_tensors, marked, send

_REPORTED = ("channel", "error", "profile", "noise_var", "excess", "shares", "signal", "timing")


def _lines(x: Rendered, measurement: Measurement, at: Times) -> Rendered:
    """For a measurement with pilots in every snapshot."""
    y, layout, combiner = measurement.y, measurement.layout.wanting(at), measurement.given.combiner
    pilots, noise = send(measurement.masks, y.device), x.noise_var
    powers = energy(y.detach(), 4) / (pilots.sum((1, 2)) * y.shape[2:4].numel())
    if x.excess.shape[1]:
        noise = noise + x.excess.diagonal(dim1=1, dim2=2).real.mean(1)
    if combiner is not None:  # what the chains do not see is as strong as what they do
        y = matmul(pseudo_inverse(combiner)[0].to(y.dtype)[:, :, None], y)
        noise = noise + powers * max(1 - combiner.shape[2] / combiner.shape[3], 0)
    filled = y if measurement.masks.all() else linear_fill(y, pilots[:, :, None, None])
    if at == layout.times and combiner is None:
        # A fit that only cannot show the noise still tells how the channel bends between pilots.
        model = x.channel[:, 0] * per_sample(x.cause == TOO_FEW, 5)
        filled = filled + (model - linear_fill(model, pilots[:, :, None, None]))
    times, wanted = (send(np.array(t, float), y.device) for t in (layout.times, at))
    weights = linear_weights(times, wanted)
    channel = matmul(weights.to(y.dtype), filled.flatten(2)).view_as(x.channel)

    # Off the pilots, its distance from the model's estimate is all that is known of its error.
    seen = send(measurement.masks[:, None, layout.nearest] & layout.seen[:, None], y.device)
    apart = power((channel - x.channel).detach()).mean((3, 4)) + x.error
    return error.of_data(x, channel, noise, apart.minimum(2 * per_sample(powers, 4)) * ~seen)


def as_it_came(contender: Contender) -> Iterator[Proposal]:
    """The data itself for the samples that have a cause, or whose fit is not finite."""
    x, data, at = contender.rendered, contender.measurement, contender.at
    total = x.error.sum((1, 2, 3))
    if at != data.layout.times:  # at the snapshots, the error follows from the channel
        total = total + x.channel.detach().sum((1, 2, 3, 4, 5)).abs()
    cause = torch.where(total < math.inf, x.cause, OVERFLOW)
    if not (failed := marked(cause)[0]):
        return
    x, data = failed.take((replace(x, cause=cause), data))
    figures: dict[str, Any] = {name: getattr(x, name) for name in _REPORTED}
    x = replace(x, **map_tensors(lambda z: z.where(z.isfinite(), 0), figures))
    if len(data.layout.shifts) > 1:  # a sum of streams is no estimate of any
        yield contender.corrected(x, failed)
        return
    masks = data.masks & (data.y != 0).any(3).any(2).cpu().numpy()
    data = replace(data, masks=np.where(masks.any((1, 2), keepdims=True), masks, data.masks))
    for _, rows in grouped([mask.any(1).tobytes() for mask in data.masks], data.device):
        lines = _lines(rows.take(x), rows.take(data).measured(), at)
        yield contender.corrected(lines, failed.among(rows))

"""The estimate at times without a snapshot: a test on a held-out snapshot, and the far horizon.

Let the channel have the power P, and let it change by `s^2 P` over a unit of time, apart from a
frequency offset. A straight line through the snapshots at t1 and t2 then misses about

    P s^4 (t - t1)^2 (t - t2)^2 / 2.

Two snapshots cannot show that an estimate does better. More can: where the estimate claims far less
error, it is repeated without one snapshot and compared with that. The error that it misjudges there
is taken to be misjudged by the same factor at the wanted times, which keep the share of the
estimate that the snapshot confirms.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import NEAR, WINDOW, Layout
from mtcpd_torch.auto.nuisance.contender import Estimator
from mtcpd_torch.auto.validate.held_out import held_out
from mtcpd_torch.numerics.algebra import energy, inner
from mtcpd_torch.numerics.rows import marked, send

_HORIZON = 16
"""A prediction fades out from this many steps beyond the data on, or from twice its duration. The
grid of Doppler centres would repeat it after three times as many."""

_WORTH_A_TEST = 2.0
"""An estimate is tested if it claims to beat the straight line by this factor."""


def _powers(channel: Tensor) -> Tensor:
    """The mean power `[B, S, ...]` of `channel[B, S, ..., N, M, K]`."""
    return energy(channel.detach(), 3) / channel.shape[-3:].numel()


def _channel_power(x: Fit, known: list[int]) -> Tensor:
    """That `[B, S]` of the true channel, from the estimates at the wanted times `known`."""
    return (_powers(x.channel[:, :, known]) + x.error[:, :, known].mean(3)).mean(2)


def _on_device(values: NDArray[Any], x: Fit) -> Tensor:
    return send(values, x.error.device).to(x.error)


def _line_error(x: Fit, layout: Layout, first: int, second: int) -> Tensor:
    """What the line misses `[B, S, A]`, from the estimates at two wanted times."""
    a, b = (x.channel.detach()[:, :, i].flatten(2) for i in (first, second))
    powers = ((energy(a) + energy(b)) / 2).clamp_min(1e-30)
    change = 2 * (1 - inner(a, b).abs() / powers)
    times = np.array(layout.wanted)
    lags = np.sort(abs(times[:, None] - layout.times))[:, :2].prod(1)
    growth = _on_device((lags / (times[second] - times[first]) ** 2) ** 2 / 2, x)
    return (change.square()[..., None] * growth).clamp_max(1) * (powers / a.shape[2])[..., None]


def _restrained(x: Fit, layout: Layout, first: int, second: int) -> Fit:
    """`x`, no further from its estimate at one wanted time than the change to another implies."""
    a, times = x.channel[:, :, first, None], np.array(layout.wanted)
    error = x.error[:, :, first, None].mean(3)
    change = (_powers(x.channel[:, :, second, None] - a) - error).clamp_min(0)
    spans = _on_device((times - times[first]) / (times[second] - times[first]), x)
    share = (error + 2 * change * spans.square()) / _powers(x.channel - a).clamp_min(1e-30)
    if not (share < 1).any():
        return x
    return replace(x, channel=a + share.clamp_max(1)[..., None, None, None] * (x.channel - a))


def _tested(
    estimate: Estimator, measurement: Measurement, x: Fit, powers: Tensor, held: int, own: int
) -> Fit:
    """`x`, corrected by how the estimate without snapshot `held` fares at that snapshot.

    That is the wanted time `own` of `x`, and the channel has the `powers[B, S]`.
    """
    layout, other = measurement.layout, estimate(measurement.without(held))
    # The estimate with that snapshot stands in for the data, as it has less noise.
    guess, known = other.channel[:, :, 0].flatten(0, 1), x.channel[:, :, own].flatten(0, 1)
    everywhere = torch.ones((), dtype=torch.bool, device=guess.device)
    test = held_out(known, guess, everywhere, powers.new_zeros(len(guess)))
    claimed = (other.error[:, :, 0] + x.error[:, :, own]).mean(2).clamp_min(1e-30)
    factor, confirmed = test.error.view_as(claimed) / claimed, test.confirmed.view_as(claimed)
    failed = (factor > 1) & (other.cause[:, None] == 0)
    reach = _on_device((2 * layout.distances / layout.step).clip(0, 1) ** 2, x) * failed[..., None]
    error = x.error * (1 + (factor[..., None] - 1) * reach)[..., None]
    share = 1 - (1 - confirmed.clamp(0, 1))[..., None] * reach
    return replace(
        x,
        channel=x.channel * share[..., None, None, None],
        error=error.minimum(x.error.maximum(powers[..., None, None])),
    )


def _faded(x: Fit, horizons: NDArray[np.float64], powers: Tensor) -> Fit:
    """`x`, faded out so many `horizons[A]` from the data. The channel has the `powers[B, S]`."""
    kept = _on_device(np.exp(-((horizons - 1).clip(0, 9) ** 2)), x)
    kept = torch.where(x.cause[:, None, None] > 0, 1, kept)[..., None]
    error = torch.lerp(powers[..., None, None].expand_as(x.error), x.error, kept.square())
    return replace(x, channel=x.channel * kept[..., None, None], error=error)


def _has_unseen_times(layout: Layout) -> bool:
    if layout.at is None or len(layout.times) == 1:
        return False
    return bool(layout.distances.max() >= NEAR * layout.step)


def _horizons(layout: Layout) -> NDArray[np.float64]:
    """How many horizons `[A]` each wanted time lies from the data."""
    duration = min(layout.times[-1] - layout.times[0], WINDOW * layout.step)
    return layout.distances / max(_HORIZON * layout.step, 2 * duration)


def _anchors(layout: Layout) -> list[int]:
    """The snapshot to hold out, one beside it, and any that show the channel's power.

    The first is the one nearest to the wanted time that is hardest to reach.
    """
    times, hardest = layout.times, layout.wanted[layout.distances.argmax()]
    held = int(abs(np.subtract(times, hardest)).argmin())
    if times[0] < hardest < times[-1]:
        held = min(max(held, 1), len(times) - 2)
    far = bool(_horizons(layout).max() > 1)
    return [held, held - 1 if held else 1, *[0, len(times) // 2] * far]


def anchored(measurement: Measurement) -> Measurement:
    """The same, with the `_anchors` wanted too, after the other times."""
    layout = measurement.layout
    if not _has_unseen_times(layout):
        return measurement
    needed = dict.fromkeys(layout.times[t] for t in _anchors(layout))
    at = (*layout.wanted, *(t for t in needed if t not in layout.wanted))
    return measurement.changed(layout=replace(layout, at=at))


def with_unseen_times(x: Fit, measurement: Measurement, asked: Layout, estimate: Estimator) -> Fit:
    """The fit `x` of an `anchored` measurement, at the times `asked`, corrected where unseen."""
    if not _has_unseen_times(asked):
        return x
    layout, times, count = measurement.layout, asked.times, len(asked.wanted)
    held, *_ = anchors = _anchors(asked)
    own, beside, *_ = known = [layout.wanted.index(times[t]) for t in anchors]
    horizons = _horizons(layout)
    line = _line_error(x, layout, own, beside) * _on_device(horizons < 2, x)
    claimed = x.error.mean(3)
    if len(times) == 2:
        x = replace(x, error=x.error + (line - claimed).clamp_min(0)[..., None])
        if layout.distances.max() > layout.step:
            x = _restrained(x, layout, own, beside)
    elif not measurement.recipe.fixed:
        (rows,) = marked((line > _WORTH_A_TEST * claimed).flatten(1).any(1) & (x.cause == 0))
        if rows:
            some = rows.take(x)
            powers = _channel_power(some, known)
            x = rows.put(x, _tested(estimate, measurement.select(rows), some, powers, held, own))
    if horizons.max() > 1:
        x = _faded(x, horizons, _channel_power(x, known))
    return replace(x, channel=x.channel[:, :, :count], error=x.error[:, :, :count])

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
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from mtcpd_torch.auto import error
from mtcpd_torch.auto.contender import Estimator
from mtcpd_torch.auto.measurement import Measurement
from mtcpd_torch.auto.model.layout import NEAR, WINDOW, Layout, Times
from mtcpd_torch.auto.rendered import Render, Rendered
from mtcpd_torch.numerics.algebra import energy, inner
from mtcpd_torch.numerics.held_out import held_out
from mtcpd_torch.numerics.rows import marked, send

_HORIZON = 16
"""A prediction fades out from this many steps beyond the data on, or from twice its duration. The
grid of Doppler centres would repeat it after three times as many."""

_WORTH_A_TEST = 2.0
"""An estimate is tested if it claims to beat the straight line by this factor."""


def _powers(channel: Tensor) -> Tensor:
    """The mean power `[B, S, ...]` of `channel[B, S, ..., N, M, K]`."""
    return energy(channel.detach(), 3) / channel.shape[-3:].numel()


def _on_device(values: NDArray[Any], x: Rendered) -> Tensor:
    return send(values, x.error.device).to(x.error)


def _line_error(x: Rendered, layout: Layout, first: int, second: int) -> Tensor:
    """What the line misses `[B, S, A]`, from the estimates at two wanted times."""
    a, b = (x.channel.detach()[:, :, i].flatten(2) for i in (first, second))
    powers = ((energy(a) + energy(b)) / 2).clamp_min(1e-30)
    change = 2 * (1 - inner(a, b).abs() / powers)
    times = np.array(layout.wanted)
    lags = np.sort(abs(times[:, None] - layout.times))[:, :2].prod(1)
    growth = _on_device((lags / (times[second] - times[first]) ** 2) ** 2 / 2, x)
    return (change.square()[..., None] * growth).clamp_max(1) * (powers / a.shape[2])[..., None]


def _restrained(x: Rendered, layout: Layout, first: int, second: int) -> Rendered:
    """`x`, no further from its estimate at one wanted time than the change to another implies."""
    a, times = x.channel[:, :, first, None], np.array(layout.wanted)
    own = x.error[:, :, first, None].mean(3)
    change = (_powers(x.channel[:, :, second, None] - a) - own).clamp_min(0)
    spans = _on_device((times - times[first]) / (times[second] - times[first]), x)
    share = (own + 2 * change * spans.square()) / _powers(x.channel - a).clamp_min(1e-30)
    return replace(x, channel=a + share.clamp_max(1)[..., None, None, None] * (x.channel - a))


def _tested(x: Rendered, other: Rendered, layout: Layout, own: int) -> Rendered:
    """`x`, corrected by how the `other` fit fares at its wanted time `own`, which that lacks."""
    # The estimate with that snapshot stands in for the data, as it has less noise.
    known, claim = x.channel[:, :, own], x.error[:, :, own].mean(2)
    entries = known.shape[2:].numel()
    test = held_out(known.flatten(2), other.channel.flatten(2), entries, 0 * claim)
    factor = test.error / (other.error.mean((2, 3)) + claim).clamp_min(1e-30)
    failed = (factor > 1) & (other.cause[:, None] == 0)
    reach = _on_device((2 * layout.distances / layout.step).clip(0, 1) ** 2, x) * failed[..., None]
    bound = x.error * (1 + (factor[..., None] - 1) * reach)[..., None]
    share = 1 - (1 - test.confirmed.real.clamp(0, 1))[..., None] * reach
    x = replace(x, channel=x.channel * share[..., None, None, None])
    return error.at_least(x, bound.minimum((_powers(known) + claim)[..., None, None]))


def with_held_out_snapshot(
    render: Render, measurement: Measurement, estimate: Estimator, at: Times
) -> Rendered:
    """What `render` gives, corrected at the times with no snapshot. `estimate` makes the test."""
    layout, times = measurement.layout.wanting(at), measurement.layout.times
    if layout.at is None or len(times) == 1 or layout.distances.max() < NEAR * layout.step:
        return render(at)
    # The snapshot that is held out is the nearest to the wanted time that is hardest to reach.
    hardest = int(layout.distances.argmax())
    held = layout.nearest[hardest]
    if times[0] < at[hardest] < times[-1]:
        held = min(max(held, 1), len(times) - 2)
    anchors = (times[held], times[held - 1 if held else 1])
    layout = layout.wanting((*at, *(t for t in anchors if t not in at)))
    x, (own, beside) = render(layout.wanted), map(layout.wanted.index, anchors)

    duration = min(times[-1] - times[0], WINDOW * layout.step)
    horizons = layout.distances / max(_HORIZON * layout.step, 2 * duration)
    line = _line_error(x, layout, own, beside) * _on_device(horizons < 2, x)
    claimed = x.error.mean(3)
    if len(times) == 2:
        x = error.added(x, (line - claimed).clamp_min(0)[..., None])
        x = _restrained(x, layout, own, beside) if layout.distances.max() > layout.step else x
    elif not measurement.recipe.fixed:
        (rows,) = marked((line > _WORTH_A_TEST * claimed).flatten(1).any(1) & (x.cause == 0))
        if rows:
            other = estimate(measurement.select(rows).without(held), anchors[:1])
            x = rows.put(x, _tested(rows.take(x), other, layout, own))
    if horizons.max() > 1:
        kept = _on_device(np.exp(-((horizons - 1).clip(0, 9) ** 2)), x)[:, None]
        shares = normalize(_powers(x.channel[:, :, own]), 1, eps=1e-30)  # of the streams
        lost = (1 - kept.square()) * (shares * x.signal[:, :1] / x.signal[:, 1:])[..., None, None]
        x = error.at_least(replace(x, channel=x.channel * kept[..., None, None]), lost)
    return x.first(len(at))

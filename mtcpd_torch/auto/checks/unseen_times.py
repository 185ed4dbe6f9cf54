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

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from mtcpd_torch.auto import error
from mtcpd_torch.auto.contender import Contender, Estimator, Proposal
from mtcpd_torch.auto.model.layout import NEAR, WINDOW, Layout, Times
from mtcpd_torch.auto.rendered import Rendered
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


def _confirmed(x: Rendered, other: Rendered, layout: Layout, own: int) -> Rendered:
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


def _anchors(layout: Layout) -> Times:
    """The snapshot nearest to the wanted time that is hardest to reach, and one beside it."""
    times = layout.times
    if layout.at is None or len(times) == 1 or layout.distances.max() < NEAR * layout.step:
        return ()
    hardest = int(layout.distances.argmax())
    held = layout.nearest[hardest]
    if times[0] < layout.at[hardest] < times[-1]:
        held = min(max(held, 1), len(times) - 2)
    return times[held], times[held - 1 if held else 1]


def with_anchors(layout: Layout) -> Times:
    """The wanted times, and after them those that the checks below need."""
    return (*layout.wanted, *(t for t in _anchors(layout) if t not in layout.wanted))


def _horizons(layout: Layout) -> NDArray[Any]:
    """How far `[A]` each wanted time lies from the data, in horizons."""
    duration = min(layout.times[-1] - layout.times[0], WINDOW * layout.step)
    return layout.distances / max(_HORIZON * layout.step, 2 * duration)


def tested(estimate: Estimator, contender: Contender) -> Iterator[Proposal]:
    """The first anchor is held out of a second `estimate`, unless there are only two snapshots."""
    if not (anchors := _anchors(layout := contender.layout)):
        return
    x, (own, beside) = contender.rendered, map(layout.wanted.index, anchors)
    line = _line_error(x, layout, own, beside) * _on_device(_horizons(layout) < 2, x)
    claimed = x.error.mean(3)
    if len(layout.times) == 2:
        x = error.added(x, (line - claimed).clamp_min(0)[..., None])
        far = layout.distances.max() > layout.step
        yield contender.corrected(_restrained(x, layout, own, beside) if far else x)
        return
    (rows,) = marked((line > _WORTH_A_TEST * claimed).flatten(1).any(1) & (x.cause == 0))
    if rows and not contender.measurement.recipe.fixed:
        fewer = rows.take(contender.measurement).without(layout.times.index(anchors[0]))
        other = estimate(fewer, anchors[:1])
        yield contender.corrected(_confirmed(rows.take(x), other, layout, own), rows)


def faded(contender: Contender) -> Iterator[Proposal]:
    """Beyond the horizon, the estimate goes to zero, and its error to the channel's power."""
    layout = contender.layout
    if not (anchors := _anchors(layout)) or (beyond := _horizons(layout) - 1).max() <= 0:
        return
    x, own = contender.rendered, layout.wanted.index(anchors[0])
    kept = _on_device(np.exp(-(beyond.clip(0, 9) ** 2)), x)[:, None]
    shares = normalize(_powers(x.channel[:, :, own]), 1, eps=1e-30)  # of the streams
    lost = (1 - kept.square()) * (shares * x.signal[:, :1] / x.signal[:, 1:])[..., None, None]
    x = replace(x, channel=x.channel * kept[..., None, None])
    yield contender.corrected(error.at_least(x, lost))

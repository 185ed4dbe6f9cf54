"""One step of some users: a refit of their known paths, or a search where that is not enough."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.error import implied
from mtcpd_torch.auto.mixing import mixed
from mtcpd_torch.auto.model.layout import WINDOW
from mtcpd_torch.auto.prior import Motion, Prior
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.rows import Rows, in_order, map_tensors, marked
from mtcpd_torch.tracking.refit import spans_band
from mtcpd_torch.tracking.still import Mean, with_mean
from mtcpd_torch.tracking.window import Fitter, Window, has_changed, jump_from

_LONGEST, _RENEWAL = 32, 16
"""The most steps from one search to the next, and from one renewal of the paths to the next.
Searches come sooner while the channel is new."""

_AGREES = 0.4
"""Refits are used if one differs from the search's estimate by under this share of its error."""

_NEAR = 4.0
"""A refit predicts up to so many steps ahead."""

_ON_TIME = 0.05
"""The prediction for one step serves a sounding that is up to so many steps off."""

_STRONG = 100.0
"""A channel with so many noise variances in one sounding cannot go undetected."""


class Model(NamedTuple):
    """What the last search left, and the last refit."""

    prior: Prior  # with a `Motion`, which counts only while there are `steps` left
    noise_var: Tensor  # [B]
    energy: Tensor  # [B]: of the channel in one sounding, in noise variances
    error: Tensor  # [B, K]: at the newest sounding
    ahead: Tensor  # [B, M, N, K]: the channel one step after that, without its jump
    steps: Tensor  # [B]: the refits that may still follow
    age: Tensor  # [B]: the soundings since the channel last changed


class State(NamedTuple):
    window: Window
    model: Model
    mean: Mean


def blank(y: Tensor, antennas: int, coordinates: int, gains: tuple[int, int]) -> State:
    """The state before the first sounding `y[B, :, N, K]`, with a channel on so many `antennas`.

    A path has so many `coordinates`, and `gains` for its atoms and ports.
    """
    count, _, ports, size = y.shape
    zero, nothing = y.real.new_zeros(count), y.real.new_zeros(count, 0)
    wide, number = nothing.double(), zero.long()
    recent = y.new_zeros(count, 0, gains[0], WINDOW, gains[1])
    motion = Motion(wide.new_zeros(count, 0, gains[0]), wide, nothing.long(), recent)
    prior = Prior(wide.new_zeros(count, 0, coordinates), nothing, nothing[..., None], motion)
    jumps, error = y.new_zeros(count, 0, size), zero.new_zeros(count, size)
    channel = y.new_zeros(count, antennas, ports, size)
    window = Window(y.detach()[:, None][:, :0], jumps != 0, jumps)
    model = Model(prior, zero, zero, error, channel, number, number)
    return State(window, model, Mean(torch.zeros_like(y), error.long(), channel, error))


def _refitted(state: State, fitter: Fitter, at: float) -> tuple[Rendered, State]:
    window, model, _ = state
    x, ahead = fitter.refitted(window, at, model.prior, model.noise_var)
    model = model._replace(prior=x.prior, ahead=ahead)
    x = replace(x, error=x.error + model.error[:, None, None], prior=x.prior._replace(motion=None))
    return x, state._replace(model=model)


def _realigned(state: State, fitter: Fitter) -> State:
    """With the jump that turns the prediction into the newest sounding."""
    (window, model, _), (before, now) = state, fitter.times[-2:]
    prediction = model.ahead
    if abs(now - before - 1) > _ON_TIME:
        earlier = replace(fitter, times=fitter.times[:-1])
        past = Window(*(x[:, :-1] for x in window))
        prediction = earlier.refitted(past, now - 1, model.prior, model.noise_var)[1]
    jump = jump_from(prediction, window.y[:, -1], window.masks[:, -1])
    jumps = torch.cat([window.jumps[:, :-1], jump[:, None]], 1)
    return state._replace(window=window._replace(jumps=jumps))


def _followed(state: State, fitter: Fitter) -> tuple[Rendered, State]:
    """The refit. If the newest sounding does not fit, it is tried again without its jump.

    That is not so for a hop, where a jump would also make up for a wrong model.
    """
    now = fitter.times[-1]
    used_to = (state.window.jumps[:, :-1].diff(dim=1) != 0).any(2).sum(1) > 1
    if rows := marked(used_to)[0]:
        state = rows.put(state, _realigned(*rows.take((state, fitter))))
    result = _refitted(state, fitter, now)
    if rows := marked(result[0].suspect & ~used_to & spans_band(state.window.masks))[0]:
        own, some = rows.take((state, fitter))
        result = rows.put(result, _refitted(_realigned(own, some), some, now))
    return result


def _renewed(state: State, fitter: Fitter) -> tuple[Rendered, State]:
    """The refit with the paths' places and motion learnt again, as clusters fade."""
    model = state.model._replace(prior=state.model.prior._replace(motion=None))
    x, state = _refitted(state._replace(model=model), fitter, fitter.times[-1])
    return x, _with_new_mean(state, fitter, start=False)


def _learnt(x: Rendered, state: State, fitter: Fitter) -> State:
    """The state with the model of a search's fit `x`."""
    window, old, mean = state
    count, noise_var = window.masks.any(2).sum(1), x.noise_var
    entries = window.masks[:, -1].sum(1) * window.y.shape[2:4].numel()
    energy = x.signal[:, 0] / x.signal[:, 1] * entries / noise_var.clamp_min(1e-37)
    rank = x.prior.strength.shape[1]
    still = map_tensors(lambda z: z.new_zeros(len(z), rank, *z.shape[2:]), old.prior.motion)
    prior = x.prior._replace(motion=still)
    model = Model(prior, noise_var, energy, x.error[:, 0, 0], old.ahead, 0 * old.steps, old.age)
    (rows,) = marked((count > 1) & (x.rank > 0) & (x.cause == 0) & ("combiner" not in fitter.given))
    if not rows:
        return State(window, model, mean)
    own, some, aligned = rows.take((fitter, x, window))
    if unknown := marked((aligned.jumps == 1).flatten(1).all(1))[0]:
        aligned = unknown.put(aligned, own.with_jumps(unknown.take(aligned)))
    again, ahead = own.refitted(aligned, fitter.times[-1], some.prior, some.noise_var)
    distance = power((again.channel - some.channel).detach()).flatten(1).mean(1)
    agrees = distance < _AGREES * some.error.mean((1, 2, 3))
    # Between hops, the search is no better than the refit, and only the pilots can judge.
    agrees = torch.where(spans_band(aligned.masks), agrees, ~again.suspect)
    steps = rows.take(old.age).clamp_max(_LONGEST) * agrees
    learnt = rows.take(model)._replace(prior=again.prior, ahead=ahead, steps=steps)
    return State(*rows.put((window, model), (aligned, learnt)), mean)


def _searched(state: State, fitter: Fitter, expected: Tensor) -> tuple[Rendered, State]:
    """`auto` on the window. Unless the newest sounding was as `expected[B]`, also on that alone."""
    now = fitter.times[-1]
    usual, odd = marked(expected, ~expected)
    parts: list[tuple[Rows, tuple[Rendered, State]]] = []
    if usual:
        own = usual.take(state)
        x = usual.take(fitter).searched(own.window, now, own.model.prior._replace(motion=None))
        parts.append((usual, (x, _learnt(x, own, usual.take(fitter)))))
    if odd:
        parts.append((odd, _surprised(*odd.take((state, fitter)))))
    return in_order(parts)


def _surprised(state: State, fitter: Fitter) -> tuple[Rendered, State]:
    now, (window, model, mean) = fitter.times[-1], state
    window = window.without_jumps()
    x = fitter.searched(window.last(1), now)
    earlier = window.masks[:, :-1].flatten(1).any(1)
    absent = ~x.detected[:, 0] & earlier & (model.energy > _STRONG)
    fresh = (~earlier | has_changed(window)) & ~absent
    older = torch.arange(len(fitter.times), device=fresh.device) < len(fitter.times) - 1
    dropped = torch.where(older, fresh[:, None], absent[:, None])
    window = window._replace(masks=window.masks & ~dropped[..., None])
    model = model._replace(age=torch.where(fresh, 1, model.age))
    state = State(window, model, mean._replace(counts=mean.counts * ~fresh[:, None]))

    gone, known, present = marked(absent, ~absent & ~fresh, ~absent)
    if known:
        joint = known.take(fitter).searched(known.take(window), now)
        # The newest alone is a check only if it sees all of the band and of the array.
        sees_all = spans_band(known.take(window).masks) & ("combiner" not in fitter.given)
        if wide := marked(sees_all)[0]:
            both, alone = wide.take((joint, known.take(x)))
            joint = wide.put(joint, mixed(implied(both, alone), alone))
        x = known.put(x, joint)
    if present:
        state = present.put(state, _learnt(*present.take((x, state, fitter))))
    if gone:
        x = gone.put(x, _missed(*gone.take((state, fitter))))
    return x, state


def _extrapolated(state: State, fitter: Fitter, at: float) -> Rendered:
    """`auto` on the window as it came. A user with no sounding has its last power as the error."""
    window, model = state.window.without_jumps(), state.model
    unseen = ~window.masks.flatten(1).any(1)[:, None, None]
    y = window.y * ~unseen[..., None, None]
    x = fitter.searched(window._replace(y=y, masks=window.masks | unseen), at)
    power_of = model.energy * model.noise_var / y[0, 0].numel()
    return replace(x, error=x.error + (unseen[:, 0, 0] * power_of).view(-1, 1, 1, 1))


def predicted(state: State, fitter: Fitter, at: float) -> Rendered:
    """The channel at a time from the newest sounding on. It is zero for a user with none."""
    window, model, mean = state
    seen = window.masks.any(2)
    steady = (window.jumps[:, 1:] == window.jumps[:, :-1]).flatten(1).all(1)
    near = seen[:, [t for t, time in enumerate(fitter.times) if at - time <= _NEAR]].any(1)
    quick = (model.steps > 0) & steady & near
    some, others = marked(quick, ~quick)
    parts = [(some, _refitted(*some.take((state, fitter)), at)[0])] if some else []
    if others:
        parts.append((others, _extrapolated(*others.take((state, fitter)), at)))
    x = in_order(parts)
    if rows := marked(mean.counts.any(1) & quick)[0]:
        x = rows.put(x, with_mean(*rows.take((x, mean)), None, rows.take(mean.counts))[0])
    return x


def _missed(state: State, fitter: Fitter) -> Rendered:
    x = predicted(state, fitter, fitter.times[-1])
    return replace(x, detected=torch.zeros_like(x.detected))


def _sounded(state: State, fitter: Fitter) -> tuple[Rendered, State]:
    """A step of users who all have pilots in the newest sounding."""
    model, parts = state.model, []
    state = state._replace(model=model._replace(age=model.age + 1, steps=model.steps - 1))
    expected = torch.zeros_like(model.steps, dtype=torch.bool)
    done = expected
    if rows := marked(model.steps > 0)[0]:
        x, own = _followed(*rows.take((state, fitter)))
        expected = rows.put(expected, ~x.suspect)
        state = rows.put(state, own._replace(model=rows.take(state.model)))
        done = expected & (model.steps > 1)
        if due := marked(rows.take(done) & (own.model.steps % _RENEWAL == 0))[0]:
            x, own = due.put((x, own), _renewed(*due.take((own, rows.take(fitter)))))
        if kept := marked(rows.take(done))[0]:
            parts.append((rows.among(kept), kept.take((x, own))))
    if rows := marked(~done)[0]:
        x, own = _searched(*rows.take((state, fitter, expected)))
        parts.append((rows, (x, _with_new_mean(own, rows.take(fitter), start=True))))
    x, state = in_order(parts)
    window = state.window
    if rows := marked(state.mean.counts.any(1) & window.masks[:, -1].any(1))[0]:
        mean = state.mean
        x, mean = rows.put(
            (x, mean), with_mean(*rows.take((x, mean, window.y[:, -1], window.masks[:, -1])))
        )
        state = state._replace(mean=mean)
    return x, state


def _with_new_mean(state: State, fitter: Fitter, start: bool) -> State:
    """With the mean estimated again. If there is none, a full window may `start` one."""
    window, model, mean = state
    full = (model.age >= WINDOW) & window.masks.flatten(1).any(1) & ("combiner" not in fitter.given)
    due = (model.age % _RENEWAL == 0) | (model.steps > 0)
    (rows,) = marked(full & due & (mean.counts.any(1) | (start & spans_band(window.masks))))
    if not rows:
        return state
    own, (new,) = rows.take(mean), marked(~rows.take(mean.counts).any(1))
    if new:
        own = new.put(own, Mean.of(new.take(rows.take(window))))
    return state._replace(mean=rows.put(mean, own.estimated(rows.take(fitter))))


def updated(state: State, fitter: Fitter) -> tuple[Rendered, State]:
    """The fit at the newest sounding of the window, and the state after it."""
    sounded = state.window.masks[:, -1].any(1)
    some, others = marked(sounded, ~sounded)
    parts = [(some, _sounded(*some.take((state, fitter))))] if some else []
    if others:
        own = others.take(state)
        parts.append((others, (_missed(own, others.take(fitter)), own)))
    return in_order(parts)

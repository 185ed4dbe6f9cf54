"""One step of some users: a refit of their known paths, or a search where that is not enough."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtcpd_torch.auto.fit import Fit
from mtcpd_torch.auto.mixing import mixed
from mtcpd_torch.auto.model.layout import WINDOW
from mtcpd_torch.auto.prior import Motion, Prior
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.rows import Rows, in_order, marked
from mtcpd_torch.tracking.still import Mean, with_mean
from mtcpd_torch.tracking.window import Fitter, Window, has_changed, jump_from

_LONGEST = 16
"""The most steps from one search to the next. They come sooner while the window fills."""

_AGREES = 0.25
"""Refits are used if one differs from the search's estimate by under this share of its error."""

_NEAR = 4.0
"""A refit predicts up to so many steps ahead."""

_STRONG = 100.0
"""A channel with so many noise variances in one sounding cannot go undetected."""


class Model(NamedTuple):
    """What the last search left."""

    prior: Prior  # with a `Motion`, which counts only while there are `steps` left
    noise_var: Tensor  # [B]
    error: Tensor  # [B, K]: at the newest sounding
    energy: Tensor  # [B]: of the channel in one sounding, in noise variances
    steps: Tensor  # [B]: the refits that may still follow
    age: Tensor  # [B]: the soundings since the channel last changed


class State(NamedTuple):
    window: Window
    model: Model
    mean: Mean


def blank(y: Tensor, antennas: int, coordinates: int, kinds: int) -> State:
    """The state before the first sounding `y[B, :, N, K]`, with a channel on so many `antennas`."""
    count, _, ports, size = y.shape
    zero, nothing = y.real.new_zeros(count), y.real.new_zeros(count, 0)
    wide, number = nothing.double(), zero.long()
    motion = Motion(wide.new_zeros(count, 0, kinds), wide, nothing.long())
    prior = Prior(wide.new_zeros(count, 0, coordinates), nothing, nothing[..., None], motion)
    jumps, error = y.new_zeros(count, 0, size), zero.new_zeros(count, size)
    window = Window(y.detach()[:, None][:, :0], jumps != 0, jumps)
    mean = Mean(torch.zeros_like(y), error.long(), y.new_zeros(count, antennas, ports, size), error)
    return State(window, Model(prior, zero, error, zero, number, number), mean)


def _refitted(state: State, fitter: Fitter, at: float) -> Fit:
    window, model, _ = state
    x = fitter.refitted(window, at, model.prior, model.noise_var)
    return replace(
        x, error=x.error + model.error[:, None, None], prior=x.prior._replace(motion=None)
    )


def _without_newest(window: Window) -> Window:
    masks = window.masks.clone()
    masks[:, -1] = False
    return window._replace(masks=masks)


def _realigned(state: State, fitter: Fitter) -> State:
    """With the jump that turns the prediction into the newest sounding."""
    window = state.window
    earlier = _without_newest(window)._replace(
        y=window.aligned(), jumps=torch.ones_like(window.jumps)
    )
    prediction = _refitted(state._replace(window=earlier), fitter, fitter.times[-1])
    jump = jump_from(prediction.channel[:, 0, 0], window.y[:, -1], window.masks[:, -1])
    return state._replace(
        window=window._replace(jumps=torch.cat([window.jumps[:, :-1], jump[:, None]], 1))
    )


def _followed(state: State, fitter: Fitter) -> tuple[Fit, State]:
    """The refit. If the newest sounding does not fit, it is tried again without its jump."""
    now = fitter.times[-1]
    if jumping := marked((state.window.jumps[:, :-1].diff(dim=1) != 0).any(2).sum(1) > 1)[0]:
        state = jumping.put(state, _realigned(*jumping.take((state, fitter))))
    x = _refitted(state, fitter, now)
    if rows := marked(jumping.put(x.suspect, jumping.take(x.suspect) & False))[0]:
        own = _realigned(*rows.take((state, fitter)))
        x, state = rows.put((x, state), (_refitted(own, rows.take(fitter), now), own))
    return x, state


def _learnt(x: Fit, state: State, fitter: Fitter) -> State:
    """The state with the model of a search's fit `x`."""
    window, old, mean = state
    count, noise_var = window.masks.any(2).sum(1), x.noise_var
    entries = window.masks[:, -1].sum(1) * window.y.shape[2:4].numel()
    energy = x.signal[:, 0] / x.signal[:, 1] * entries / noise_var.clamp_min(1e-37)
    places, strength = x.prior.places, x.prior.strength
    assert old.prior.motion is not None
    variance = old.prior.motion.variance.new_zeros(
        *strength.shape, old.prior.motion.variance.shape[2]
    )
    prior = x.prior._replace(motion=Motion(variance, places[..., 0] * 0, strength.long() * 0))
    model = Model(prior, noise_var, x.error[:, 0, 0], energy, 0 * old.steps, old.age)
    (rows,) = marked((count > 1) & (x.rank > 0) & (x.cause == 0) & ("combiner" not in fitter.given))
    if not rows:
        return State(window, model, mean)
    own, some = rows.take((fitter, x))
    aligned = own.with_jumps(rows.take(window))
    again = own.refitted(aligned, fitter.times[-1], some.prior, some.noise_var)
    distance = power((again.channel - some.channel).detach()).flatten(1).mean(1)
    agrees = distance < _AGREES * some.error.mean((1, 2, 3))
    steps = (rows.take(old.age) // 2).clamp_max(_LONGEST - 1) * agrees
    learnt = rows.take(model)._replace(prior=again.prior, steps=steps)
    return State(*rows.put((window, model), (aligned, learnt)), mean)


def _searched(state: State, fitter: Fitter, expected: Tensor) -> tuple[Fit, State]:
    """`auto` on the window. Unless the newest sounding was as `expected[B]`, also on that alone."""
    now = fitter.times[-1]
    usual, odd = marked(expected, ~expected)
    parts: list[tuple[Rows, tuple[Fit, State]]] = []
    if usual:
        own = usual.take(state)
        x = usual.take(fitter).searched(own.window, now, own.model.prior._replace(motion=None))
        parts.append((usual, (x, _learnt(x, own, usual.take(fitter)))))
    if odd:
        parts.append((odd, _surprised(*odd.take((state, fitter)))))
    return in_order(parts)


def _surprised(state: State, fitter: Fitter) -> tuple[Fit, State]:
    now, (window, model, mean) = fitter.times[-1], state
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
        x = known.put(x, mixed(joint, known.take(x), trusted=True))
    if present:
        state = present.put(state, _learnt(*present.take((x, state, fitter))))
    if gone:
        x = gone.put(x, _missed(*gone.take((state, fitter))))
    return x, state


def predicted(state: State, fitter: Fitter, at: float) -> Fit:
    """The channel at a time from the newest sounding on. It is zero for a user with none."""
    window, model, mean = state
    seen = window.masks.any(2)
    steady = (window.jumps[:, 1:] == window.jumps[:, :-1]).flatten(1).all(1)
    near = seen[:, [t for t, time in enumerate(fitter.times) if at - time <= _NEAR]].any(1)
    quick = (model.steps > 0) & steady & near
    parts = []
    for rows, refits in zip(marked(quick, ~quick), (True, False), strict=True):
        own, some = rows.take((state, fitter))
        if rows and refits:
            parts.append((rows, _refitted(own, some, at)))
        elif rows:
            unseen = ~own.window.masks.flatten(1).any(1)[:, None, None]
            y = own.window.y * ~unseen[..., None, None]
            x = some.searched(own.window._replace(y=y, masks=own.window.masks | unseen), at)
            power_of = own.model.energy * own.model.noise_var / y[0, 0].numel()
            parts.append(
                (rows, replace(x, error=x.error + (unseen[:, 0, 0] * power_of).view(-1, 1, 1, 1)))
            )
    x = in_order(parts)
    if rows := marked(mean.counts.any(1) & quick)[0]:
        x = rows.put(x, with_mean(*rows.take((x, mean)), None, rows.take(mean.counts))[0])
    return x


def _missed(state: State, fitter: Fitter) -> Fit:
    x = predicted(state, fitter, fitter.times[-1])
    return replace(x, detected=torch.zeros_like(x.detected))


def _sounded(state: State, fitter: Fitter) -> tuple[Fit, State]:
    """A step of users who all have pilots in the newest sounding."""
    model, parts = state.model, []
    state = state._replace(model=model._replace(age=model.age + 1, steps=model.steps - 1))
    expected = torch.zeros_like(model.steps, dtype=torch.bool)
    done = expected
    if rows := marked(model.steps > 0)[0]:
        x, own = _followed(*rows.take((state, fitter)))
        expected = rows.put(expected, ~x.suspect)
        done = expected & (model.steps > 1)
        if kept := marked(rows.take(done))[0]:
            parts.append((rows.among(kept), kept.take((x, own))))
    if rows := marked(~done)[0]:
        x, own = _searched(*rows.take((state, fitter, expected)))
        parts.append((rows, (x, _with_new_mean(own, rows.take(fitter)))))
    x, state = in_order(parts)
    window = state.window
    if rows := marked(state.mean.counts.any(1) & window.masks[:, -1].any(1))[0]:
        mean = state.mean
        x, mean = rows.put(
            (x, mean), with_mean(*rows.take((x, mean, window.y[:, -1], window.masks[:, -1])))
        )
        state = state._replace(mean=mean)
    return x, state


def _with_new_mean(state: State, fitter: Fitter) -> State:
    """After a search, the mean is estimated again. A full window starts one if there is none."""
    window, model, mean = state
    full = (model.age >= WINDOW) & window.masks.flatten(1).any(1) & ("combiner" not in fitter.given)
    (rows,) = marked(full & ((model.age % _LONGEST == 0) | (model.steps > 0)))
    if not rows:
        return state
    own, (new,) = rows.take(mean), marked(~rows.take(mean.counts).any(1))
    if new:
        own = new.put(own, Mean.of(new.take(rows.take(window))))
    return state._replace(mean=rows.put(mean, own.estimated(rows.take(fitter))))


def updated(state: State, fitter: Fitter) -> tuple[Fit, State]:
    """The fit at the newest sounding of the window, and the state after it."""
    sounded = state.window.masks[:, -1].any(1)
    some, others = marked(sounded, ~sounded)
    parts = [(some, _sounded(*some.take((state, fitter))))] if some else []
    if others:
        own = others.take(state)
        parts.append((others, (_missed(own, others.take(fitter)), own)))
    return in_order(parts)

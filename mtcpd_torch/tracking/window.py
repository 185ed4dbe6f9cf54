"""The last soundings of some users, and the fits that can be made of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtcpd_torch.auto.estimate import estimate
from mtcpd_torch.auto.measurement import preview_of
from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.model.pattern import pattern_of
from mtcpd_torch.auto.nuisance.alignment import snapshot_offsets
from mtcpd_torch.auto.prior import Prior
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.calling.batch import Batch, fit_batch
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.delays import best_delay, ramps
from mtcpd_torch.numerics.rows import Rows, send
from mtcpd_torch.options import Options
from mtcpd_torch.tracking.refit import refit

_NEW = 0.1
"""A sounding is of another channel if this share of its energy is where the earlier had none."""

_FADING = 9.0
"""A bin of the spectrum is taken to rise to at most this multiple of its mean."""


class Window(NamedTuple):
    """A user that missed a sounding, or has forgotten it, has no pilots there."""

    y: Tensor  # [B, T, M, N, K]
    masks: Tensor  # [B, T, K], bool
    jumps: Tensor  # [B, T, K]: the phase and timing of each sounding, as factors of modulus 1

    def last(self, count: int) -> Window:
        return Window(*(x[:, x.shape[1] - count :] for x in self))

    def has_jumps(self) -> bool:
        return bool((self.jumps != 1).any())

    def without_jumps(self) -> Window:
        """The same soundings, of which nothing is taken for a jump."""
        return self._replace(jumps=torch.ones_like(self.jumps))

    def aligned(self) -> Tensor:
        return self.y * self.jumps.conj()[:, :, None, None] if self.has_jumps() else self.y

    def unaligned(self, x: Rendered) -> Rendered:
        """A fit of the `aligned` soundings, with the phase and timing of the newest."""
        if not self.has_jumps():
            return x
        jump = self.jumps[:, -1]
        late = (jump[:, :-1] * jump[:, 1:].conj()).sum(1, keepdim=True).angle() / (2 * math.pi)
        delay, gains = x.paths.delay + late * x.paths.valid, x.paths.gains * jump[:, :1, None]
        channel = x.channel * jump[:, None, None, None, None]
        paths = replace(x.paths, delay=delay, gains=gains)
        return replace(x, channel=channel, paths=paths, timing=x.timing + late)


@dataclass(frozen=True, eq=False)
class Fitter:
    """The fits of windows at the `times`, which count in steps. They are in the caller's layout."""

    options: Options
    times: tuple[float, ...]
    given: dict[str, Any]  # further arguments of `estimate`; tensors have one batch axis

    def select(self, rows: Rows) -> Fitter:
        return replace(self, given=rows.take(self.given))

    def _batch(self, y: Tensor, masks: Tensor, at: Sequence[float], **given: Any) -> Batch:
        times = self.times[len(self.times) - y.shape[1] :]
        return Batch.of(y, self.options, pilots=masks, times=times, at=at, **self.given | given)

    def searched(self, window: Window, at: float, prior: Prior | None = None) -> Rendered:
        """`auto` on the window without its jumps. The result has that of the newest sounding."""
        batch = self._batch(window.aligned(), window.masks, [at])
        return window.unaligned(fit_batch(batch, self.options, estimate, prior))

    def refitted(
        self, window: Window, at: float, prior: Prior, noise_var: Tensor
    ) -> tuple[Rendered, Tensor]:
        """The same with `refit`, and the channel `[B, M, N, K]` one step later, with no jump."""
        batch = self._batch(window.aligned(), window.masks, [at, at + 1], noise_var=noise_var)
        x = fit_batch(batch, self.options, refit, prior)
        now = replace(x, channel=x.channel[:, :, :1], error=x.error[:, :, :1])
        return window.unaligned(now), x.channel[:, 0, 1]

    def with_jumps(self, window: Window) -> Window:
        """The window with the jumps that `auto` finds in it."""
        preview, masks = preview_of(window.y.transpose(2, 3)), window.masks.cpu().numpy()
        jumps = np.ones(masks.shape, complex)
        for b, mask in enumerate(masks):
            seen = np.flatnonzero(mask.any(1))
            layout = Layout((1, 1), tuple(self.times[t] for t in seen))
            delays, phasors, _ = snapshot_offsets(
                preview[None, b, seen], pattern_of(mask[seen]), layout
            )
            jumps[b, seen] = phasors[0, :, None] * ramps(delays[0], mask.shape[1])
        return window._replace(jumps=send(jumps, window.y.device).to(window.y.dtype))


def jump_from(reference: Tensor, y: Tensor, masks: Tensor) -> Tensor:
    """The phase and timing `[B, K]` that turn `reference[B, M, N, K]` into `y` on its `masks`."""
    cross = (y.detach() * reference.detach().conj()).sum((1, 2)).cpu().numpy()
    period = max(pattern_of(mask[None]).kind.period for mask in masks.cpu().numpy())
    delays, peaks = best_delay(cross, period)
    jumps = np.exp(1j * np.angle(peaks))[:, None] * ramps(delays, cross.shape[1])
    return send(jumps, y.device).to(y.dtype)


def has_changed(window: Window) -> Tensor:
    """Whether `[B]` the newest sounding has paths where those before it had none, at any timing.

    It is compared with the soundings that had at least its pilots.
    """
    y, masks = window.y.detach(), window.masks
    alike = (masks[:, :-1] >= masks[:, -1:]).all(2)
    y = y * (masks[:, -1, None, None, None] / y.abs().amax((1, 2, 3, 4), True).clamp_min(1e-37))
    spectra = power(torch.fft.fft2(y, dim=(2, 4))).mean(3)
    new = spectra[:, -1]
    old = (spectra[:, :-1] * alike[..., None, None]).sum(1) / alike.sum(1).clamp_min(1)[
        :, None, None
    ]
    floor = new.flatten(1).sort(1).values[:, new[0].numel() // 2, None, None] / math.log(2)
    first, second = (torch.fft.rfft((x - floor).clamp_min(0).sqrt()) for x in (new, old))
    late = torch.fft.irfft((first * second.conj()).sum(1), new.shape[2]).argmax(1)
    index = (torch.arange(new.shape[2], device=y.device) - late[:, None]) % new.shape[2]
    old = old.gather(2, index[:, None].expand_as(old)).maximum(floor)
    unknown = (new - _FADING * old).clamp_min(0).sum((1, 2))
    signal = ((new - floor) * (new > _FADING * floor)).sum((1, 2))
    return alike.any(1) & (unknown > _NEW * signal + _FADING * floor[:, 0, 0])

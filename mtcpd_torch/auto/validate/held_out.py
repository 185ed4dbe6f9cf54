"""The test of a fit on data that it has not seen, whether that is pilots, a snapshot or chains."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from mtcpd_torch.numerics.algebra import energy

_SURE = 3.0
"""The standard errors by which noise may have changed a measured figure."""


class HeldOut(NamedTuple):
    """All are `[B]`. Powers are per entry, and beyond the noise."""

    signal: Tensor  # the power of the data
    error: Tensor  # that of what the guess misses
    doubt: Tensor  # how far noise may have moved both
    confirmed: Tensor  # the share of the guess that the data confirms
    most_confirmed: Tensor  # as far as noise allows


def held_out(
    y: Tensor, guess: Tensor, pilots: Tensor, noise_var: Tensor, part: Tensor | None = None
) -> HeldOut:
    """Compare `y[B, ...]` with a `guess` on the `pilots`, in noise of `noise_var[B]`.

    If only a `part` of the guess is in question, the shares are of that part.
    """
    entries = pilots.expand_as(y).flatten(1).sum(1)
    y, guess, part = (
        (x.detach() * pilots).flatten(1) for x in (y, guess, guess if part is None else part)
    )
    signal, error = (energy(x) / entries - noise_var for x in (y, y - guess))
    size = energy(part).clamp_min(1e-30)
    confirmed = 1 + (part.conj() * (y - guess)).real.sum(1) / size
    most = confirmed + _SURE * (noise_var / (2 * size)).sqrt()
    return HeldOut(signal, error, _SURE * noise_var / entries.sqrt(), confirmed, most)

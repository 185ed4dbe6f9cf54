"""The test of a guess on data that it has not seen: pilots, a snapshot or chains."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from mtcpd_torch.numerics.algebra import energy

_SURE = 3.0
"""The standard errors by which noise may have changed a measured figure."""


class HeldOut(NamedTuple):
    """Powers are per entry, and beyond the noise."""

    error: Tensor  # the power of what the guess misses
    doubt: Tensor  # how far noise may have moved that
    size: Tensor  # the energy of the guess
    confirmed: Tensor  # the complex factor on it that fits the data best
    most_confirmed: Tensor  # the real part of that, as far as noise allows


def held_out(
    y: Tensor, guess: Tensor, entries: Tensor | int, noise_var: Tensor, part: Tensor | None = None
) -> HeldOut:
    """Compare `y[..., n]` with a `guess`. Both are zero but for so many `entries[...]`.

    If only a `part` of the guess is in question, the size and the factor are those of that part.
    """
    missed, part = (y - guess).detach(), (guess if part is None else part).detach()
    size = energy(part).clamp_min(1e-30)
    confirmed = 1 + (part.conj() * missed).sum(-1) / size
    most = confirmed.real + _SURE * (noise_var / (2 * size)).sqrt()
    doubt = _SURE * noise_var / entries**0.5
    return HeldOut(energy(missed) / entries - noise_var, doubt, size, confirmed, most)

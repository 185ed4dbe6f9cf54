"""The delay of each port, and the delay and phase of each snapshot, found by correlation.

All of it works on the preview `x[B, T, N, m, K]` of samples with one pattern, on the host.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy import fft

from mtcpd_torch.auto.model.layout import Layout
from mtcpd_torch.auto.model.pattern import Pattern
from mtcpd_torch.auto.nuisance.borders import FEWEST_WITH_GAPS
from mtcpd_torch.numerics.algebra import fast_length, summed_power
from mtcpd_torch.numerics.chance import noise_quantile
from mtcpd_torch.numerics.delays import Array, best_delay, ramps
from mtcpd_torch.numerics.small import host_matmul

_ROUNDS = 3

_PLAIN = 12.0
"""A correlation counts if its square is this many times that of unrelated data."""

_JITTER = 0.25
"""Snapshots may jitter if aligning them takes this share off their differences."""

_CERTAIN = 4.0
"""They certainly jitter if aligning them divides their differences by this."""

_OVERLAP = 0.3
"""Ports are delayed if their delay profiles overlap by under this share of what a shift reaches."""

_CLEAR = 2.0
"""Each port must have an arrival of this many times the highest noise."""

CONFIRMED = 0.8
"""The same share for a suspicion that is tested on all antennas, which show more weak arrivals."""


def port_delays(x: Array, pattern: Pattern, overlap: float = _OVERLAP) -> Array:
    """How much later `[B, N]` each port arrives than the first. It is zero unless that is plain.

    Ports fade independently, so their power delay profiles are correlated, not their data.
    """
    (batch, snapshots, ports, antennas, _), kind = x.shape, pattern.kind
    delays = np.zeros((batch, ports))
    if ports == 1 or pattern.count < FEWEST_WITH_GAPS:
        return delays
    x = x[..., pattern.slots]
    size, rows = fast_length(x.shape[-1]), snapshots * antennas
    spectra = torch.fft.ifft(torch.from_numpy(x.swapaxes(1, 2)), size, norm="forward")
    profiles = summed_power(spectra, 2, 3).numpy()
    floor = np.sort(profiles)[..., size // 2, None] / noise_quantile(rows, 0.5)
    limit = floor * noise_quantile(antennas, 1 - 0.01 / size)
    clear = (profiles > _CLEAR * limit).any(2).all(1)
    if not clear.any():
        return delays
    # The fourth root makes weak arrivals count too, as the strongest one differs by port.
    sizes = np.sqrt(np.sqrt(np.maximum(profiles - limit, 0)))
    own = np.sqrt((sizes**2).sum(2))
    overlaps = (sizes[:, 1:] * sizes[:, :1]).sum(2)
    suspect = clear & (overlaps < overlap * own[:, 1:] * own[:, :1]).any(1)
    if not (rows_left := np.flatnonzero(suspect)).size:
        return delays
    spectra = fft.rfft(sizes[rows_left])
    shifted = fft.irfft(spectra[:, 1:] * spectra[:, :1].conj(), size).max(2)
    most = (own[:, 1:] * own[:, :1])[rows_left]
    plain = (overlaps[rows_left] < overlap * shifted) & (shifted > most / 2)
    if (found := rows_left[plain.any(1)]).size:
        powers = (abs(fft.ifft(x[found], 2 * size)) ** 2).sum((1, 3))
        lags = fft.fftshift(fft.fft(np.sqrt(powers)), -1)
        lags[..., size] = 0  # the noise floor
        delay, _ = best_delay(lags[:, 1:] * lags[:, :1].conj(), kind.aliases)
        delays[found, 1:] = delay / kind.stride
    return delays


def snapshot_offsets(x: Array, pattern: Pattern, layout: Layout) -> tuple[Array, Array, Array]:
    """The delay and the unit phasor `[B, T]` of each snapshot, and whether `[B]` they are certain.

    They are 0 and 1 without jitter, which two snapshots cannot tell from a frequency offset.
    """
    (batch, snapshots, *_, size), period = x.shape, pattern.kind.period
    delays = np.zeros((batch, snapshots))
    phasors = np.ones((batch, snapshots), complex)
    common = pattern.mask.all(0)
    if snapshots < 3 or common.sum() < FEWEST_WITH_GAPS:
        return delays, phasors, np.zeros(batch, bool)
    x = (x * common).reshape(batch, snapshots, -1, size)
    # A jammed part of the band must not outvote the rest.
    powers = (abs(x) ** 2).sum((1, 2), keepdims=True).clip(1e-30)
    x = x * (2 * np.median(powers[..., common], 3, keepdims=True) / powers).clip(None, 1)
    cross = (x[:, 1:] * x[:, :-1].conj()).sum(2)
    energies = (abs(x) ** 2).sum((2, 3))
    steps, peaks = best_delay(cross, period)
    # The energy of the differences of successive snapshots, under one CFO and after alignment.
    total = (energies[:, 1:] + energies[:, :-1]).sum(1) / 2
    sums, lags = cross.sum(2), np.diff(layout.in_steps().times)
    rate = np.angle(sums @ (abs(lags - 1) < 0.5))[:, None]
    steady = total - (sums * np.exp(-1j * rate * lags)).real.sum(1)
    aligned = total - abs(peaks).sum(1)
    entries = x.shape[2] * common.sum()
    plain = abs(peaks) ** 2 * entries > _PLAIN * energies[:, 1:] * energies[:, :-1]
    gained = (steady - aligned) * total > _JITTER * aligned * (total - aligned) + 1e-5 * total**2
    found = gained & (plain.mean(1) > 0.5)
    certain = found & (steady > _CERTAIN * aligned)
    if not (rows := np.flatnonzero(found)).size:
        return delays, phasors, certain

    x, delay, phasor = x[rows], delays[rows], phasors[rows]
    delay[:, 1:] = steps[rows].cumsum(1)
    phasor[:, 1:] = np.exp(1j * np.angle(peaks[rows]).cumsum(1))
    for _ in range(_ROUNDS):  # against the other snapshots, weighted by their likeness
        undo = (phasor[..., None] * ramps(delay, size)).conj()
        flat = (x * undo[:, :, None]).reshape(len(x), snapshots, -1)
        likeness = abs(host_matmul(flat, flat.conj().swapaxes(1, 2))) ** 2 * (1 - np.eye(snapshots))
        weights = likeness / likeness.sum(2, keepdims=True).clip(1e-300)
        others = host_matmul(weights, flat).reshape(x.shape)
        delay, peaks = best_delay((x * others.conj()).sum(2), period)
        phasor = np.exp(1j * np.angle(peaks))
    delays[rows], phasors[rows] = delay - np.median(delay, 1, keepdims=True), phasor
    return delays, phasors, certain

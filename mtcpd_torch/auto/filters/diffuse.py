"""A Wiener filter in angle and delay, for what the terms leave of a rich or a strong channel.

With F the unitary DFT over beams and delays, W the inverse covariance of the noise and S the power
of each bin, the estimate is `F S^1/2 u`, where `(I + S^1/2 F^H W F S^1/2) u = S^1/2 F^H W rest`.
On all subcarriers and in white noise that system is diagonal.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mtcpd_torch.auto.filters import doppler
from mtcpd_torch.auto.filters.filtered import STRUCTURES, Filtered
from mtcpd_torch.auto.model.grid import Grid
from mtcpd_torch.auto.model.observation import Observation
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.chance import Count, noise_quantile, quiet_level
from mtcpd_torch.numerics.linear import conjugate_gradients
from mtcpd_torch.numerics.precision import matmul

_MOST_STEPS = 24

_CONFIDENCE = 0.9995
"""How sure the filter must be that a power differs from that of its neighbourhood."""


def _refine(coarse: Tensor, fine: Tensor, terms: Count) -> Tensor:
    """Take the finer estimate, a mean power of `terms` entries, where it clearly differs."""
    low, high = (noise_quantile(terms, p) for p in (1 - _CONFIDENCE, _CONFIDENCE))
    return torch.where((fine < low * coarse) | (fine > high * coarse), fine, coarse)


def _snr(rest: Tensor, observation: Observation, noise_var: Tensor) -> Tensor:
    """The power `[B, X * Y, D]` of each bin over that of its noise.

    It is taken from the widest neighbourhood that the data does not contradict: the noise alone,
    the whole sample, the bin's delay, or the adjacent bins.
    """
    grid, ports = observation.grid, observation.ports
    bins = observation.spectrum(observation.weigh(rest)) / (ports * noise_var[:, None, None])
    bins = bins.unflatten(1, grid.layout.panel)
    taps = bins.mean((1, 2), keepdim=True)
    white = quiet_level(taps.flatten(1), observation.rows)[0][:, None, None, None]
    level = _refine(torch.ones_like(white), white, observation.entries.view(-1, 1, 1, 1) / 2)
    level = _refine(level, taps, observation.rows)
    wide = [axis for axis in (1, 2, 3) if bins.shape[axis] >= 3]
    for axis in wide:
        bins = (bins + bins.roll(1, axis) + bins.roll(-1, axis)) / 3
    level = _refine(level, bins, ports * math.pow(3, len(wide))).flatten(1, 2)
    inside = grid.inside(grid.delays(grid.bins), observation.start)
    return (level - 1).clamp_min(0) * inside[:, None]


def _motion(bins: Tensor, snr: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The modes `[B, T + A, T]` of the gains over time, and their powers `[B, T]`.

    `bins[B, T, N, X * Y, D]` is the rest in unit noise.
    """
    if grid.snapshots == 1:
        return bins.new_ones(len(bins), 1 + len(grid.layout.wanted), 1), snr.new_ones(len(bins), 1)
    weights = (snr / (1 + snr)).double()
    series = (bins * weights.sqrt()[:, None, None]).flatten(2)
    count = weights.sum((1, 2), keepdim=True).clamp_min(1e-9)
    mean = (weights * snr).sum((1, 2), keepdim=True) / count
    spectra = doppler.learn((series @ series.mH)[:, None, None], mean, count * bins.shape[2], grid)
    roots, powers = doppler.modes(spectra.correlation[:, 0])
    return roots.to(bins.dtype), powers.to(snr)


def _coverage(variance: Tensor, grid: Grid) -> Tensor:
    """The share `[B, K]` of the usual pilots that a subcarrier has within its coherence."""
    reach = power(torch.fft.fft(variance.sum(1)))
    pilots = torch.fft.fft(grid.mask.to(reach).mean(1), grid.bins)
    density = torch.fft.ifft(torch.fft.fft(reach) * pilots).real[:, : grid.subcarriers]
    usual = (density * grid.pilot_shares).sum(1, keepdim=True).clamp_min(1e-30)
    return (density / usual * 1.5).clamp(0, 1) if not grid.complete else torch.ones_like(density)


def add_diffuse(x: Filtered, observation: Observation, noise_var: Tensor) -> Filtered:
    """`x` plus the filtered rest of the data, in noise of `noise_var[B]`."""
    grid = observation.grid
    rest = observation.y - x.fitted
    snapshots = observation.grid.snapshots
    beams = grid.panel.beams()
    snr = _snr(rest.detach(), observation, noise_var)
    norms = observation.norms(beams).mean(1)[..., None]
    precision = norms * grid.count[:, None, None] / grid.bins
    variance = snr / precision
    root = variance.sqrt()[:, None, None]

    def analyse(data: Tensor) -> Tensor:
        weighed = grid.spread_out(beams.form(observation.weigh(data)))
        return torch.fft.ifft(weighed, grid.bins, norm="ortho")

    def synthesise(u: Tensor, modes: Tensor) -> Tensor:
        bins = matmul(modes, (u * root).flatten(2)).unflatten(2, u.shape[2:])
        tones = torch.fft.fft(bins, norm="ortho")[..., : grid.subcarriers]
        return beams.form(tones.conj_physical()).conj_physical()  # the DFT matrix is symmetric

    bins = analyse(rest)
    unit = (precision * noise_var[:, None, None]).rsqrt()[:, None, None]
    modes, powers = _motion(bins.detach() * unit, snr, grid)
    observed, wanted = modes[:, :snapshots], modes[:, snapshots:]
    signal = powers[:, :, None, None] * snr[:, None]

    def project(bins: Tensor) -> Tensor:
        return matmul(observed.mH, bins.flatten(2)).view_as(bins) * root

    solution = conjugate_gradients(
        lambda u: u + project(analyse(grid.pick(synthesise(u, observed)))),
        lambda u: u / (1 + signal[:, :, None]),
        project(bins),
        noise_var * (1 + 0.005 * x.freedom),
        _MOST_STEPS,
    )
    fitted = grid.pick(synthesise(solution, observed))

    # A mode of power m in a bin of SNR s is known to the share s m / (1 + s m).
    shares = signal / (1 + signal)
    owner = grid.stream_of(grid.delays(grid.bins), observation.start)
    channels, errors = [], []
    for stream, code in enumerate(grid.codes):
        own = variance * (owner == stream)[:, None]
        part = solution * (owner == stream)[:, None, None, None]
        channels.append(synthesise(part, wanted) * code.conj())
        explained = matmul(power(wanted), (own[:, None] * shares).mean((2, 3))[..., None])
        errors.append(own.mean((1, 2))[:, None, None] - explained * _coverage(own, grid)[:, None])
    freedom = shares.sum((1, 2, 3)) * rest.shape[2]
    untaken = (1 - x.freedom / observation.entries).clamp_min(0)
    error = torch.stack(errors, 1).clamp_min(0) * (noise_var * untaken).view(-1, 1, 1, 1)
    energies = x.shares.clone()
    energies[:, STRUCTURES.index("diffuse")] += observation.kept(fitted)
    return x._replace(
        channel=x.channel + torch.stack(channels, 1),
        fitted=x.fitted + fitted,
        error=x.error + error,
        freedom=x.freedom + freedom * untaken,
        shares=energies,
    ).against(observation)

"""One chunk through the paper's estimators, `mtcpd` and `cpd`, which treat each slice alone."""

from __future__ import annotations

import math

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch import kernels
from mtcpd_torch.auto.prior import FIRST
from mtcpd_torch.calling.names import PCM_THRESHOLD
from mtcpd_torch.decomposition import Decomposition, greedy
from mtcpd_torch.numerics.algebra import circular_maximum, energy, kron, summed_power
from mtcpd_torch.numerics.chance import FALSE_ALARMS, noise_quantile
from mtcpd_torch.numerics.noise_floor import blind_noise
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.options import Options
from mtcpd_torch.paper import rank
from mtcpd_torch.paper.tensorization import Modes
from mtcpd_torch.result import Estimate

MAX_RANK = 40


def _linear_weights(slices: Tensor, array: Tensor, frequency: Tensor) -> Tensor:
    """The weights `[S, R]` as a linear function of `slices[S, X * Y, K]`.

    Each is the inner product of its term with what the earlier terms left.
    """
    gram = matmul(array.conj(), array.mT) * matmul(frequency.conj(), frequency.mT)
    products = (matmul(frequency.conj(), slices.mT) * array.conj()).sum(-1, keepdim=True)
    weights: Tensor = torch.linalg.solve_triangular(gram, products, upper=False, unitriangular=True)
    return weights[..., 0]


def apply_rule(
    y: Tensor,
    terms: Decomposition,
    rule: int | str,
    noise_var: Tensor | None = None,
    threshold: float = PCM_THRESHOLD,
) -> tuple[Tensor, Tensor]:
    """The estimate of `y[B, N * X * Y, K]` from the terms `[B * N, R]` of its slices.

    Also returns the mask `[B * N, R]` of the terms that the rule keeps.
    """
    along_x, along_y, frequency = terms.factors
    panel = along_x.shape[-1], along_y.shape[-1]
    if noise_var is None:
        noise_var = blind_noise(y.detach(), panel) if rule == "noise" else y.real.new_zeros(len(y))
    keep = rank.select(
        terms, rule, noise_var.repeat_interleave(len(frequency) // len(y)), threshold
    )
    weights, array = terms.weights, kron(along_x, along_y)
    if y.requires_grad:
        slices = y.view(len(array), array.shape[-1], -1)
        weights = _linear_weights(slices, array * (weights > 0)[..., None], frequency)
    return matmul(((weights * keep)[..., None] * array).mT, frequency).view(y.shape), keep


def _error(kept: Tensor, left: Tensor, noise_var: Tensor, modes: Modes) -> Tensor:
    """Each slice's squared error `[B]`, from the energies `kept[B, R]` and `left[B]`.

    A strong term takes in one noise variance per parameter. One near the level that pure noise
    reaches is mostly noise, and stands for about as much signal missed.
    """
    entries = math.prod(map(math.prod, modes))
    parameters = 1 + sum(size - 1 for sizes in modes for size in sizes)
    reach = (parameters + 2 * math.sqrt(parameters * math.log(entries))) * noise_var[:, None]
    fitted = parameters * noise_var[:, None] + reach * (reach / kept).clamp_max(1)
    missed = left - noise_var * (entries + 2 * math.sqrt(entries))
    return torch.where(kept > 0, fitted, 0).sum(1) + missed.clamp_min(0)


def _arrivals(y: Tensor, noise_var: Tensor, panel: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """`Estimate.detected` and `timing_offset`, from the DFT of `y[B, N * X * Y, K]`, to one bin."""
    cubes = torch.fft.fftn(y.unflatten(1, (-1, *panel)), dim=(2, 3, 4), norm="ortho")
    ports, size = cubes.shape[1], y.shape[2]
    peaks = summed_power(cubes).amax((1, 2)).flip(1).roll(1, 1)
    limit = (
        ports * noise_var[:, None] * noise_quantile(ports, 1 - FALSE_ALARMS / cubes[0, 0].numel())
    )
    top, strongest = peaks.max(1, keepdim=True)
    plain = (peaks > limit.maximum(FIRST * top)) & (peaks >= circular_maximum(peaks, 1))
    lags = (torch.arange(size, device=y.device) - strongest + size // 4) % size - size // 4
    first = (strongest[:, 0] + size // 2) % size - size // 2 + (lags * plain).amin(1)
    return (top > limit)[:, 0], first.to(top) / size


def denoise(y: Tensor, noise_var: Tensor | None, options: Options) -> Estimate:
    """Estimate `[B, N * X * Y, K]` from the normalised `y` of the same shape."""
    panel, modes = options.panel, options.modes(y.shape[2])
    ports = y.shape[1] // math.prod(panel)
    kernel = kernels.select(options.backend, y.device)
    noise_var = blind_noise(y.detach(), panel) if noise_var is None else noise_var
    slices = rearrange(y, "b (n m) k -> (b n) m k", n=ports)
    slice_noise = noise_var.repeat_interleave(ports)
    rule = options.rule

    def passes(terms: Decomposition, rows: Tensor) -> Tensor:
        return rank.passes(terms, str(rule), slice_noise[rows], PCM_THRESHOLD)

    found = greedy(
        slices.detach().unflatten(1, panel),
        kernel,
        modes,
        options.terms(MAX_RANK),
        options.max_iter,
        options.tol,
        passes if rule in rank.STOPPING_RULES else None,
    )
    terms = Decomposition._of(found, modes, panel)
    channel, keep = apply_rule(y, terms, rule, noise_var)

    left = energy((y - channel).detach().view_as(slices), 2)
    error = _error(found.weights.square() * keep, left, slice_noise, modes)
    detected, timing = _arrivals(y.detach(), noise_var, panel)
    signal = energy(y.detach(), 2) / y[0].numel() - noise_var
    return Estimate(
        channel=channel,
        rank=keep.sum(1).view(-1, ports),
        noise_var=noise_var,
        error_var=error.view(-1, ports).sum(1) / y[0].numel(),
        structure={
            "tensorized" if options.method == "mtcpd" else "cp": energy(channel.detach(), 2)
        },
        reliable=torch.ones_like(noise_var, dtype=torch.bool),
        snr=signal.clamp_min(0) / noise_var.clamp_min(1e-37),
        timing_offset=timing,
        detected=detected,
    )

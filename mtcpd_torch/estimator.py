"""The estimator, as a function and as a layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from einops import rearrange
from numpy.typing import NDArray
from torch import Tensor, nn

from mtcpd_torch import kernels
from mtcpd_torch.inputs import check_finite, complex_tensor, noise_variances, pilot_mask
from mtcpd_torch.numerics.batching import CPU_CHUNK_BYTES, in_chunks
from mtcpd_torch.numerics.precision import full_precision, normalise
from mtcpd_torch.observation.grid import Grid
from mtcpd_torch.options import Options
from mtcpd_torch.paper import slicewise
from mtcpd_torch.paper.tensorization import Tensorization
from mtcpd_torch.pursuit import denoise as pursuit
from mtcpd_torch.pursuit.recipe import RECIPES, Recipe
from mtcpd_torch.result import Estimate, map_tensors, padded_cat

Array = Tensor | NDArray[Any]


def estimate(
    y: Array,
    array: Sequence[int] = (8, 8),
    method: str = "auto",
    rank: int | str | None = None,
    noise_var: float | Array | None = None,
    pilots: Array | Sequence[bool] | None = None,
    backend: str = "auto",
    *,
    polarization: str | None = None,
    tensorization: Tensorization | None = None,
    max_rank: int | None = None,
    max_iter: int = 1000,
    tol: float = 1e-6,
) -> Estimate:
    """Denoise channel estimates `y = H + Z`, where Z is white, circular Gaussian noise.

    Args:
        y: complex `[..., M, N, K]`: base-station antennas, UE antennas and subcarriers in rising
            order. A tensor or a NumPy array.
        array: the panel `(X, Y)`, with antenna `m = x * Y + y`, or a line `(M,)`.
        method: "auto" lets the data choose the structure; "steering" fits plane waves only;
            "mtcpd" and "cpd" are the paper's algorithms.
        rank: a number of terms, or a rule: "noise", and for the paper's methods also "pcm" and
            "pcm-stop". None means "pcm" for "mtcpd" and "noise" otherwise.
        noise_var: the variance of Z per entry, a number or `[...]`. Estimated if None.
        pilots: bool `[K]`, the observed subcarriers. The others are ignored in `y`, and filled in.
            For "auto" and "steering".
        backend: "auto", "torch", "numba" or "triton".
        polarization: for a dual-polarised array, where `M = 2 * X * Y`: "blocks" if one
            polarisation follows the other, "interleaved" if they alternate.
        tensorization: for "mtcpd", as in `decompose`; "prime" if None.
        max_rank: the most terms that a rule may keep; if None, 40 for the paper's methods and 128
            for the others.
        max_iter: the most ALS sweeps per term of the paper's methods.
        tol: their ALS stops once a sweep lowers the relative residual by less.

    Returns:
        The channel and its diagnostics. Gradients flow from the channel to `y` with the factors
        and shrinkage that were found held fixed, which makes it a linear function of `y`.

    Example:
        >>> h = torch.exp(0.3j * torch.arange(16 * 64)).reshape(16, 1, 64)
        >>> noise = torch.randn(h.shape, dtype=h.dtype, generator=torch.Generator().manual_seed(0))
        >>> bool((estimate(h + noise, array=(4, 4)).channel - h).abs().square().mean() < 0.02)
        True
    """
    options = Options(
        array, method, rank, backend, polarization, tensorization, max_rank, max_iter, tol
    )
    return run(y, options, noise_var, pilots)


def run(
    y: Array,
    options: Options,
    noise_var: Any = None,
    pilots: Any = None,
    recipe: Recipe | None = None,
) -> Estimate:
    """`estimate` with checked options. A `recipe` replaces that of "auto" or "steering"."""
    if torch.compiler.is_compiling():  # the control flow depends on the data: leave the graph
        return torch.compiler.disable(_run)(y, options, noise_var, pilots, recipe)
    return _run(y, options, noise_var, pilots, recipe)


def _run(
    y: Array, options: Options, noise_var: Any, pilots: Any, recipe: Recipe | None
) -> Estimate:
    tensor = complex_tensor(y, "y", "M, N, K")
    *batch, antennas, ue_antennas, subcarriers = tensor.shape
    options.check_antennas(antennas)
    mask = pilot_mask(pilots, tensor)
    check_finite(tensor, "y", mask)
    grid = Grid(
        ue_antennas * options.polarizations, options.panel, subcarriers, mask.nonzero()[:, 0]
    )
    if options.slicewise and not grid.complete:
        raise ValueError(
            f"method {options.method!r} needs every subcarrier; pilots need 'auto' or 'steering'"
        )
    samples = rearrange(tensor, "... m n k -> (...) m n k")
    variances = noise_variances(noise_var, tensor)
    if len(samples) == 0:  # one blank sample gives every field its shape
        samples, variances = torch.cat([samples, samples.new_zeros(1, *samples.shape[1:])]), None

    def work(rows: slice) -> Estimate:
        known = None if variances is None else variances[rows]
        return _estimate_chunk(samples[rows], grid, options, known, recipe)

    channel, chunks = torch.empty_like(samples, memory_format=torch.contiguous_format), []
    budget = CPU_CHUNK_BYTES if options.slicewise else pursuit.CPU_CHUNK_BYTES
    with full_precision(tensor.device):
        for rows, chunk in in_chunks(work, samples, budget):
            channel[rows] = chunk.channel
            chunks.append(replace(chunk, channel=chunk.channel.new_empty(0)))
    result = replace(map_tensors(padded_cat, *chunks), channel=channel)
    count = tensor.shape[:-3].numel()
    result = map_tensors(lambda t: t[:count].reshape((*batch, *t.shape[1:])), result)
    return map_tensors(Tensor.numpy, result) if isinstance(y, np.ndarray) else result


def _estimate_chunk(
    y: Tensor, grid: Grid, options: Options, noise_var: Tensor | None, recipe: Recipe | None
) -> Estimate:
    """Bring `y[B, M, N, K]` to the methods' layout and scale, and their result back."""
    scaled, scale = normalise(options.to_ports(grid.pick(y)))
    if noise_var is not None:
        noise_var = (noise_var / scale.double().square()).clamp_max(1e12).to(scale)
    if options.slicewise:
        kernel = kernels.select(options.backend, y.device, (*grid.panel, grid.subcarriers))
        modes = options.modes(grid.subcarriers)
        result = slicewise.denoise(scaled, grid, kernel, modes, noise_var, options)
    else:
        kernel = kernels.select(options.backend, y.device)
        terms, fixed = options.terms(pursuit.MAX_RANK), options.rule != "noise"
        recipe = recipe or RECIPES[options.method]
        result = pursuit.denoise(scaled, grid, kernel, recipe, noise_var, terms, fixed)

    channel = torch.view_as_complex(torch.view_as_real(result.channel) * scale.view(-1, 1, 1, 1))
    total = torch.stack(list(result.structure.values())).sum(0).clamp_min(torch.finfo(y.dtype).tiny)
    paths = result.paths
    return replace(
        result,
        channel=options.from_ports(channel),
        noise_var=result.noise_var * scale * scale,
        error_var=result.error_var * scale * scale,
        structure={name: part / total for name, part in result.structure.items()},
        paths=paths and replace(paths, gains=paths.gains * scale[:, None, None]),
    )


class ChannelEstimator(nn.Module):
    """`estimate` as a layer without parameters: `[..., M, N, K]` in, the denoised channel out.

    It takes the options of `estimate`. Gradients flow to the input with the factors that were
    found held fixed.

    Example:
        >>> layer = ChannelEstimator(array=(2, 2))
        >>> layer(torch.ones(3, 4, 1, 32, dtype=torch.complex64)).shape
        torch.Size([3, 4, 1, 32])
    """

    def __init__(
        self,
        array: Sequence[int] = (8, 8),
        method: str = "auto",
        rank: int | str | None = None,
        noise_var: float | Array | None = None,
        pilots: Array | Sequence[bool] | None = None,
        backend: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__()
        self._options = Options(array, method, rank, backend, **options)
        self.noise_var, self.pilots = noise_var, pilots

    def forward(
        self,
        y: Array,
        noise_var: float | Array | None = None,
        pilots: Array | Sequence[bool] | None = None,
    ) -> Tensor:
        """The channel `[..., M, N, K]`. `noise_var` and `pilots` replace the layer's own."""
        noise_var = self.noise_var if noise_var is None else noise_var
        return run(y, self._options, noise_var, self.pilots if pilots is None else pilots).channel

    def extra_repr(self) -> str:
        defaults = asdict(Options())
        changed = (item for item in asdict(self._options).items() if item[1] != defaults[item[0]])
        shown = {"array": self._options.array, **dict(changed)}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

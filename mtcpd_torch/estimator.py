"""The estimator, as a function and as a layer."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.auto.recipe import Recipe
from mtcpd_torch.calling import operator
from mtcpd_torch.calling.batch import Batch, estimate_batch
from mtcpd_torch.calling.inputs import refuse_transforms
from mtcpd_torch.calling.misfit import warn_if_misfit
from mtcpd_torch.calling.reliability import count_causes, warn_unreliable
from mtcpd_torch.numerics.rows import map_tensors
from mtcpd_torch.options import Options
from mtcpd_torch.paper.tensorization import Tensorization
from mtcpd_torch.result import Estimate

Array = Tensor | NDArray[Any]


def estimate(
    y: Array,
    array: Sequence[int] | AntennaArray = (8, 8),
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
    noise_cov: Array | None = None,
    delay_range: Sequence[float] | None = None,
    times: Array | Sequence[float] | None = None,
    at: Array | Sequence[float] | None = None,
    combiner: Array | None = None,
) -> Estimate:
    """Denoise channel estimates `y = H + Z`, where Z is circular Gaussian noise.

    The paper's methods take Z as white, and refuse `pilots` with gaps and the last five options.

    Args:
        y: complex `[..., M, N, K]`: base-station antennas, UE antennas and subcarriers in rising
            order. With `times`, `[..., T, M, N, K]`. A tensor or a NumPy array.
        array: the panel `(X, Y)`, with antenna `m = x * Y + y`, a line `(M,)`, or an
            `AntennaArray` of any shape.
        method: "auto" lets the data choose the structure; "steering" fits plane waves only;
            "mtcpd" and "cpd" are the paper's algorithms.
        rank: a number of terms, or a rule: "noise", and for the paper's methods also "pcm" and
            "pcm-stop". None means "pcm" for "mtcpd" and "noise" otherwise.
        noise_var: the thermal noise per entry, a number or `[...]`. Estimated if None. Where the
            data clearly shows another floor, that one is used, and `noise_cov` reports it.
        pilots: bool `[K]` or `[..., K]`, the observed subcarriers; with `times`, also
            `[..., T, K]`. The others are ignored in `y`, and filled in.
        backend: "auto", "torch", "numba" or "triton". On a CPU, "auto" means Numba's compiled
            kernels, and "torch" compiles nothing.
        polarization: for a dual-polarised array, where `M = 2 * X * Y`: "blocks" if one
            polarisation follows the other, "interleaved" if they alternate.
        tensorization: for "mtcpd", as in `decompose`; "prime" if None.
        max_rank: the most terms that a rule may keep; if None, 40 for the paper's methods and 128
            for the others.
        max_iter: the most ALS sweeps per term of the paper's methods.
        tol: their ALS stops once a sweep lowers the relative residual by less.
        noise_cov: `[M, M]` or `[..., M, M]`, the covariance of noise and interference over the
            antennas. Estimated if None.
        delay_range: the first and last delay, in units of 1 / subcarrier spacing. Found from the
            data if None.
        times: `[T]` or `[..., T]`, when each snapshot was taken. They rise, and are numbers in any
            one unit, or `datetime64`, which counts in seconds.
        at: `[A]` or `[..., A]`, the times wanted, between, on or beyond `times`, which they are
            by default.
        combiner: `[L, M]` or `[..., L, M]`, the weights W of a hybrid receiver with L chains; with
            `times`, also `[..., T, L, M]`. Then `y = W H + Z` is `[..., L, N, K]`, the noise is
            that of the chains, and the result is the channel at the M antennas.

    Returns:
        The channel and its diagnostics. Gradients flow from the channel to `y` with the factors
        and shrinkage that were found held fixed, which makes it a linear function of `y`. If the
        data contradicts the model, `reliable` is False, and one warning names the cause.

    Example:
        >>> h = torch.exp(0.3j * torch.arange(16 * 64)).reshape(16, 1, 64)
        >>> noise = torch.randn(h.shape, dtype=h.dtype, generator=torch.Generator().manual_seed(0))
        >>> bool((estimate(h + noise, array=(4, 4)).channel - h).abs().square().mean() < 0.02)
        True
    """
    chosen = (array, method, rank, backend, polarization, tensorization, max_rank, max_iter, tol)
    given = (noise_var, pilots, noise_cov, delay_range, times, at, combiner)
    if operator.suits(y, given) and not isinstance(array, AntennaArray):
        return operator.estimate_in_graph(y, operator.as_text(*chosen), method, given)
    result, causes = run(y, Options(*chosen), *given)
    warn_unreliable(causes)
    return result


def handed_out(result: Estimate, shape: Sequence[int], like: Array) -> Estimate:
    """`result[B, ...]` with the caller's batch `shape`, and in arrays of the kind of `like`."""

    def converted(x: Tensor) -> Array:
        x = x if len(shape) == 1 else x.reshape((*shape, *x.shape[1:]))
        if isinstance(like, np.ndarray):
            return x.numpy()
        return x.clone() if x.is_inference() and not torch.is_inference_mode_enabled() else x

    return map_tensors(converted, result)


def run(
    y: Array, options: Options, *given: Any, recipe: Recipe | None = None, **named: Any
) -> tuple[Estimate, Counter[str]]:
    """`estimate` with checked options, and the number of unreliable samples by cause.

    `given` and `named` go to `Batch.of`. A `recipe` replaces that of "auto" or "steering".
    """

    def work() -> tuple[Estimate, Counter[str]]:
        batch = Batch.of(y, options, *given, **named)
        result, cause = estimate_batch(batch, options, recipe)
        if recipe is None:
            warn_if_misfit(options.array, batch, result)

        return handed_out(result, batch.shape, y), count_causes(cause)

    refuse_transforms()
    # What `operator` cannot take leaves a compiled graph. Dynamo takes a second to import, and
    # once it is in use, it may compile any frame under this one.
    compiling = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
    return torch.compiler.disable(work)() if compiling else work()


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
        array: Sequence[int] | AntennaArray = (8, 8),
        method: str = "auto",
        rank: int | str | None = None,
        noise_var: float | Array | None = None,
        pilots: Array | Sequence[bool] | None = None,
        backend: str = "auto",
        *,
        noise_cov: Array | None = None,
        delay_range: Sequence[float] | None = None,
        times: Array | Sequence[float] | None = None,
        at: Array | Sequence[float] | None = None,
        combiner: Array | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._options = Options(array, method, rank, backend, **options)
        self.noise_var, self.pilots, self.noise_cov = noise_var, pilots, noise_cov
        self.delay_range, self.times, self.at, self.combiner = delay_range, times, at, combiner
        self._text = operator.as_text(*vars(self._options).values())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A layer that an earlier release pickled lacks some attributes."""
        text = operator.as_text(*vars(state["_options"]).values())
        super().__setstate__(dict.fromkeys(operator.GIVEN) | state | {"_text": text})

    def forward(
        self,
        y: Array,
        noise_var: float | Array | None = None,
        pilots: Array | Sequence[bool] | None = None,
        *,
        noise_cov: Array | None = None,
        delay_range: Sequence[float] | None = None,
        times: Array | Sequence[float] | None = None,
        at: Array | Sequence[float] | None = None,
        combiner: Array | None = None,
    ) -> Tensor:
        """The channel `[..., M, N, K]`, or `[..., A, M, N, K]` with `times`.

        What is given here replaces the layer's own.
        """
        values = (noise_var, pilots, noise_cov, delay_range, times, at, combiner)
        pairs = zip(operator.GIVEN, values, strict=True)
        given = [getattr(self, name) if value is None else value for name, value in pairs]
        if operator.suits(y, given):
            return operator.channel_in_graph(y, self._text, given)
        result, causes = run(y, self._options, *given)
        warn_unreliable(causes)
        return result.channel

    def extra_repr(self) -> str:
        defaults = vars(Options())
        changed = (item for item in vars(self._options).items() if item[1] != defaults[item[0]])
        shown = {"array": self._options.array, **dict(changed)}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

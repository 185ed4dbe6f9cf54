"""An array's gains and mutual coupling, learnt from noisy samples alone.

The samples are modelled as `y = F h + z`, where h is a sum of paths on the ideal array. Two steps
alternate: the paths are estimated under the present F, with more of them each time, and F is fitted
to those paths by least squares over all samples. A result is kept only if it predicts held-out
subcarriers of held-out samples better.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray, nominal_panel
from mtcpd_torch.auto.model.aperture import DIRECTION
from mtcpd_torch.auto.model.codebook import codebook_of
from mtcpd_torch.auto.recipe import RECIPES
from mtcpd_torch.auto.search.antenna_gains import WEAKEST_GAIN
from mtcpd_torch.calling import inputs
from mtcpd_torch.calling.geometry import implausibility, layout_of
from mtcpd_torch.calling.misfit import strongest_arrivals
from mtcpd_torch.estimator import Array, run
from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.options import Options

_RANKS = (1, 1, 1, 2, 2, 4, 4, 4, 8, 8, 8)
"""The paths in each of the first passes. More would take the errors of the gains for paths."""

_LAST_RANKS = (16, 16, 16, 32, 32)
"""The paths in the passes that follow."""

_COUPLING_RANKS = (2, 4, 4, 4, 8, 8, 8, 8, 16, 16, 16, 16, 32)

_RELAXATION = 1.5
"""The paths take in a part of each error, so F moves this multiple of the least-squares step."""

_FIRST_SAMPLES = 96
"""The most samples for the test and all passes but the last."""

_TEST_SAMPLES = 16
"""The most samples that are held out."""

_ALIKE = 0.7
"""Samples are from one place if their strongest arrivals have this squared correlation."""

_CHUNK_ENTRIES = 2**21
_HELD_OUT = 4
"""One in so many places and subcarriers is held out."""

_SIGNIFICANT = 3.0
"""In standard errors."""

_CLOSEST = 1e-8
"""No fit counts as leaving less of a sample than this."""

_COHERENT = 0.8
"""Phases with a shorter mean, as from errors of 40 degrees, do not show the true directions."""

_NEIGHBOURS = 1.5
"""An antenna couples to those within this multiple of the distance to its nearest element."""

Matrix = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class _Samples:
    """Some of the samples of `y[..., M, N, K]`, which are read a chunk at a time."""

    y: Any
    pilots: NDArray[np.bool_]  # [..., K]
    rows: NDArray[np.int64]
    backend: str

    def spread(self, count: int) -> _Samples:
        """At most so many, evenly spaced."""
        return replace(self, rows=self.rows[:: math.ceil(len(self.rows) / count) or 1])

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Chunks `[B, M, N, K]` of unit norm, zero off their pilots, and those `[B, K]`."""
        size = max(_CHUNK_ENTRIES // math.prod(self.y.shape[-3:]), 1)
        for start in range(0, len(self.rows), size):
            index = np.unravel_index(self.rows[start : start + size], self.y.shape[:-3])
            y = inputs.complex_tensor(self.y[index], "y", "M, N, K").detach()
            pilots = torch.tensor(self.pilots[index], device=y.device)
            y = torch.where(pilots[:, None, None], y, 0)
            if not y.isfinite().all():
                raise ValueError("y holds NaN or infinity on its pilots; remove or replace it")
            peaks = y.abs().amax((1, 2, 3), keepdim=True)
            y = (y / peaks)[peaks.flatten() > 0]
            if len(y):
                yield y * energy(y, 3).rsqrt().view(-1, 1, 1, 1), y.ne(0).any((1, 2))

    def split(self) -> tuple[_Samples, _Samples]:
        """Those to learn from, and those to test on.

        Gains can fit one place's channel without being the array's, so no place is in both.
        """
        firsts: list[Tensor] = []
        places = np.full(len(self.rows), -1)
        for index in range(len(self.rows)):
            for y, _ in replace(self, rows=self.rows[index : index + 1]):
                vector = torch.nn.functional.normalize(strongest_arrivals(y))[0]
                alike = (i for i, x in enumerate(firsts) if power(torch.vdot(x, vector)) > _ALIKE)
                places[index] = next(alike, len(firsts))
                firsts += [vector] * (places[index] == len(firsts)).item()
        tested = places % _HELD_OUT == 1
        test = replace(self, rows=self.rows[tested]).spread(_TEST_SAMPLES)
        return replace(self, rows=self.rows[~tested]), test


def _matrix(array: AntennaArray) -> Matrix:
    """F."""
    matrix = (
        np.eye(len(array.positions), dtype=complex) if array.coupling is None else array.coupling
    )
    return matrix if array.gains is None else array.gains[:, None] * matrix


def _moments(samples: _Samples, array: AntennaArray, rank: int) -> tuple[Matrix, Matrix, float]:
    """The sums of `y h^H` and `h h^H` under the present F, and that of `log |y - F h|^2`.

    Each sample is weighted by the inverse of its residual.
    """
    # The paths may take a quarter of the entries.
    most = max(math.prod(samples.y.shape[-3:]) // (4 * (samples.y.shape[-2] + 2)), 1)
    options = Options(array, "steering", min(rank, most), samples.backend)
    cross, own = np.zeros((2, len(array.positions), len(array.positions)), complex)
    misfit = 0.0
    for y, pilots in samples:
        fitted = run(y, options, pilots=pilots, recipe=RECIPES["steering"])[0].channel
        fitted = fitted * pilots[:, None, None]
        left = energy(y - fitted, 3).clamp_min(_CLOSEST)
        weights = left.rsqrt().view(-1, 1, 1, 1)
        y, fitted = (
            (x * weights).transpose(0, 1).flatten(1).to(torch.complex128) for x in (y, fitted)
        )
        cross += (y @ fitted.mH).cpu().numpy()
        own += (fitted @ fitted.mH).cpu().numpy()
        misfit += float(left.log().sum())
    undo = np.linalg.inv(_matrix(array))
    return cross @ undo.conj().T, undo @ own @ undo.conj().T, misfit


def _with_gains(array: AntennaArray, gains: Matrix) -> AntennaArray:
    """The gains of each polarisation get unit power and no common phase, which paths take up."""
    gains = gains.copy()
    for index in array.elements():
        own = gains[index] * np.exp(-1j * np.angle(gains[index].sum()))
        size = np.sqrt(np.mean(abs(own) ** 2))
        gains[index] = own / size if size else 1
    return replace(array, gains=np.where(abs(gains) < WEAKEST_GAIN, WEAKEST_GAIN, gains))


def _learn_gains(
    samples: _Samples, array: AntennaArray, ranks: Sequence[int]
) -> tuple[AntennaArray, float]:
    """The array after one pass for each of the `ranks`, and the misfit of the last."""
    misfit = math.inf
    for rank in ranks:
        cross, own, misfit = _moments(samples, array, rank)
        if own.any():
            best = cross.diagonal() / own.diagonal().real.clip(1e-30)
            old = _matrix(array).diagonal()
            array = _with_gains(array, best if rank == 1 else old + _RELAXATION * (best - old))
    return array, misfit


def _learn_coupling(samples: _Samples, array: AntennaArray, ranks: Sequence[int]) -> AntennaArray:
    """As `_learn_gains`, with each row of F fitted over the antenna and its neighbours."""
    distances = np.linalg.norm(array.positions[:, None] - array.positions, axis=2)
    nearest = np.where(distances > 0, distances, np.inf).min(1, keepdims=True)
    for rank in ranks:
        cross, own, _ = _moments(samples, array, rank)
        matrix = _matrix(array).copy()
        ridge = 1e-3 * own.diagonal().real.mean() + 1e-30
        for row, near in enumerate(distances <= _NEIGHBOURS * nearest):
            gram = own[np.ix_(near, near)] + ridge * np.eye(near.sum())
            matrix[row, near] = np.linalg.solve(
                gram.T, cross[row, near] + ridge * matrix[row, near]
            )
        matrix = _matrix(array) + _RELAXATION * (matrix - _matrix(array))
        coupling = matrix / matrix.diagonal()[:, None]
        array = replace(_with_gains(array, matrix.diagonal()), coupling=coupling)
    return array


def _centred(samples: _Samples, array: AntennaArray) -> AntennaArray:
    """The `shifted` array with the phase ramp that puts the samples' directions around zero."""
    aperture = layout_of(Options(array), 1, False).aperture
    assert aperture is not None
    elements, gains = array.elements(), _matrix(array).diagonal()
    beams = codebook_of(aperture, 1, 1, torch.complex128, torch.device("cpu"))
    vectors = torch.cat([strongest_arrivals(y) for y, _ in samples]).cpu().numpy() / gains
    heights = (abs(vectors[:, elements] @ beams.responses.numpy().conj().T) ** 2).sum(1)
    directions = 2 * beams.places.numpy()[heights.argmax(1)][:, DIRECTION]
    middle = np.quantile(directions, [0.1, 0.9], axis=0).mean(0)
    ramp = np.ones(len(gains), complex)
    ramp[elements] = np.exp(1j * math.pi * aperture.positions @ middle)
    return _with_gains(array, gains * ramp)


def _first_gains(samples: _Samples, ideal: AntennaArray) -> AntennaArray:
    """Gains from a start at 1. The first pass, with one path, takes the main wavefront's phases.

    If the phases are far off, that shifts all directions, perhaps to where no real path can be. An
    array that is no panel is then also learnt with room for such a shift from the start.
    """
    array = _learn_gains(samples, ideal, _RANKS)[0]
    phases = np.exp(1j * np.angle(_matrix(array).diagonal()))
    free = replace(ideal, shifted=True)
    if abs(phases.mean()) > _COHERENT or implausibility(free):
        return array
    if ideal.panel is not None:
        return replace(array, shifted=True)
    starts = ((replace(array, shifted=True), _RANKS[-1:]), (free, _RANKS))
    best = min((_learn_gains(samples, *start) for start in starts), key=lambda x: x[1])[0]
    return _centred(samples, best)


def _held_out_errors(samples: _Samples, array: AntennaArray) -> Tensor:
    """The squared error of `auto` on each pilot of each sample, when it is not given that one."""
    options, errors = Options(array, backend=samples.backend), []
    for y, pilots in samples:
        # The steps of the golden ratio have no period, and leave no wide gap.
        folds = (pilots.cumsum(1) * (5**0.5 - 1) / 2 % 1 * _HELD_OUT).long()
        for hidden in (pilots & (folds == fold) for fold in range(_HELD_OUT)):
            if (pilots & ~hidden).any(1).all():
                result = run(y, options, pilots=pilots & ~hidden, recipe=RECIPES["auto"])[0]
                errors.append(power(y - result.channel).sum((1, 2))[hidden].double().cpu())
    return torch.cat(errors) if errors else torch.zeros(0, device="cpu")


def _is_lower(errors: Tensor, reference: Tensor) -> bool:
    gained = reference - errors
    return len(gained) > 1 and bool(
        gained.mean() > _SIGNIFICANT * gained.std() / len(gained) ** 0.5
    )


def _uncalibrated(options: Options) -> AntennaArray:
    """The ideal array, with a position for the antenna of each polarisation."""
    array = options.array
    array = array if isinstance(array, AntennaArray) else nominal_panel(array)
    positions = array.positions
    if len(positions) < options.antennas:
        interleaved = options.polarization == "interleaved"
        positions = positions.repeat(2, 0) if interleaved else np.tile(positions, (2, 1))
    return replace(array, positions=positions, gains=None, coupling=None, shifted=False)


def _unchanged(array: AntennaArray, reason: str) -> AntennaArray:
    warnings.warn(f"calibrate leaves the array as it was, because {reason}", stacklevel=4)
    return array


def learn(y: Any, options: Options, pilots: NDArray[np.bool_]) -> AntennaArray:
    """`calibrate` with checked arguments. `y` may be anything that NumPy's index arrays work on."""
    ideal = _uncalibrated(options)
    if isinstance(options.array, AntennaArray) and options.array.calibrated:
        given = options.array
    else:
        given = replace(ideal, gains=np.ones(len(ideal.positions), complex))
    if problem := implausibility(ideal):
        return _unchanged(given, f"{problem}; give the positions in metres and the carrier in Hz")
    everything = _Samples(y, pilots, np.arange(math.prod(y.shape[:-3])), options.backend)
    training, test = everything.spread(_FIRST_SAMPLES).split()
    if not len(test.rows):
        return _unchanged(given, "too few samples are from different directions to test any gains")

    array = _learn_gains(training, _first_gains(training, ideal), _LAST_RANKS[:-1])[0]
    coupled = _learn_coupling(training, array, _COUPLING_RANKS)
    before, with_gains, with_coupling = (_held_out_errors(test, x) for x in (given, array, coupled))
    if _is_lower(with_coupling, with_gains) and _is_lower(with_coupling, before):
        return _learn_coupling(everything, coupled, _LAST_RANKS[-1:])
    if _is_lower(with_gains, before):
        return _learn_gains(everything, array, _LAST_RANKS[-1:])[0]
    return _unchanged(
        given,
        "learnt gains are no better on held-out data: the array is ideal already, or "
        f"{len(everything.rows)} samples are too few",
    )


def calibrate(
    y: Array,
    array: Sequence[int] | AntennaArray = (8, 8),
    *,
    polarization: str | None = None,
    pilots: Array | Sequence[bool] | None = None,
    backend: str = "auto",
) -> AntennaArray:
    """Learn each antenna's gain and phase, and any mutual coupling, from noisy samples.

    Args:
        y: complex `[..., M, N, K]`: samples, base-station antennas, UE antennas and subcarriers.
            A few dozen samples from different directions are enough. They are read in chunks, so
            `y` may be a memory map.
        array, polarization, pilots, backend: as for `estimate`.

    Returns:
        The array with its `gains`, for `estimate`. If those do not help on held-out data, as on an
        ideal array or with too few samples, it is the array as it was, and a warning says so.
    """
    options = Options(array, backend=backend, polarization=polarization)
    if not isinstance(y, Tensor | np.ndarray) or y.ndim <= 3:
        y = inputs.complex_tensor(y, "y", "M, N, K")[None]
    inputs.complex_tensor(y[(slice(1),) * (y.ndim - 3)], "y", "M, N, K")
    options.check_antennas(y.shape[-3])
    like = torch.empty(*y.shape[:-3], 1, *y.shape[-3:], device="meta")
    with torch.no_grad():
        return learn(y, options, inputs.pilot_masks(pilots, like, timed=False)[..., 0, :])

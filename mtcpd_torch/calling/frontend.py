"""From the caller's antennas to the ideal array of the model, and back.

The antennas are put in the model's order, with one polarisation after the other. A calibrated array
receives `F h`, where h is the channel on the ideal one and `F = diag(gains) coupling`. So the model
gets `F^-1 y` with the noise covariance `F^-1 R F^-H`, or the combiner `W F`.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from mtcpd_torch.arrays import AntennaArray
from mtcpd_torch.auto.model.layout import GivenNoise
from mtcpd_torch.auto.rendered import Rendered
from mtcpd_torch.auto.search.antenna_gains import WEAKEST_GAIN
from mtcpd_torch.numerics.algebra import power
from mtcpd_torch.numerics.precision import matmul
from mtcpd_torch.options import Options
from mtcpd_torch.result import noise_covariance


class FrontEnd:
    """The matrix `[M, M]` from the model's antennas to the caller's, as its three factors."""

    def __init__(self, options: Options, like: Tensor) -> None:
        self._order = options.antenna_order(like.device)
        self._gains: Tensor | None = None
        self._coupling: Tensor | None = None
        array = options.array
        if isinstance(array, AntennaArray) and array.coupling is not None:
            self._coupling = torch.tensor(array.coupling, device=like.device)
        if isinstance(array, AntennaArray) and array.gains is not None:
            gains = torch.tensor(array.gains, device=like.device)
            gains = gains / power(gains).mean().sqrt()
            self._gains = torch.where(gains.abs() < WEAKEST_GAIN, WEAKEST_GAIN, gains)

    @property
    def _calibrated(self) -> bool:
        return self._gains is not None or self._coupling is not None

    def _forward(self, x: Tensor) -> Tensor:
        """That matrix times `x[..., M, n]`."""
        x = x if self._order is None else x[..., self._order.argsort(), :]
        x = x if self._coupling is None else matmul(self._coupling.to(x.dtype), x)
        return x if self._gains is None else x * self._gains.to(x.dtype)[:, None]

    def _backward(self, x: Tensor) -> Tensor:
        """Its inverse times `x[..., M, n]`."""
        x = x if self._gains is None else x * (1 / self._gains).to(x.dtype)[:, None]
        x = x if self._coupling is None else matmul(self._coupling.inverse().to(x.dtype), x)
        return x if self._order is None else x[..., self._order, :]

    def to_model(self, y: Tensor, given: GivenNoise) -> tuple[Tensor, GivenNoise]:
        """For `y[B, T, N, M, K]`."""
        if given.combiner is None and not self._calibrated and given.shape is None:
            return self._backward(y), given
        size = y.shape[3] if given.combiner is None else given.combiner.shape[3]
        identity = torch.eye(size, dtype=torch.complex128, device=y.device)
        if given.combiner is not None:
            return y, replace(given, combiner=given.combiner @ self._forward(identity))
        shape = self._backward(self._backward(identity if given.shape is None else given.shape).mH)
        if given.shape is None and torch.allclose(shape, identity):  # the gains are phases
            return self._backward(y), given
        return self._backward(y), replace(given, shape=shape.expand(len(y), -1, -1))

    def from_model(self, x: Rendered, combined: bool) -> Rendered:
        if self._order is None and not self._calibrated:
            return x
        excess, size = x.excess, x.profile.shape[2]
        if excess.shape[1] and not combined:
            white = noise_covariance(x.noise_var, None, size) * self._calibrated
            excess = self._forward(self._forward(excess + white).mH) - white
        profile = x.profile if self._order is None else x.profile[..., self._order.argsort()]
        if self._coupling is not None:
            profile = matmul(profile, power(self._coupling).T.to(profile))
        if self._gains is not None:
            profile = profile * power(self._gains).to(profile)
        scale = profile.mean((1, 2))
        return replace(
            x,
            channel=self._forward(x.channel),
            error=x.error * scale.view(-1, 1, 1, 1),
            profile=profile / scale[:, None, None],
            excess=excess,
        )

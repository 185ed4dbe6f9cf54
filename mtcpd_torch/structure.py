"""What a mode may look like: free, tensorized or a steering vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import torch
from torch import Tensor

Tensorization = str | Sequence[Sequence[int]]
Modes = tuple[tuple[int, ...], ...]
"""The virtual sizes of each physical mode (X, Y, K). A mode with one size is free."""

_EARLY = 1 / 16
"""The share of a comb's unambiguous delay range that lies before zero, for timing errors."""


def is_count(value: object) -> bool:
    """Whether `value` is a whole number of at least 1."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def prime_factors(size: int) -> tuple[int, ...]:
    """The primes of `size`, smallest first; `(1,)` for 1."""
    for prime in range(2, math.isqrt(size) + 1):
        if size % prime == 0:
            return (prime, *prime_factors(size // prime))
    return (size,)


def resolve_modes(tensorization: Tensorization, shape: Sequence[int]) -> Modes:
    """Check a tensorization against the physical sizes, and spell it out."""
    usage = "use 'prime', 'none' or the sizes of each mode, such as ((2, 4), (8,), (8, 8, 8))"
    if isinstance(tensorization, str):
        if tensorization not in ("prime", "none"):
            raise ValueError(f"unknown tensorization {tensorization!r}; {usage}")
        return tuple(prime_factors(n) if tensorization == "prime" else (n,) for n in shape)
    try:
        modes = tuple(tuple(sizes) for sizes in tensorization)
    except TypeError:
        raise TypeError(f"cannot read tensorization {tensorization!r}; {usage}") from None
    if len(modes) != len(shape):
        raise ValueError(f"tensorization has {len(modes)} modes, not {len(shape)}; {usage}")
    for name, sizes, size in zip("XYK", modes, shape, strict=True):
        if not sizes or not all(map(is_count, sizes)) or math.prod(sizes) != size:
            raise ValueError(
                f"tensorization {sizes} does not fit mode {name}; "
                f"give positive whole numbers whose product is {size}"
            )
    return tuple(tuple(map(int, sizes)) for sizes in modes)


def power(x: Tensor) -> Tensor:
    """The squared magnitude of each entry, without the square root that `abs` takes."""
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def energy(x: Tensor, axes: int = 1) -> Tensor:
    """The squared norm over the last `axes` axes."""
    planes = torch.view_as_real(x.resolve_conj()).flatten(-axes - 1)
    return torch.linalg.vector_norm(planes, dim=-1).square()


def summed_power(x: Tensor) -> Tensor:
    """The power of `x[B, n, ...]`, summed over `n`."""
    planes = torch.view_as_real(x)
    if x.shape[1] > 4:
        total = planes.square().sum(1)
    else:  # a reduction over a short axis is slow
        total = planes[:, 0].square()
        for part in planes.unbind(1)[1:]:
            total.addcmul_(part, part)
    return total[..., 0] + total[..., 1]


def kron(slow: Tensor, fast: Tensor) -> Tensor:
    """The Kronecker product of `[..., a]` and `[..., b]`, as `[..., a * b]`."""
    return (slow.unsqueeze(-1) * fast.unsqueeze(-2)).flatten(-2)


def split(vector: Tensor, sizes: Sequence[int]) -> tuple[Tensor, ...]:
    """Undo `kron`: the unit factors `[..., size]` of a unit vector `[..., prod(sizes)]`."""
    if len(sizes) == 1:
        return (vector,)
    # Each factor is, up to scale, the line through the largest entry along its own mode.
    pivot = power(vector).argmax(-1, keepdim=True)
    factors: list[Tensor] = []
    stride, phase = vector.shape[-1], vector.gather(-1, pivot).sgn()
    for size in sizes:
        stride //= size
        steps = torch.arange(size, device=vector.device) - pivot // stride % size
        line = vector.gather(-1, pivot + steps * stride)
        line = line * energy(line).rsqrt().unsqueeze(-1)
        factors.append(line * phase.conj() if factors else line)
    return tuple(factors)


def centred(size: int, device: torch.device) -> Tensor:
    """The float64 positions `[size]` of a uniform line, counted from its middle."""
    return torch.arange(size, dtype=torch.float64, device=device) - (size - 1) / 2


def steering(frequency: Tensor, positions: Tensor, dtype: torch.dtype) -> Tensor:
    """Unit vectors `[..., size]` of `exp(2j pi frequency[...] positions[size])`."""
    turns = (frequency.unsqueeze(-1) * positions).frac_()
    angle = turns.to(dtype.to_real()).mul_(2 * math.pi)
    return torch.complex(angle.cos(), angle.sin()).mul_(len(positions) ** -0.5)


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a sample `[N * X * Y, observed]` was measured.

    `ports` is N: the UE antennas and polarisations, which share each path but not its gain.
    `observed` holds the indices of the observed ones among all `subcarriers`, rising.
    """

    ports: int
    panel: tuple[int, int]
    subcarriers: int
    observed: Tensor

    @property
    def antennas(self) -> int:
        return math.prod(self.panel)

    @property
    def rows(self) -> int:
        return self.ports * self.antennas

    @property
    def entries(self) -> int:
        return self.rows * len(self.observed)

    @property
    def complete(self) -> bool:
        return len(self.observed) == self.subcarriers

    @cached_property
    def positions(self) -> tuple[Tensor, Tensor, Tensor]:
        """The positions along X, Y and the observed subcarriers, each with mean zero."""
        x, y = (centred(size, self.observed.device) for size in self.panel)
        return x, y, self.all_positions[self.observed]

    @cached_property
    def all_positions(self) -> Tensor:
        """The position of every subcarrier, counted from the middle of the observed ones."""
        index = torch.arange(self.subcarriers, dtype=torch.float64, device=self.observed.device)
        return index - index[self.observed].mean()

    @cached_property
    def spreads(self) -> tuple[float, ...]:
        """The variance of each mode's positions, which sets its resolution."""
        return tuple(float(p.square().mean()) for p in self.positions)

    @cached_property
    def comb(self) -> int:
        """The spacing of the pilots if they form a comb, give or take gaps, and otherwise 1."""
        steps = self.observed.diff()
        if len(steps) == 0:
            return self.subcarriers
        usual = int(steps.median())
        return usual if int((steps % usual == 0).sum()) >= 0.75 * len(steps) else 1

    def pick(self, x: Tensor) -> Tensor:
        """The observed subcarriers of `x[..., K]`."""
        return x if self.complete else x.index_select(-1, self.observed)

    def spread_out(self, x: Tensor) -> Tensor:
        """Undo `pick`, with zeros for the other subcarriers."""
        if self.complete:
            return x
        return x.new_zeros(*x.shape[:-1], self.subcarriers).index_copy(-1, self.observed, x)

    def is_physical(self, frequency: Tensor) -> Tensor:
        """Which frequencies along the subcarriers are the causal one among their aliases."""
        return (_EARLY / self.comb - frequency) % 1 < 1 / self.comb

    def delay(self, frequency: Tensor) -> Tensor:
        """The delay, in units of 1 / subcarrier spacing, of a frequency along the subcarriers."""
        return (_EARLY - frequency) % 1 - _EARLY

    def array_response(self, frequencies: Tensor, dtype: torch.dtype) -> Tensor:
        """Unit vectors `[..., X * Y]` for `frequencies[..., 2 or more]`."""
        x, y, _ = self.positions
        return kron(
            steering(frequencies[..., 0], x, dtype), steering(frequencies[..., 1], y, dtype)
        )

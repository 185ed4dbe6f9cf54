"""A name for each axis of a stored array: as asked for, or as the sizes and the data suggest."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from mtcpd_torch.files.axes import SAMPLE_AXES
from mtcpd_torch.files.request import Request, listing
from mtcpd_torch.files.variables import Array, Variable
from mtcpd_torch.names import PRESETS

Names = tuple[str, ...]

_FEWEST_SUBCARRIERS, _MOST_UE_ANTENNAS = 12, 16
"""What inference takes as possible. Named axes may have any size."""

_PROBE_ENTRIES, _PROBE_LENGTH = 2**19, 4096

_SPARSE, _CLEARLY = 0.5, 1.6
"""A profile is sparse under this flatness, and sparser than another by this factor."""


class Probe:
    """A corner of the array, to judge its axes by."""

    def __init__(self, variable: Variable) -> None:
        self._variable = variable

    def lines(self, axis: int) -> Array:
        """Some lines `[n, size]` along an axis, each of unit power."""
        sizes = list(self._variable.shape)
        sizes[axis] = min(sizes[axis], _PROBE_LENGTH)
        while math.prod(sizes) > _PROBE_ENTRIES:
            longest = max((a for a in range(len(sizes)) if a != axis), key=lambda a: sizes[a])
            sizes[longest] //= 2
        block = self._variable.read(tuple(slice(0, size) for size in sizes))
        lines = np.moveaxis(np.where(np.isfinite(block), block, 0), axis, -1).reshape(
            -1, sizes[axis]
        )
        lines = lines[lines.any(1)].astype(complex)
        lines = lines / abs(lines).max(1, keepdims=True, initial=0)
        return lines / np.sqrt((abs(lines) ** 2).mean(1, keepdims=True))

    @staticmethod
    def flatness(lines: Array) -> float:
        """The geometric over the arithmetic mean of the lines' power: 1 for noise, 0 for a peak."""
        if len(lines) == 0:
            return 1.0
        powers = abs(lines) ** 2
        logs = np.log(powers / powers.mean(1, keepdims=True).clip(1e-30) + 1e-3)
        return float(np.exp(logs.mean() + np.euler_gamma))

    @cached_property
    def in_delay(self) -> dict[int, float]:
        """The flatness of the spectrum along each axis that is long enough to have one."""
        result = {}
        for axis, size in enumerate(self._variable.shape):
            if size >= _FEWEST_SUBCARRIERS:
                lines = self.lines(axis)
                # Subcarriers differ from each other; a still channel's snapshots do not.
                still = len(lines) and np.mean(abs(np.diff(lines)) ** 2) < 1e-6
                clipped = lines / np.maximum(abs(lines), 1)  # garbage must not decide
                result[axis] = (
                    1.0
                    if still
                    else self.flatness(np.fft.fft(clipped * np.hanning(lines.shape[1])))
                )
        return result

    def likeliest_first(self, readings: list[Names]) -> list[Names]:
        """By how sparse in delay each one's subcarriers are, and then by how many there are."""

        def doubt(names: Names) -> tuple[float, int]:
            axis = names.index("sc")
            flatness = self.in_delay.get(axis, 1.0)
            return flatness if flatness < _SPARSE else _SPARSE, -self._variable.shape[axis]

        return sorted(readings, key=doubt) if len(readings) > 1 else readings

    def objection(self, names: Names, request: Request) -> str | None:
        """Why the data contradicts these axes, if it does."""
        axis = names.index("sc")
        if axis not in self.in_delay or not self._variable.is_complex:
            return None
        lines, spectrum = self.lines(axis), self.in_delay[axis]
        profile = np.sort(np.mean(abs(lines) ** 2, 0))[::-1] if len(lines) else np.ones(4)
        peaked = profile[: len(profile) // 4].sum() > 0.6 * profile.sum()
        # Garbage and missing pilots are peaked too, but taps crowd together and leave no zeros.
        peaked = peaked and (lines != 0).mean() > 0.9 and _crowded(lines)
        if request.domain == "delay":
            if peaked or spectrum > _SPARSE:
                return None
            return f"the sc axis looks like subcarriers; check {request.setting('domain', 'delay')}"
        if peaked:
            return f"the sc axis looks like delay taps; try {request.setting('domain', 'delay')}"
        for other, flatness in self.in_delay.items():
            spare = names[other] not in ("bs", "sc", request.time_axis, "symbol", "time")
            if spare and flatness < _SPARSE and spectrum > max(_CLEARLY * flatness, 0.8):
                return f"axis {other} looks more like subcarriers than axis {axis}; check the axes"
        return None

    def starts_at_dc(self, axis: int) -> bool:
        """Whether the DFT of these taps has its break in the middle, and not at its ends."""
        spectrum = np.fft.fft(self.lines(axis))
        jumps = np.sum(abs(spectrum - np.roll(spectrum, 1, 1)) ** 2, 0)
        return bool(jumps[(len(jumps) + 1) // 2] >= jumps[0])


def _crowded(lines: Array) -> bool:
    """Whether most of the power lies in one stretch of a quarter of the axis."""
    profile = np.median(abs(lines) ** 2, 0)
    width = len(profile) // 4
    sums = np.convolve(np.r_[profile, profile[:width]], np.ones(width), "valid")
    others = np.sort(profile)[:-2].sum()  # without a spike or two
    return bool(sums.max() > 0.6 * profile.sum() and others > 0.2 * profile.sum()) or bool(
        profile[:width].sum() > 0.9 * profile.sum()
    )


def _parse(text: str, request: Request) -> Names:
    names = tuple(text.lower().replace(",", " ").split())
    antenna_axes = (0, 1, 2) if request.antennas == 1 else (1, 2)
    repeated = any(names.count(name) > 1 for name in ("ue", "ri", "..."))
    if names.count("bs") not in antenna_axes or names.count("sc") != 1 or repeated:
        raise ValueError(
            f"axes {text!r} must name bs and sc once each (bs twice for rows and columns), and ue "
            f"and ri at most once, as in 'ue bs sc n'; or use a preset: {', '.join(PRESETS)}"
        )
    return names


def _fitted(names: Names, shape: Sequence[int], matlab: bool) -> Names | None:
    """One name per axis, or None. For MATLAB, names may be left for the axes that it dropped."""
    if "..." in names:
        at = names.index("...")
        names = names[:at] + ("n",) * (len(shape) - len(names) + 1) + names[at + 1 :]
    dropped = names[len(shape) :]
    if len(names) < len(shape) or (dropped and not matlab) or {"bs", "sc", "ri"} & set(dropped):
        return None
    return names


def _antenna_axes(shape: Sequence[int], request: Request) -> Iterator[tuple[int, ...]]:
    """The axes that could be the array's: one of its size, its rows and columns, or none."""
    whole = [(axis,) for axis, size in enumerate(shape) if size == request.antennas]
    yield from whole[:1] if request.antennas == 1 else whole
    if request.antennas == 1 and not whole:
        yield ()
    if not whole and not request.polarization:
        for axis in range(len(shape) - 1):
            if tuple(shape[axis : axis + 2]) == tuple(request.array):
                yield axis, axis + 1


def _readings(shape: Sequence[int], request: Request) -> list[Names]:
    """The plausible names for the axes of a complex array."""
    found = []
    for bs, sc in itertools.product(_antenna_axes(shape, request), range(len(shape))):
        if sc in bs or shape[sc] < _FEWEST_SUBCARRIERS:
            continue
        others = [axis for axis, size in enumerate(shape) if size > 1 and axis not in (*bs, sc)]
        choices: list[int | None] = [axis for axis in others if shape[axis] <= _MOST_UE_ANTENNAS]
        between = [axis for axis in others if min(*bs, sc, sc) < axis < max(*bs, sc, sc)]
        # A lone small axis inside a sample belongs to it.
        choices = [*between] if len(between) == 1 and between[0] in choices else [None, *choices]
        for ue in sorted(choices, key=lambda axis: (axis is None) + 2 * (axis == 0)):
            roles = {sc: "sc", ue: "ue"}
            found.append(
                tuple(roles.get(axis, "bs" if axis in bs else "n") for axis in range(len(shape)))
            )
    return found


def _misfit(names: Names, shape: Sequence[int], request: Request) -> str | None:
    """What is wrong with the sizes under these names, if anything."""
    sizes = [size for size, name in zip(shape, names, strict=False) if name == "bs"]
    array = "x".join(map(str, request.array))
    as_given = len(sizes) < 2 or request.polarization or sizes == list(request.array)
    if math.prod(sizes) != request.antennas or not as_given:
        return (
            f"has {' x '.join(map(str, sizes))} along bs, but the {array} array has "
            f"{request.antennas} antennas; correct the array or the axes, or give the "
            "polarization of a dual-polarised array"
        )
    if "ri" in names and shape[names.index("ri")] != 2:
        return f"has {shape[names.index('ri')]} along ri, not 2; check the axes"
    return None


def name_axes(what: str, variable: Variable, request: Request, matlab: bool) -> Names:
    """The axes asked for, or the only plausible ones. `what` names the array in errors."""
    shape, preset = variable.shape, (request.axes or "").strip().lower()
    forms = [] if request.axes is None else PRESETS.get(preset, [request.axes])
    asked = [_parse(form, request) for form in forms]
    split = any("ri" in names for names in asked)
    if 0 in shape:
        raise ValueError(f"{what} is empty; save the data again")
    if variable.is_complex and split:
        raise ValueError(f"{what} is complex already; drop ri from the axes")
    if not variable.is_complex and not split:
        raise ValueError(
            f"{what} is real-valued, but channels are complex; name its real/imaginary axis, as in "
            f"""{request.setting("axes", "'bs sc ri'")}, or two variables, as in """
            f"{request.setting('variable', 'H_r,H_i')}"
        )

    if asked:
        # Only a preset's first form may stand for axes that MATLAB dropped.
        fitted = [_fitted(names, shape, matlab and names is asked[0]) for names in asked]
        counted = [names for names in fitted if names is not None]
        if not counted:
            raise ValueError(f"{what} has {len(shape)} axes, not {forms[0]!r}; name each once")
        readings = [names for names in counted if _misfit(names, shape, request) is None]
        if not readings:
            raise ValueError(f"{what} {_misfit(counted[0], shape, request)}")
    elif next(_antenna_axes(shape, request), None) is None:
        raise ValueError(
            f"{what} has no antenna axis, as the array has {request.antennas} antennas; correct "
            "the array, or give the polarization of a dual-polarised array"
        )
    else:
        readings = _readings(shape, request)
    if len(readings) == 1:
        return readings[0]

    texts = [repr(" ".join(names)) for names in Probe(variable).likeliest_first(readings)]
    hint = (
        f"it can be read as {listing(texts, ' or ')}, likeliest first"
        if texts
        else "no reading fits"
    )
    example = request.setting("axes", texts[0] if texts else repr(" ".join(SAMPLE_AXES[:3])))
    other = f", or a preset: {', '.join(PRESETS)}"
    if asked:
        other = ", and swap the two sizes of the array" if request.antenna_order() else ""
    raise ValueError(f"{what}: {hint}; name the axes, as in {example} (n is a batch axis){other}")

"""A name for each axis of a stored array: as asked for, or as the sizes and the data suggest."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

from mtcpd_torch.calling.names import PRESETS
from mtcpd_torch.files.axes import SAMPLE_AXES, Names
from mtcpd_torch.files.probe import FEWEST_SUBCARRIERS, Probe
from mtcpd_torch.files.request import Request, listing
from mtcpd_torch.files.variables import Variable

_MOST_UE_ANTENNAS = 16
"""What inference takes as possible. Named axes may have any size."""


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
        if sc in bs or shape[sc] < FEWEST_SUBCARRIERS:
            continue
        others = [axis for axis, size in enumerate(shape) if size > 1 and axis not in (*bs, sc)]
        choices: list[int | None] = [axis for axis in others if shape[axis] <= _MOST_UE_ANTENNAS]
        between = [axis for axis in others if min((*bs, sc)) < axis < max((*bs, sc))]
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
    hint = "no reading fits"
    if texts:
        hint = f"it can be read as {listing(texts, ' or ')}, likeliest first"
    example = request.setting("axes", texts[0] if texts else repr(" ".join(SAMPLE_AXES[:3])))
    other = f", or a preset: {', '.join(PRESETS)}"
    if asked:
        other = ", and swap the two sizes of the array" if request.antenna_order() else ""
    raise ValueError(f"{what}: {hint}; name the axes, as in {example} (n is a batch axis){other}")

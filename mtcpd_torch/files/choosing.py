"""Which of a file's variables hold the channel."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from mtcpd_torch.files.multipath import PathFile
from mtcpd_torch.files.request import Request, listing
from mtcpd_torch.files.variables import Array, Box, Variable, pair

_INDEX = re.compile(r"(?<=[{(\[])\d+(?=[})\]])")


def _zeros(like: Variable) -> Variable:
    def read(box: Box) -> Array:
        return np.broadcast_to(np.zeros((), like.dtype), like.shape)[box]

    return replace(like, read=read)


def _families(variables: list[Variable]) -> dict[str, list[Variable]]:
    """Arrays of one shape whose names differ only by an index, such as `user{:}.channel`.

    MATLAB stores a blocked user as real zeros or as an empty array. Both become complex zeros.
    """
    named = defaultdict(list)
    for variable in variables:
        named[_INDEX.sub(":", variable.name)].append(variable)
    families = {}
    for name, members in named.items():
        models = [v for v in members if v.is_complex]
        fits = models and all(v.shape == models[0].shape or 0 in v.shape for v in members)
        if fits and len(members) > 1:
            model = replace(models[0], name=name)
            families[name] = [
                _zeros(model) if 0 in v.shape else replace(model, read=v.read) for v in members
            ]
    return families


def _asked_for(path: Path, variables: list[Variable], name: str) -> list[Variable]:
    by_name = {v.name: [v] for v in variables} | _families(variables)
    if name in by_name:
        return by_name[name]
    real, _, imaginary = (part.strip() for part in name.partition(","))
    if real in by_name and imaginary in by_name:
        return [pair(by_name[real][0], by_name[imaginary][0], "H")]
    raise ValueError(f"{path} has no variable {name!r}; it holds {listing(variables)}")


def path_form(path: Path, variables: list[Variable], request: Request) -> list[Variable]:
    """The frequency responses of the file's paths, or none if it is not to be read that way."""
    files = PathFile.all_in(variables)
    if request.variable is not None:
        files = [file for file in files if request.variable in (file.owner, file.coeff.name)]
    if not files:
        return []
    if request.bandwidth and request.subcarriers:
        spacing = request.bandwidth / request.subcarriers
        return [file.as_variable(spacing, request.subcarriers) for file in files]
    alone = sum(v.is_complex for v in variables) == len(files)
    if alone or request.variable is not None or request.subcarriers:
        raise ValueError(
            f"{path} holds paths (coeff, delay), not a frequency response; add for example "
            f"{request.setting('bandwidth', '100e6')} {request.setting('subcarriers', 512)}"
        )
    return []


def choose(path: Path, variables: list[Variable], request: Request) -> list[Variable]:
    """The variable asked for, or the only one that can be the channel; or all of such a family."""
    if request.variable is not None:
        return _asked_for(path, variables, request.variable.removeprefix("/"))
    families = _families(variables)
    split = "ri" in re.split(r"[\s,]+", (request.axes or "").lower())
    coefficients = {file.coeff.name for file in PathFile.all_in(variables)}
    single = [
        v
        for v in variables
        if _INDEX.sub(":", v.name) not in families and v.name not in coefficients
    ]
    choices = [*single, *(members[0] for members in families.values())]
    kind = [
        v for v in choices if v.is_complex != split and len(v.shape) >= 1 + (request.antennas > 1)
    ]
    fitting = [v for v in kind if request.antennas in v.shape] or kind or choices
    if len(fitting) == 1:
        return families.get(fitting[0].name, fitting)
    fix = f"choose the channel with {request.setting('variable', 'NAME')}"
    if len(fitting) >= 2 and not any(v.is_complex for v in fitting) and not split:
        both = f"{fitting[0].name},{fitting[1].name}"
        fix = f"name its real and imaginary parts, as in {request.setting('variable', both)}"
        fix += "; an amplitude and a phase must have those words in their names"
    raise ValueError(f"{path} holds {listing(fitting)}; {fix if fitting else 'check the file'}")

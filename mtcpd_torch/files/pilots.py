"""What each user sent: a file of pilots, or a YAML list of SRS resources."""

from __future__ import annotations

import re
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mtcpd_torch.files.reading import list_variables
from mtcpd_torch.files.request import listing
from mtcpd_torch.files.text import read_text
from mtcpd_torch.files.variables import Array
from mtcpd_torch.srs.resource import SYMBOLS, Resource

YAML = (".yaml", ".yml")
_KEYS = [field.name for field in fields(Resource)]
_EXAMPLE = "one line for each user, such as '- {ports: 2, comb_offset: 1}'"


def _resource(item: Any, loader: yaml.SafeLoader) -> Resource:
    """Numbers are read from their text, as YAML would take 010 for 8."""
    if not isinstance(item, yaml.MappingNode):
        raise ValueError(f"this is no resource; write {_EXAMPLE}")
    own = [key.value for key, _ in item.value]
    for key in (key for key in own if own.count(key) > 1):
        raise ValueError(f"{key} is given twice; begin each user with a dash")
    loader.flatten_mapping(item)
    settings: dict[str, Any] = {}
    for key, value in item.value:
        if key.value not in _KEYS:
            raise ValueError(
                f"unknown key {key.value!r:.40}; write 'key: value' with one of {', '.join(_KEYS)}"
            )
        text = value.value if isinstance(value, yaml.ScalarNode) else "a list"
        settings[key.value] = int(text) if re.fullmatch(r"[-+]?[0-9]{1,9}", text) else text
    return Resource(**settings)


def from_resources(path: Path, symbols: int, subcarriers: int, **when: int) -> list[Array]:
    """Each user's pilots `[N, T, K]`, on a whole slot or on just the symbols that are sounded."""
    users = []
    try:
        loader = yaml.SafeLoader(read_text(path))
        root = loader.get_single_node()
        if not isinstance(root, yaml.SequenceNode) or not root.value:
            raise ValueError(f"{path} is no list of SRS resources; write {_EXAMPLE}")
        for item in root.value:
            try:
                users.append(_resource(item, loader).pilots(subcarriers, **when).numpy())
                if not users[-1].any():
                    raise ValueError("it does not sound in this slot; check --slot and --frame")
            except ValueError as error:
                raise ValueError(f"{path}, line {item.start_mark.line + 1}: {error}") from None
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        raise ValueError(f"{path} is not valid YAML: {cause:.200}; write {_EXAMPLE}") from None
    sounded = np.concatenate(users).any((0, 2))
    if symbols not in (SYMBOLS, sounded.sum()):
        raise ValueError(
            f"the grid has {symbols} symbol(s), but {path} describes a slot of {SYMBOLS} with "
            f"{sounded.sum()} sounded; give one of the two, and name their axis symbol in --axes"
        )
    return users if symbols == SYMBOLS else [x[:, sounded] for x in users]


def from_arrays(path: Path, symbols: int, subcarriers: int) -> list[Array]:
    """Each user's pilots `[N, T, K]`, from one array `[U, N, T, K]` or from one for each user."""
    variables = list_variables([path])[0]
    parts = {name for variable in variables for name in variable.parts}
    grids = [v for v in variables if v.shape[-1:] == (subcarriers,) and v.name not in parts]
    fitting = all(v.shape[-2:-1] == (symbols,) for v in grids)
    if fitting and len(grids) == 1 and len(grids[0].shape) == 4:
        return list(grids[0].whole())
    numbers = [re.findall("[0-9]+", v.name) for v in grids]
    stems = {re.sub("[0-9]+", "", v.name) for v in grids}
    if fitting and len(stems) == 1 and all(len(v.shape) == 3 for v in grids):
        order = sorted(range(len(grids)), key=lambda i: list(map(int, numbers[i])))
        return [grids[i].whole() for i in order]
    raise ValueError(
        f"{path} holds {listing(variables)}; save the pilots as one array [users, ports, "
        f"{symbols}, {subcarriers}], or as [ports, {symbols}, {subcarriers}] for each user in "
        "numbered variables such as x0 and x1"
    )

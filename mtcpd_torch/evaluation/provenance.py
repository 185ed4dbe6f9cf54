"""A fingerprint of what a custom estimator is made of: arguments, source files and weights."""

from __future__ import annotations

import ast
import hashlib
import importlib.util
import json
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import reduce
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mtcpd_torch.evaluation.store import REVISIONS, fingerprint

_PACKAGE = __name__.partition(".")[0]


def _modules_along(name: str) -> Iterator[tuple[str, Path]]:
    """The name and file of each package and module in a dotted name. Nothing is imported."""
    parts = name.split(".")
    try:
        spec = importlib.util.find_spec(parts[0])
    except (ImportError, ValueError):
        return
    for count in range(1, len(parts) + 1):
        if spec is None:
            return
        if spec.origin and spec.has_location:
            yield ".".join(parts[:count]), Path(spec.origin)
        folders = list(spec.submodule_search_locations or [])
        spec = PathFinder.find_spec(parts[count], folders) if count < len(parts) else None


def locate(name: str) -> Any:
    """Import what a dotted name stands for."""
    modules = [module for module, _ in _modules_along(name)] or name.split(".")[:1]
    attributes = name.split(".")[modules[-1].count(".") + 1 :]
    return reduce(getattr, attributes, importlib.import_module(modules[-1]))


def _imported_by(module: str, file: Path) -> Iterator[str]:
    """The dotted names that a source file imports, inside its functions too."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    with suppress(SyntaxError, ValueError):  # importing the file will report it
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and (package or not node.level):
                base = "." * node.level + (node.module or "")
                with suppress(ImportError):
                    base = importlib.util.resolve_name(base, package)
                    yield from (f"{base}.{alias.name}" for alias in node.names)


def is_own(file: Path) -> bool:
    """Whether a file is the user's: neither ours, nor Python's, nor of an installed package."""
    others = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    others.append(str(Path(__file__).parents[1]))
    return file.is_file() and not any(file.is_relative_to(folder) for folder in others)


def _texts(value: Any, key: Any = None) -> Iterator[tuple[Any, str]]:
    """Every text in nested arguments, with its key."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _texts(inner, name)
    elif isinstance(value, list):
        for inner in value:
            yield from _texts(inner)
    elif isinstance(value, str):
        yield key, value


def source_files(arguments: Mapping[str, Any]) -> dict[str, Path]:
    """By module, the files of each `_target_`, and all of the user's own that those import."""
    targets = [text for key, text in _texts(arguments) if key == "_target_"]
    files, pending = dict[str, Path](), list(targets)
    while pending:
        name = pending.pop()
        if name.partition(".")[0] == _PACKAGE:
            files[_PACKAGE] = Path(__file__)
            continue
        for module, file in _modules_along(name):
            own = is_own(file)
            if module not in files and (own or name in targets):
                files[module] = file
                pending += _imported_by(module, file) if own and file.suffix == ".py" else []
    return files


_SEEN: dict[str, str] = {}
"""The fingerprint of each source file when this process last used it."""


def forget_if_edited(files: Mapping[str, Path]) -> None:
    """Have Python import these modules again, if one has changed since this process used it."""
    now = {module: fingerprint([file]) for module, file in files.items() if is_own(file)}
    if any(_SEEN.get(module, current) != current for module, current in now.items()):
        for module in now:
            sys.modules.pop(module, None)
    _SEEN.update(now)


def _named_files(arguments: Mapping[str, Any], output: Path) -> Iterator[Path]:
    """The files that arguments name, and those in the folders that they name."""
    for key, text in _texts(arguments):
        with suppress(OSError, ValueError, RuntimeError):  # most texts are no path
            path = Path(text).expanduser().resolve()
            if key == "_target_" or not text or output.resolve().is_relative_to(path):
                continue
            inside = sorted(path.rglob("*")) if path.is_dir() else [path]
            yield from (file for file in inside if file.is_file())


def _weights(estimator: Any) -> str:
    """This also covers a checkpoint that the source code names."""
    total = hashlib.sha256()
    for value in estimator.state_dict().values() if isinstance(estimator, nn.Module) else ():
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
            dense = value.int_repr() if value.is_quantized else value.to_dense()
            flat = dense.detach().cpu().resolve_conj().contiguous().view(-1)
            total.update(flat.view(torch.uint8).numpy().data)
    return total.hexdigest()


def identify(arguments: Mapping[str, Any], estimator: Any, output: Path) -> str | None:
    """A SHA-256 that changes when the `estimator` built from `arguments` may have changed.

    It is None for code that was defined in a notebook or in the running script.
    """
    if any(key == "_target_" and text.startswith("__main__.") for key, text in _texts(arguments)):
        return None
    sources = {
        module: REVISIONS["auto"] if module == _PACKAGE else fingerprint([file])
        for module, file in source_files(arguments).items()
    }
    parts = [arguments, sources, fingerprint([*_named_files(arguments, output)])]
    text = json.dumps([*parts, _weights(estimator)], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()

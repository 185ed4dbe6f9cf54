"""From Hydra's settings to a checked configuration and its folder, or to a plain error."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from mtcpd_torch.evaluation.choices import DATASETS
from mtcpd_torch.evaluation.config import Config


def register_schema() -> None:
    """Tell Hydra of the typed configuration that the files in `conf/` build on."""
    store = ConfigStore.instance()
    store.store("schema", Config)
    for name, schema in DATASETS.items():
        store.store(f"{name}_schema", schema)
    OmegaConf.register_new_resolver("either", lambda a, b: a or b, replace=True)


def checked(settings: DictConfig, live: Mapping[str, Any]) -> Config:
    """The configuration, with the `live` objects among its custom estimators."""
    config = cast("Config", OmegaConf.to_object(settings))
    unknown = [key for key in settings if key not in Config.__dataclass_fields__]
    if unknown:
        raise ValueError(f"unknown key {unknown[0]!r}; see --help for the keys")
    config.check(list(live))
    return config


def digest(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:8]


def folder_of(config: Config) -> Path:
    """The default is named after the settings, so that the same command resumes."""
    paths = [getattr(config.dataset, "path", None), *filter(None, [config.array.path])]
    settings = digest([config.identity(), *paths])
    default = f"outputs/{config.experiment}-{config.dataset.name}-{settings}"
    return Path(config.output_dir or default).expanduser()


def _explain(error: BaseException, origins: Mapping[str, Path]) -> str:
    """The gist of one of Hydra's or OmegaConf's long messages."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [repr(error)]
    if isinstance(error, YAMLError):
        return f"a config file is not valid YAML: {' '.join(lines)}"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read {error.override!r}; write key=value or key=[a,b], and put text in two "
            "pairs of quotes, as in \"dataset.path='h (1).npy'\""
        )
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required; add {error.full_key}=..."
    if isinstance(error, MissingConfigException) and error.options:
        return f"{lines[0].rpartition(': ')[2]}; choose one of {', '.join(error.options)}"

    cause = error.__cause__ or error.__context__
    detail = str(cause).partition("\n")[0] if isinstance(cause, OmegaConfBaseException) else ""
    in_file = re.match("In '(.*?)':", lines[0])
    key = getattr(cause, "full_key", None)
    if in_file:
        file = origins.get(in_file[1], in_file[1])
        if file == "experiment/mobility":
            return "experiment=mobility needs moving links; use dataset=uma, or file for sequences"
        if in_file[1].startswith("experiment/") and "DictConfig" in str(error):
            return f"{file}: begin with '# @package _global_'"
        if re.search("value 'None'|is not Optional", detail):
            return f"{file}: the key {key} is empty; give it a value, or remove the line"
        lines[0] = f"{file}, key {key}" if key else str(file) + lines[0][in_file.end() - 1 :]
    parts = dict.fromkeys(part.rstrip(".") for part in (lines[0], detail) if part)
    return f"{': '.join(parts)}; see --help for the keys and their values"


@contextmanager
def explained(origins: Mapping[str, Path]) -> Iterator[None]:
    """Raise Hydra's errors as a ValueError. `origins` has the user's files by Hydra's names."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise ValueError(_explain(error, origins)) from error

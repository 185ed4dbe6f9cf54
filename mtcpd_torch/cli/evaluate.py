"""`mtcpd-eval`: the Hydra entry point."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from tqdm import tqdm
from yaml import YAMLError

from mtcpd_torch import __version__
from mtcpd_torch.cli import configs
from mtcpd_torch.cli.errors import plain_errors, say
from mtcpd_torch.evaluation.config import DATASETS, Config

if TYPE_CHECKING:
    from mtcpd_torch.evaluation.team import Team

_COLUMNS = {
    "snr_db": ("SNR dB", "g"),
    "speed_kmh": ("km/h", "g"),
    "rank": ("rank", ".1f"),
    "error_median": ("error", ".3f"),
    "nmse_db": ("NMSE dB", ".2f"),
    "se1_median": ("SE 1", ".2f"),
    "se2_median": ("SE 2", ".2f"),
    "seconds_per_realization": ("s/link", ".4f"),
}


def _table(rows: Sequence[dict[str, Any]]) -> str:
    columns = {name: column for name, column in _COLUMNS.items() if name in rows[0]}
    lines = [f"{'estimator':<16}" + "".join(f"{title:>9}" for title, _ in columns.values())]
    for row in rows:
        cells = (
            format(row[c], f) if math.isfinite(row[c]) else "-" for c, (_, f) in columns.items()
        )
        lines.append(f"{row['estimator']:<16}" + "".join(f"{cell:>9}" for cell in cells))
    return "\n".join(lines)


def _folder(config: Config) -> Path:
    """The job's folder. The default is named after the settings, so the same command resumes."""
    settings = json.dumps([config.identity(), getattr(config.dataset, "path", None)])
    digest = hashlib.sha256(settings.encode()).hexdigest()[:8]
    default = f"outputs/{config.experiment}-{config.dataset.name}-{digest}"
    folder = Path(config.output_dir or default).expanduser()
    job = HydraConfig.get()
    if job.mode != RunMode.MULTIRUN:
        return folder
    given = OverridesParser.create().parse_overrides(
        [a for a in sys.argv if re.match(r"[^-].*=", a)]
    )
    swept = {override.get_key_element() for override in given if override.is_sweep_override()}
    values = [text for text in job.overrides.task if text.partition("=")[0] in swept]
    return folder / (re.sub(r"[^\w.,=+-]", "_", ",".join(values)) or str(job.job.num))


class _Bar:
    """A progress bar that appears once the job is accepted."""

    _bar: Any = None

    def show(self, share: float, computed: bool) -> None:
        if self._bar is None:
            layout = "{l_bar}{bar}| {elapsed} elapsed, {remaining} left"
            interval = 0.2 if sys.stderr.isatty() else 10
            self._bar = tqdm(
                total=1.0, bar_format=layout, mininterval=interval, miniters=0, smoothing=0
            )
        if not computed:  # stored work says nothing of the time left
            self._bar.initial += share - self._bar.n
        self._bar.update(share - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _job(settings: DictConfig, joined: Callable[[], Team]) -> None:
    config = cast("Config", OmegaConf.to_object(settings))
    unknown = [key for key in settings if key not in Config.__dataclass_fields__]
    if unknown:
        raise ValueError(f"unknown key {unknown[0]!r}; see --help for the keys")
    config.check()
    from mtcpd_torch.evaluation.sweep import evaluate  # with torch, which takes seconds

    folder, team = _folder(config), joined()
    with closing(_Bar()) as bar:
        show = bar.show if team.leads else lambda *_: None
        rows = evaluate(config, folder, team, show, partial(say, "mtcpd-eval"))
    if team.leads:
        print(f"{_table(rows)}\n\nResults and plots are in {folder}")


def _explain(error: BaseException) -> str:
    """The gist of one of Hydra's or OmegaConf's long messages."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [repr(error)]
    if isinstance(error, YAMLError):
        return f"a config file is not valid YAML: {' '.join(lines)}"
    if lines[0].startswith("In 'experiment/") and "DictConfig" in str(error):
        return f"{lines[0].partition(':')[0]}: begin with '# @package _global_'"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write key=value or key=[a,b], and quote any text"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required; add {error.full_key}=..."
    if isinstance(error, MissingConfigException) and error.options:
        return f"{lines[0].rpartition(': ')[2]}; choose one of {', '.join(error.options)}"
    cause = error.__cause__ or error.__context__
    detail = str(cause).partition("\n")[0] if isinstance(cause, OmegaConfBaseException) else ""
    parts = dict.fromkeys(part.rstrip(".") for part in (lines[0], detail) if part)
    return f"{': '.join(parts)}; see --help for the keys and their values"


@contextmanager
def _plain_errors() -> Iterator[None]:
    stopped = "finished shards are kept, and the same command resumes"
    with plain_errors("mtcpd-eval", stopped, "free some, or start anew with a smaller shard_size"):
        try:
            yield
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            raise ValueError(_explain(error)) from error


def main() -> None:
    store = ConfigStore.instance()
    store.store("schema", Config)
    for name, schema in DATASETS.items():
        store.store(f"{name}_schema", schema)
    OmegaConf.register_new_resolver("either", lambda a, b: a or b, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, and not print

    if "--version" in sys.argv[1:]:
        print(__version__)
        return

    with _plain_errors(), ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(setattr, sys, "argv", sys.argv)
        sys.argv = [sys.argv[0], *configs.prepare(sys.argv[1:], Path(folder))]

        @cache
        def joined() -> Team:
            from mtcpd_torch.evaluation.team import assemble

            return stack.enter_context(assemble())

        # Hydra would add a line of its own to an error that left the job.
        job = _plain_errors()(lambda settings: _job(settings, joined))
        hydra.main(folder, "config", version_base="1.3")(job)()

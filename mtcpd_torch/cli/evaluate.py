"""`mtcpd-eval`: the Hydra entry point."""

from __future__ import annotations

import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

from mtcpd_torch import __version__
from mtcpd_torch.cli import composing, configs
from mtcpd_torch.cli.errors import plain_errors, say
from mtcpd_torch.cli.progress import Bar

if TYPE_CHECKING:
    from mtcpd_torch.evaluation.team import Team

_COLUMNS = {
    "snr_db": ("SNR dB", "g"),
    "speed_kmh": ("km/h", "g"),
    "users": ("users", "d"),
    "rank": ("rank", ".1f"),
    "error_median": ("error", ".3f"),
    "nmse_db": ("NMSE dB", ".2f"),
    "se1_median": ("SE 1", ".2f"),
    "se2_median": ("SE 2", ".2f"),
    "sum_rate": ("sum rate", ".2f"),
    "seconds_per_realization": ("seconds", ".4f"),
}


def _table(rows: Sequence[dict[str, Any]]) -> str:
    filled = {name for row in rows for name in _COLUMNS if math.isfinite(row.get(name, math.nan))}
    columns = {name: column for name, column in _COLUMNS.items() if name in filled}
    width = max(16, *(len(row["estimator"]) for row in rows))
    lines = [f"{'estimator':<{width}}" + "".join(f"{title:>9}" for title, _ in columns.values())]
    for row in rows:
        cells = (
            format(row[c], f) if math.isfinite(row[c]) else "-" for c, (_, f) in columns.items()
        )
        lines.append(f"{row['estimator']:<{width}}" + "".join(f"{cell:>9}" for cell in cells))
    return "\n".join(lines)


def _swept_values() -> list[str] | None:
    """The overrides that set this job of a multirun apart, or None outside one."""
    job = HydraConfig.get()
    if job.mode != RunMode.MULTIRUN:
        return None
    given = OverridesParser.create().parse_overrides(
        [a for a in sys.argv if re.match(r"[^-].*=", a)]
    )
    swept = {override.get_key_element() for override in given if override.is_sweep_override()}
    return [text for text in job.overrides.task if text.partition("=")[0] in swept]


def _job(settings: DictConfig, joined: Callable[[], Team], jobs: dict[Path, str]) -> None:
    """Run one job. In a multirun, the leader adds its folder and its name to `jobs`."""
    config = composing.checked(settings, {})
    from mtcpd_torch.evaluation.sweep import evaluate  # with torch, which takes seconds

    folder = composing.folder_of(config)
    team = joined()
    values = _swept_values()
    if values is not None:
        folder /= re.sub(r"[^\w.,=+-]", "_", ",".join(values)) or str(HydraConfig.get().job.num)
    with closing(Bar(team.leads)) as bar:
        rows = evaluate(config, folder, team, bar.show, partial(say, "mtcpd-eval"), {})
    if team.leads:
        print(f"{_table(rows)}\n\nResults and plots are in {folder}; open its report.html")
        if values is not None:
            jobs[folder] = ", ".join(text.lstrip("+") for text in values) or folder.name


def _report_jobs(jobs: dict[Path, str]) -> None:
    """One report over a multirun, in the folder above its jobs if they have only one."""
    from mtcpd_torch.evaluation.report import report_jobs

    folder, *others = {job.parent for job in jobs}
    if others or (folder / "manifest.json").exists():
        folder = Path("outputs", f"multirun-{composing.digest([*map(str, jobs)])}")
    print(f"\nThe report over all {len(jobs)} jobs is {report_jobs(jobs, folder)}")


@contextmanager
def _plain_errors(origins: dict[str, Path]) -> Iterator[None]:
    stopped = "finished shards are kept, and the same command resumes"
    saving = "free some, or start anew with a smaller shard_size"
    with plain_errors("mtcpd-eval", stopped, saving), composing.explained(origins):
        yield


def main() -> None:
    composing.register_schema()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, and not print

    if "--version" in sys.argv[1:]:
        print(__version__)
        return

    origins, jobs = dict[str, Path](), dict[Path, str]()
    with _plain_errors(origins), ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(setattr, sys, "argv", sys.argv)
        sys.argv = [sys.argv[0], *configs.prepare(sys.argv[1:], Path(folder), origins)]

        @cache
        def joined() -> Team:
            from mtcpd_torch.evaluation.team import assemble

            return stack.enter_context(assemble())

        # Hydra would add a line of its own to an error that left the job.
        job = _plain_errors(origins)(lambda settings: _job(settings, joined, jobs))
        hydra.main(folder, "config", version_base="1.3")(job)()
        if jobs:
            _report_jobs(jobs)

"""`mtcpd-eval` as a function, and the links that it evaluates on."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig
from torch import Tensor

from mtcpd_torch.cli import composing, configs
from mtcpd_torch.cli.errors import say
from mtcpd_torch.cli.progress import Bar
from mtcpd_torch.evaluation import sweep
from mtcpd_torch.evaluation.config import Config
from mtcpd_torch.evaluation.team import assemble


def _compose(words: list[str], folder: Path) -> DictConfig:
    """The settings, without disturbing a Hydra program of the caller's own."""
    name = "config"
    if words[-2:-1] == ["--config-name"]:
        *words, _, name = words
    for flag in (word for word in words if word.startswith("-")):
        raise ValueError(f"{flag} is for the command mtcpd-eval; call evaluate once for each job")
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(folder), version_base="1.3"):
            return hydra.compose(name, words)
    finally:
        GlobalHydra.instance().hydra = callers


def _configured(overrides: Sequence[str], live: Mapping[str, Any]) -> Config:
    if isinstance(overrides, str) or not all(isinstance(word, str) for word in overrides):
        raise TypeError(f"overrides must be a list of texts, as in ['seed=1'], not {overrides!r}")
    origins: dict[str, Path] = {}
    composing.register_schema()
    with tempfile.TemporaryDirectory() as files, composing.explained(origins):
        words = configs.prepare(list(overrides), Path(files), origins)
        return composing.checked(_compose(words, Path(files)), live)


def links(overrides: Sequence[str] = ()) -> Tensor:
    """The true channels that `evaluate` scores against with the same overrides.

    To train on other links than you report on, give a drawn data set another `seed`.

    Returns:
        Complex64 `[B, M, N, K]` on the CPU: links of unit norm, base-station antennas, UE antennas
        and subcarriers. Moving links are `[B, T, M, N, K]`, with one speed after the other.
    """
    return sweep.true_links(_configured(overrides, {}))


def evaluate(
    overrides: Sequence[str] = (), custom: Mapping[str, Callable[..., Any]] | None = None
) -> list[dict[str, Any]]:
    """Run or resume an evaluation, as `mtcpd-eval` does with the same overrides.

    Args:
        overrides: one setting each, such as `["dataset=uma", "snr_db=[-10,0]"]`.
        custom: further estimators by name, as modules or any other callables. Each gets
            `y[B, M, N, K]` (links, base-station antennas, UE antennas, subcarriers), and those of
            `noise_var[B]`, `pilots[K]`, `times[T]`, `at[A]` and `combiner[L, M]` that its
            signature names. It returns the channel, or an object with `.channel`. A live object
            is always run anew.

    Returns:
        The rows of `summary.csv`. The run's folder also gets the plots and `report.html`.

    Raises:
        ValueError: for a bad setting, or for a custom estimator that fails.
    """
    if not isinstance(custom, Mapping | None):
        raise TypeError("custom must map names to estimators, as in custom={'mine': model}")
    live = dict(custom or {})
    config = _configured(overrides, live)
    folder = composing.folder_of(config)
    tell = partial(say, "mtcpd-eval")
    with assemble() as team, closing(Bar(team.leads)) as bar:
        rows = sweep.evaluate(config, folder, team, bar.show, tell, live)
    if team.leads:
        tell(f"the report is {folder / 'report.html'}")
    return rows

"""A user's config files and overrides, in the forms that Hydra takes."""

from __future__ import annotations

import argparse
import re
import shutil
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from mtcpd_torch.files.text import read_text

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = next(p for p in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if p.is_dir())

_OWN = "_own"
"""The name that a user's main file gets, so that it can stand beside ours."""

_LISTS = (
    "snr_db",
    "estimators",
    "dataset.array",
    "mobility.speeds_kmh",
    "array.distances",
    "sounding.users",
)
_PANELS = re.compile(r"\d+(?:[xX\u00d7]\d+)?(?:,\d+[xX\u00d7]\d+)*")
_RECORDED = ("versions", "hardware")
"""What a run's saved config holds beside the settings."""


def _text(path: Path) -> str:
    """A YAML file's text, with no mark ahead of the comment that names its package."""
    # YAML would read a range such as -20:4:4 as one number to the base 60.
    text = re.sub(
        r"(?m)(:[ \t]+)([-+]?[\d.]+(?::[-+]?[\d.]+)+)(?=[ \t]*(#|$))", r"\1'\2'", read_text(path)
    )
    return re.sub(
        r"\A((?:[ \t]*(?:#.*)?\n)*)(?:%YAML.*\n)?---[ \t]*(?=\n|#)\n?", r"\1", text
    ).lstrip("\n")


def _as_main(text: str, folder: Path, chosen: set[str]) -> str:
    """A user's main file on top of ours. The groups `chosen` by overrides replace its own."""
    settings = yaml.safe_load(text) or {}
    if not isinstance(settings, dict):
        raise ValueError("the config file must hold keys and values, such as 'snr_db: [0, 10]'")
    defaults: list[Any] = settings.pop("defaults", None) or []
    if "schema" in defaults:  # a whole copy of ours
        return text
    groups: dict[str, Any] = {}
    for entry in (entry for entry in defaults if isinstance(entry, dict)):
        groups |= {key.removeprefix("override ").lstrip("/"): name for key, name in entry.items()}
    for group in (path.name for path in folder.iterdir() if path.is_dir()):
        value = settings.get(group)
        name = value.get("name") if isinstance(value, dict) else value
        known = (folder / group / f"{name}.yaml").exists()
        if known or (isinstance(value, str) and group != "experiment"):
            groups.setdefault(group, name)
        if group in chosen or (isinstance(value, str) and group in groups):
            settings.pop(group, None)
    others = [
        e for e in defaults if isinstance(e, str) and e.lstrip("/") not in ("config", "_self_")
    ]
    overrides = [{f"override /{group}": name} for group, name in groups.items()]
    settings = {key: value for key, value in settings.items() if key not in _RECORDED}
    return yaml.safe_dump(
        {"defaults": ["config", *others, "_self_", *overrides], **settings}, sort_keys=False
    )


def _parses(word: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([word])
    except HydraException:
        return False
    return True


def _in_hydras_grammar(word: str, sweeping: bool) -> str:
    """`snr_db=0,10` and `dataset.array=8x8` as lists, and ranges and free text in quotes."""
    word = f"++{word}" if word.startswith("custom.") else word  # Hydra wants that for a new key
    key, _, value = word.partition("=")
    if key == "dataset.array" and _PANELS.fullmatch(value):
        panels = (re.sub("[^0-9]", ",", panel) for panel in value.split(","))
        return f"{key}=" + ",".join(f"[{panel}]" for panel in panels)
    if key in _LISTS and "," in value and not sweeping and not set(value) & set("[(\"'"):
        return f"{key}=[{value}]"
    one_range = key in _LISTS and value.startswith("range(") and not sweeping
    text = value and key[:1] != "-" and value[0] not in "[{'\"" and not (sweeping and "," in value)
    if one_range or (text and not _parses(word)):
        # Backslashes count as escapes only ahead of a quote.
        escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + (m[2] and "\\'"), value)
        return f"{key}='{escaped}'"
    return word


def _use_sequences(folder: Path) -> None:
    """Let `experiment=mobility` mean its form for files, whose links bring their own sizes."""
    experiment = folder / "experiment" / "mobility.yaml"
    if experiment.read_bytes() == (CONF / "experiment" / experiment.name).read_bytes():
        shutil.copyfile(CONF / "experiment" / "sequences.yaml", experiment)


def prepare(words: list[str], folder: Path, origins: dict[str, Path]) -> list[str]:
    """Fill `folder` with our config files and the user's, and return Hydra's arguments.

    `origins` receives the path of each of the user's files, by the name that Hydra knows it by.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", type=Path)
    parser.add_argument("--config-name", "-cn")
    try:
        given, words = parser.parse_known_args(words)
    except argparse.ArgumentError as error:
        raise ValueError(f"{error}; see --help") from None
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(words))
    words = [_in_hydras_grammar(word, sweeping) for word in words]
    words.sort(key=lambda word: word not in ("-m", "--multirun"))  # Hydra takes no flag in between
    shutil.copytree(CONF, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    if "dataset=file" in words:
        _use_sequences(folder)
    if given.config_dir is None and given.config_name in (None, "config"):
        return words

    source = (given.config_dir or Path()).expanduser()
    if not source.is_dir():
        raise ValueError(f"the config folder {source} does not exist; check --config-dir")
    groups = [path.name for path in CONF.iterdir() if path.is_dir()]
    for path in (p for group in (*groups, "hydra/*") for p in source.glob(f"{group}/*.y*ml")):
        target = folder / path.relative_to(source).with_suffix(".yaml")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(_text(path), encoding="utf-8")
        origins[path.relative_to(source).with_suffix("").as_posix()] = path

    name = given.config_name or "config"
    files = [source / f"{name}{suffix}" for suffix in ("", ".yaml", ".yml")]
    main = next((path for path in files if path.is_file()), None)
    if main is None:
        if name != "config":
            raise ValueError(f"{files[1]} does not exist; check --config-dir and --config-name")
        return words
    text = _text(main)
    for path in main.parent.glob("*.yaml"):  # the files that it may build on
        if (
            path.stem != "config"
            and path != main
            and re.search(rf"-\s*{re.escape(path.stem)}\b", text)
        ):
            (folder / path.name).write_text(_text(path), encoding="utf-8")
            origins[path.stem] = path
    origins[_OWN] = main
    chosen = {word.partition("=")[0] for word in words}
    text = _as_main(text, folder, chosen)
    if "dataset" not in chosen and "dataset: file\n" in text:
        _use_sequences(folder)
    (folder / f"{_OWN}.yaml").write_text(text, encoding="utf-8")
    return [*words, "--config-name", _OWN]

"""From a configuration to the data set and the options that it stands for."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from pathlib import Path

import torch

from mtcpd_torch.evaluation import arrays, choices, sources
from mtcpd_torch.evaluation.config import Config
from mtcpd_torch.files.request import Request
from mtcpd_torch.options import Options

_SOUNDINGS = 8
"""The soundings before a prediction, unless the config gives their number."""


def options_for(config: Config, method: str) -> Options:
    """The estimator's options for one method, on the data set's panel."""
    tensorization = config.tensorization.sizes or config.tensorization.name
    return Options(
        config.dataset.array,
        method,
        backend=config.backend,
        polarization=getattr(config.dataset, "polarization", None),
        tensorization=tensorization if method == "mtcpd" else None,
        max_iter=config.max_iter,
        tol=config.tol,
    )


def _sequences(config: Config, source: sources.Source) -> sources.Source:
    """The first snapshots of each sequence in a file."""
    count = config.mobility.soundings or max(min(source.snapshots - 1, _SOUNDINGS), 1)
    if count >= source.snapshots:
        raise ValueError(
            f"{count} sounding(s) and the snapshot to predict need {count + 1} snapshots, and the "
            f"file's sequences have {source.snapshots}; check the axes, or lower mobility.soundings"
        )

    def read(start: int, stop: int) -> sources.Links:
        parts = (source.read(i, i + 1).channel[:, : count + 1].clone() for i in range(start, stop))
        return sources.Links(torch.cat(list(parts)))

    return replace(source, read=read, snapshots=count + 1)


def open_source(config: Config, speed_kmh: float | None = None) -> sources.Source:
    """The links of the data set. Drawn ones move if they are given a speed."""
    dataset, seed = config.dataset, config.seed
    panel = Options(dataset.array).panel
    if isinstance(dataset, choices.FileDataset):
        fields = {k: v for k, v in asdict(dataset).items() if k in Request.__dataclass_fields__}
        request = Request(**fields, option="dataset.{}=")
        source = sources.channel_files(Path(dataset.path).expanduser(), request)
        return sources.unblocked(_sequences(config, source) if config.moving else source)
    if isinstance(dataset, choices.SyntheticDataset):
        if array := arrays.array_of(config, dataset.subcarriers):
            sizes = (dataset.paths, dataset.ue_antennas, dataset.subcarriers)
            return arrays.waves_on(array, config.array.distances, seed, sizes)
        shape = (math.prod(panel), dataset.ue_antennas, dataset.subcarriers)
        return sources.plane_waves(seed, panel, shape, dataset.paths)
    if isinstance(dataset, choices.Tr38901Dataset):
        shape = (math.prod(panel), dataset.ue_antennas, dataset.subcarriers)
        scenario = {key: getattr(dataset, key) for key in ("scenario", "los", "carrier_frequency")}
        if speed_kmh is not None:
            steps = (config.mobility.soundings or _SOUNDINGS) + 1
            scenario |= {"speed": speed_kmh / 3.6, "interval": config.mobility.interval}
            return sources.moving(seed, dataset.bandwidth, shape, steps, array=panel, **scenario)
        return sources.tr38901(seed, dataset.bandwidth, shape, array=panel, **scenario)
    assert isinstance(dataset, choices.SampleDataset)
    if isinstance(dataset, choices.PathsDataset):
        path = Path(dataset.path).expanduser()
        return sources.unblocked(sources.path_file(path, dataset.bandwidth, dataset.subcarriers))
    return sources.path_file(sources.SAMPLE, dataset.bandwidth, dataset.subcarriers)

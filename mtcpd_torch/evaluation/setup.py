"""From a configuration to the data set and the options that it stands for."""

from __future__ import annotations

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mtcpd_torch.evaluation import config as schema
from mtcpd_torch.evaluation import sources
from mtcpd_torch.files.request import Request
from mtcpd_torch.options import Options


def options_for(config: schema.Config, method: str) -> Options:
    """The estimator's options for one method."""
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


def open_source(dataset: schema.Dataset, seed: int, **motion: Any) -> sources.Source:
    """The links of a data set. `motion` holds the last arguments of `draw_links`."""
    panel = Options(dataset.array).panel
    if isinstance(dataset, schema.FileDataset):
        told = {k: v for k, v in asdict(dataset).items() if k in Request.__dataclass_fields__}
        request = Request(**told, option="dataset.{}=")
        return sources.unblocked(sources.channel_files(Path(dataset.path).expanduser(), request))
    if isinstance(dataset, schema.SyntheticDataset):
        shape = (math.prod(panel), dataset.ue_antennas, dataset.subcarriers)
        return sources.plane_waves(seed, panel, shape, dataset.paths)
    if isinstance(dataset, schema.Tr38901Dataset):
        shape = (math.prod(panel), dataset.ue_antennas, dataset.subcarriers)
        scenario = {key: getattr(dataset, key) for key in ("scenario", "los", "carrier_frequency")}
        return sources.tr38901(seed, dataset.bandwidth, shape, array=panel, **scenario, **motion)
    assert isinstance(dataset, schema.SampleDataset)
    if isinstance(dataset, schema.PathsDataset):
        path = Path(dataset.path).expanduser()
        return sources.unblocked(sources.path_file(path, dataset.bandwidth, dataset.subcarriers))
    return sources.path_file(sources.SAMPLE, dataset.bandwidth, dataset.subcarriers)

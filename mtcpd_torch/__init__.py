"""Training-free MIMO-OFDM channel denoising by mode-tensorized CP decomposition."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mtcpd_torch import srs
    from mtcpd_torch.arrays import AntennaArray
    from mtcpd_torch.calibration import calibrate
    from mtcpd_torch.cli.notebook import evaluate, links
    from mtcpd_torch.decomposition import Decomposition, decompose
    from mtcpd_torch.estimator import ChannelEstimator, estimate
    from mtcpd_torch.kernels import compile
    from mtcpd_torch.receiver import receive
    from mtcpd_torch.result import Estimate, Paths
    from mtcpd_torch.tracker import Tracker

__all__ = [
    "AntennaArray",
    "ChannelEstimator",
    "Decomposition",
    "Estimate",
    "Paths",
    "Tracker",
    "calibrate",
    "compile",
    "decompose",
    "estimate",
    "evaluate",
    "links",
    "receive",
    "srs",
]
__version__ = "0.4.0"


_HOMES = {
    "AntennaArray": "arrays",
    "ChannelEstimator": "estimator",
    "Decomposition": "decomposition",
    "Estimate": "result",
    "Paths": "result",
    "Tracker": "tracker",
    "calibrate": "calibration",
    "compile": "kernels",
    "decompose": "decomposition",
    "estimate": "estimator",
    "evaluate": "cli.notebook",
    "links": "cli.notebook",
    "receive": "receiver",
}


def __getattr__(name: str) -> Any:
    """Import torch on first use, so that a command can answer `--help` without it."""
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    if name in ("arrays", "calibration", "decomposition", "estimator", "options", "result", "srs"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""Training-free MIMO-OFDM channel denoising by mode-tensorized CP decomposition."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mtcpd_torch.arrays import AntennaArray
    from mtcpd_torch.calibration import calibrate
    from mtcpd_torch.cli.notebook import evaluate, links
    from mtcpd_torch.decomposition import Decomposition, decompose
    from mtcpd_torch.estimator import ChannelEstimator, estimate
    from mtcpd_torch.result import Estimate, Paths

__all__ = [
    "AntennaArray",
    "ChannelEstimator",
    "Decomposition",
    "Estimate",
    "Paths",
    "calibrate",
    "decompose",
    "estimate",
    "evaluate",
    "links",
]
__version__ = "0.3.0"


def __getattr__(name: str) -> Any:
    """Import torch on first use, so that a command can answer `--help` without it."""
    homes = ("decomposition", "estimator", "result", "options", "arrays", "calibration")
    if name in ("evaluate", "links"):  # these also need Hydra and Matplotlib
        return getattr(import_module(f"{__name__}.cli.notebook"), name)
    for home in homes if name in (*__all__, *homes) else ():
        module = import_module(f"{__name__}.{home}")
        globals().update({key: value for key, value in vars(module).items() if key in __all__})
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

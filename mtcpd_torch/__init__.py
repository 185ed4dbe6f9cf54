"""Training-free MIMO-OFDM channel denoising by mode-tensorized CP decomposition."""

from mtcpd_torch.decomposition import Decomposition, decompose
from mtcpd_torch.estimator import ChannelEstimator, estimate
from mtcpd_torch.result import Estimate, Paths

__all__ = ["ChannelEstimator", "Decomposition", "Estimate", "Paths", "decompose", "estimate"]
__version__ = "0.1.0"

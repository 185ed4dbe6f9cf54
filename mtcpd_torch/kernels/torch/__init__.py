"""The PyTorch back end: batched complex tensors, the same code on every device."""

from mtcpd_torch.kernels.torch.als import extract
from mtcpd_torch.kernels.torch.newton import refit

__all__ = ["extract", "refit"]

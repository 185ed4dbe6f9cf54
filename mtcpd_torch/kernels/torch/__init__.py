"""The PyTorch back end: batched complex tensors, the same code on every device."""

from mtcpd_torch.kernels.torch.als import extract

__all__ = ["extract"]

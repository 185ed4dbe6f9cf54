"""The sounding reference signal of 5G NR."""

from mtcpd_torch.srs.resource import Resource

__all__ = ["Resource"]

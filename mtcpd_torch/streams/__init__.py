"""Streams that share a slot's resource grid."""

from mtcpd_torch.streams.slot import Streams

__all__ = ["Streams"]

"""The Sionna block's pickles of release 0.2.0 name this class here."""

from mtcpd_torch.streams.sharing import Bundle

__all__ = ["Bundle"]

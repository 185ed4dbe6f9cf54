"""How good an estimate is: its error, and the rate of a precoder designed from it."""

from __future__ import annotations

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.numerics.algebra import energy, power
from mtcpd_torch.numerics.batching import in_pieces

_AT_ONCE = 2**14
"""cuSOLVER's batched eigensolver is reported to fail above about 32,000 matrices."""

_NO_STREAM = 1e-6
"""A stream is not sent if the estimate gives it less than this share of the first one's gain."""


def _top_eigenpairs(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Up to two of the largest eigenvalues `[..., P]` and their vectors `[..., N, P]`."""
    if gram.shape[-1] != 2:
        pieces = map(torch.linalg.eigh, gram.flatten(0, -3).split(_AT_ONCE))
        values, vectors = (
            torch.cat(x).unflatten(0, gram.shape[:-2]) for x in zip(*pieces, strict=True)
        )
        return values[..., -2:].flip(-1), vectors[..., -2:].flip(-1)
    # LAPACK, called once per subcarrier, would cost more than all other metrics together.
    a, d, b = gram[..., 0, 0].real, gram[..., 1, 1].real, gram[..., 0, 1]
    radius = torch.hypot((a - d) / 2, b.abs())
    angle = torch.atan2(b.abs(), (a - d) / 2) / 2
    cosine = angle.cos().to(b.dtype)
    sine = torch.polar(angle.sin(), -b.angle())
    vectors = torch.stack([cosine, -sine.conj(), sine, cosine], -1).unflatten(-1, (2, 2))
    return torch.stack([(a + d) / 2 + radius, (a + d) / 2 - radius], -1), vectors


def _products(estimate: Tensor, channel: Tensor) -> Tensor:
    """`Hhat^H Hhat` and `Hhat^H H` per subcarrier, as `[B, 2, N, N, K]`."""
    left = estimate.conj_physical()[:, :, :, None]
    return torch.stack([(left * right[:, :, None]).sum(1) for right in (estimate, channel)], 1)


def spectral_efficiency(channel: Tensor, estimate: Tensor, snr_db: float) -> Tensor:
    """The mean rates `[B, 2]` in bps/Hz with one and two streams; NaN if there is no second.

    Both tensors are `[B, M, N, K]`. The precoder holds the estimate's first left singular vectors.
    """
    products = in_pieces(_products, estimate, channel).to(torch.complex128)
    gram, cross = rearrange(products, "b two i j k -> two b k i j")
    values, vectors = _top_eigenpairs(gram)
    sent = values > _NO_STREAM * values[..., :1]
    noise = energy(channel, 3).double() / channel[0].numel() / 10 ** (snr_db / 10)
    scale = torch.where(sent, (values * noise[:, None, None]).rsqrt(), 0)
    effective = (vectors.conj()[..., None] * cross[..., None, :]).sum(2) * scale[..., None]

    gains = energy(effective)
    one = torch.log2(1 + gains[..., 0]).mean(1)
    if min(channel.shape[1:3]) < 2:
        return torch.stack([one, torch.full_like(one, torch.nan)], 1)
    leak = power((effective[:, :, 0].conj() * effective[:, :, 1]).sum(-1))
    return torch.stack([one, torch.log2((1 + gains / 2).prod(-1) - leak / 4).mean(1)], 1)


def measure(channel: Tensor, estimate: Tensor, downlink_snr_db: float) -> dict[str, Tensor]:
    """The metrics `[B]` of an estimate `[B, M, N, K]` of unit-norm links."""
    slices = in_pieces(lambda a, b: energy(a - b).sum(1), estimate, channel).double()
    rates = spectral_efficiency(channel, estimate, downlink_snr_db)
    return {
        "error": slices.sum(1).sqrt(),
        "slice_error": slices.sqrt().mean(1),
        "se1": rates[:, 0],
        "se2": rates[:, 1],
    }

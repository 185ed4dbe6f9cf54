"""How good an estimate is: its error, and the rate of a precoder designed from it."""

from __future__ import annotations

import torch
from einops import einsum, rearrange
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


def sum_rate(channel: Tensor, estimate: Tensor, snr_db: float) -> Tensor:
    """The rate `[B]` in bps/Hz of regularised zero forcing, with one stream for each user.

    Both tensors are `[B, U, M, N, K]`. A user's column of G is its estimate along its strongest
    direction over the ports, and the precoder is `G (G^H G + U noise I)^-1` with columns of equal
    power. Each user has an MMSE receiver, and `snr_db` is that of a channel of power 1.
    """
    (users, _, ports), noise = channel.shape[1:4], 10 ** (-snr_db / 10)
    h, known = (x.to(torch.complex128) for x in (channel, estimate))
    strongest = _top_eigenpairs(einsum(known.conj(), known, "b u m i k, b u m j k -> b u i j"))[1]
    g = einsum(known, strongest[..., 0], "b u m n k, b u n -> b k m u")
    ridge = users * noise * torch.eye(users, device=h.device)
    precoder = torch.linalg.solve(g.mH @ g + ridge, g, left=False)
    precoder = torch.nn.functional.normalize(precoder, dim=2, eps=1e-300) / (users * noise) ** 0.5
    heard = einsum(h.conj(), precoder, "b u m n k, b k m v -> b k u n v")
    others = heard * (1 - torch.eye(users, device=h.device))[:, None]
    total, rest = (torch.eye(ports, device=h.device) + x @ x.mH for x in (heard, others))
    return (torch.linalg.det(total) / torch.linalg.det(rest)).real.log2().sum(2).mean(1)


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

"""Users who share a sounding symbol, on the shipped links. The noise has unit power."""

import numpy as np
import torch
from helpers import ROOT, db, randn, unit_power

import mtcpd_torch as mt

SPACING, SIZE, PANEL = 30e3, 288, (4, 8)


def pilots(offset=0, shift=0, ports=2, **settings):
    """`[N, 1, K]`."""
    settings = {"c_srs": 6, "comb_offset": offset, "cyclic_shift": shift} | settings
    return mt.srs.Resource(ports=ports, **settings).pilots(SIZE)[:, 13:]


def channels(snr_db, seed, longest=1.4e-6):
    """`[U, 32, 2, K]`, and the first arrivals in seconds. `longest` bounds the span of a link."""
    random = np.random.default_rng(seed)
    with np.load(ROOT / "mtcpd_torch/evaluation/sample.npz") as file:
        coeff, delay = file["coeff"][:, :32], file["delay"].astype(float)
    links = random.choice(np.flatnonzero(np.ptp(delay, axis=0) < longest), len(snr_db), False)
    arrivals = random.uniform(-0.2e-6, 0.2e-6, len(links))
    delay = delay[:, links] - delay[:, links].min(0) + arrivals
    cycles = random.random((*delay.shape, 1)) - delay[..., None] * SPACING * np.arange(SIZE)
    h = np.einsum("nmlu,luk->umnk", coeff[..., links], np.exp(2j * np.pi * cycles), optimize=True)
    scales = 10 ** (torch.tensor(snr_db, dtype=torch.float32) / 20)
    return unit_power(torch.tensor(h)) * scales.view(-1, 1, 1, 1), arrivals


def grid(h, sent, seed):
    y = sum(
        torch.einsum("mnk,ntk->mtk", own[:, : len(x)], x) for own, x in zip(h, sent, strict=True)
    )
    return y + randn(*y.shape, seed=seed)


def band(x):
    sounded = x.ne(0).any(0).any(0).nonzero()
    return slice(int(sounded[0]), int(sounded[-1]) + 1)


def errors(users, h, sent):
    """Each user's error and its claim on its own band, in dB over the noise."""
    rows = [
        (
            (e.channel - own[:, : len(x)]).abs().square()[..., band(x)],
            e.subcarrier_error_var[band(x)],
        )
        for e, own, x in zip(users, h, sent, strict=True)
    ]
    return np.array([[db(part.mean()) for part in row] for row in rows]).T


def alone(h, sent, seed):
    """The errors of `estimate` on each user's pilots, if nobody shared them."""
    users = []
    for number, (own, x) in enumerate(zip(h, sent, strict=True)):
        y = own[:, : len(x)] + randn(32, len(x), SIZE, seed=seed + number)
        users.append(mt.estimate(y, PANEL, pilots=x[0, 0] != 0))
    return errors(users, h, sent)[0]

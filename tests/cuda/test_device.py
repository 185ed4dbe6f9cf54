"""The branches that the code takes on CUDA, against the CPU's. They need no further package."""

from dataclasses import fields

import numpy as np
import pytest
import scenes
import sequences
import shapes
import torch
import users
from helpers import db, nmse_db, randn, waves

import mtcpd_torch as mt

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("ignore::UserWarning")]


def tensors_of(e):
    named = {f.name: getattr(x, f.name) for x in (e, e.paths) if x for f in fields(x)}
    named |= e.structure | {"noise_cov": e.noise_cov}
    return {name: x for name, x in named.items() if torch.is_tensor(x)}


def expected_dtype(name, dtype):
    if name in ("channel", "gains", "noise_cov", "_excess"):
        return dtype
    if name in ("spatial_frequency", "delay", "doppler", "direction", "distance"):
        return torch.float64
    flags = dict.fromkeys(("reliable", "valid", "detected"), torch.bool)
    return (flags | {"rank": torch.int64}).get(name, dtype.to_real())


def compare(cuda, y, h, array, **options):
    """Both devices give every field its dtype, and about the same errors."""
    y, h = torch.as_tensor(y), torch.as_tensor(h)
    here, there = (mt.estimate(x, array, **options) for x in (y, y.to(cuda)))
    for e, kind in ((here, "cpu"), (there, "cuda")):
        for name, x in tensors_of(e).items():
            assert (name, x.dtype, x.device.type) == (name, expected_dtype(name, y.dtype), kind)
    assert there.error_var.isfinite().all()
    errors = [(e.channel.cpu() - h).abs().square().flatten(1).mean(1) for e in (here, there)]
    gaps = [abs(db(a) - db(b)) for a, b in zip(*errors, strict=True)]
    # A path at its threshold may be found on one device alone.
    assert np.median(gaps) < 0.3
    assert max(gaps) < 3


def test_the_device_refuses_what_cuda_refuses(cuda):
    x = torch.ones(3, device=cuda)
    assert (x[1:] * 2).is_cuda
    assert x.cpu().numpy().sum() == 3
    with pytest.raises(TypeError):
        x.numpy()
    with pytest.raises(RuntimeError):
        x + torch.ones(3)


@pytest.mark.parametrize("seed", range(24))
def test_random_scenes_in_mixed_batches(cuda, seed):
    """A faulty sample beside a strong, a weak and an empty one."""
    s = scenes.draw(seed, 4, scenes.OF_RECEIVERS)
    white = scenes.gaussian(s.random, *s.h.shape)
    s.noise[1:] = white[1:] * np.array([0.01, 3, 0])[:, None, None, None]
    s.h[3] = 0
    y = s.y.astype((np.complex64, np.complex64, np.complex128)[seed % 3])
    compare(cuda, y, s.h, s.array, pilots=s.pilots, **s.options)


@pytest.mark.parametrize("seed", range(12))
def test_random_sequences_in_mixed_batches(cuda, seed):
    s = sequences.draw(seed)
    noise = randn(*s.y.shape).numpy() * s.pilots[:, None, None]
    y, h = np.stack([s.y, s.y + 2 * noise, 0 * s.y]), np.stack([s.h, s.h, 0 * s.h])
    compare(cuda, y, h, s.array, pilots=s.pilots[None], times=s.times, at=s.at)


@pytest.mark.parametrize("kind", ["circle", "squint", "near field", "combiner", "calibrated"])
def test_other_arrays_in_mixed_batches(cuda, kind):
    random, carrier, options = np.random.default_rng(0), 28e9, {}
    positions = shapes.cylinder(20, 1, carrier) if kind == "circle" else shapes.grid(24, 1, carrier)
    spacing, distances = 4e7 * (kind == "squint") or None, (0.3, 1 if "near" in kind else 1e3)
    h = shapes.links(random, 3, positions, shapes.band(carrier, spacing, 64), 2, distances)
    h = h.reshape(3, len(positions), 1, 64)
    gains = np.linspace(0.5, 1.5, 24) if kind == "calibrated" else None
    y = h = h if gains is None else h * gains[:, None, None]
    if kind == "combiner":
        options["combiner"] = scenes.gaussian(random, 16, 24) / 5
        y = np.einsum("lm,bmnk->blnk", options["combiner"], h)
    y = y + np.array([1, 0.02, 0.5])[:, None, None, None] * scenes.gaussian(random, *y.shape)
    array = mt.AntennaArray(positions, carrier, spacing, gains=gains)
    compare(cuda, y.astype(np.complex64), h, array, **options)


@pytest.mark.parametrize("method", ["steering", "mtcpd", "cpd"])
def test_the_other_methods(cuda, method):
    s = scenes.Scene(
        random := np.random.default_rng(0),
        scenes.waves(random, 3, (4, 2), 2, np.arange(48)),
        (4, 2),
        10,
    )
    compare(cuda, s.y, s.h, s.array, method=method, rank="noise", backend="torch")


def test_interference_on_a_large_array_needs_no_large_eigh(cuda, monkeypatch):
    """Before PyTorch 2.12, CUDA takes those one matrix at a time."""
    random, sizes, eigh = np.random.default_rng(0), [], torch.linalg.eigh
    s = scenes.Scene(random, scenes.uma(random, 2, (8, 8), 2, np.arange(256)), (8, 8), 0)
    scenes.interference(s, 0)
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(x.shape[-1]) or eigh(x))
    compare(cuda, s.y, s.h, s.array)
    assert 0 < max(sizes) <= 32


def test_users_and_their_trackers(cuda):
    """Two drops, with a shared comb and another root, through refits and searches."""
    sent = [users.pilots(), users.pilots(shift=3), users.pilots(1), users.pilots(1, sequence_id=9)]
    h = torch.stack([users.channels([0, -10, 5, -5], seed)[0] for seed in (0, 1)])
    errors = []
    for device in ("cpu", cuda):
        trackers = [mt.Tracker(users.PANEL) for _ in sent]
        for time in range(3):
            y = torch.stack([users.grid(own, sent, time) for own in h]).to(device)
            found = mt.receive(y, sent, users.PANEL, trackers=trackers, time=time)
        results = [*found, trackers[0].predict(3), *mt.receive(y, sent, users.PANEL)[:1]]
        assert {x.device.type for e in results for x in tensors_of(e).values()} == {y.device.type}
        truths = h[:, [0, 1, 2, 3, 0, 0]].unbind(1)
        errors.append([nmse_db(e.channel, own) for e, own in zip(results, truths, strict=True)])
    assert errors[1] == pytest.approx(errors[0], abs=1)


@pytest.mark.parametrize(("hops", "steps"), [(1, 20), (2, 7)])
def test_a_tracker_through_a_full_window_with_jumps_and_a_gap(cuda, hops, steps):
    h = torch.stack([waves((4, 2, 48), seed=seed) for seed in (0, 1)])
    errors = []
    for device in ("cpu", cuda):
        tracker = mt.Tracker((4, 2))
        for time in range(steps):
            now = h * torch.tensor([1, 1j ** (time * time // 3)]).view(2, 1, 1, 1)
            y = (now + 0.3 * randn(*h.shape, seed=time)) * (time != steps - 2)
            e = tracker.update(y.to(device), time, torch.arange(48) * hops // 48 == time % hops)
        errors.append(nmse_db(e.channel, now))
    assert errors[1] == pytest.approx(errors[0], abs=1)


def test_gradients_in_deterministic_mode(cuda):
    random = np.random.default_rng(0)
    s = scenes.Scene(random, scenes.waves(random, 2, (4, 2), 1, np.arange(64)), (4, 2), 10)
    gradients = []
    torch.use_deterministic_algorithms(True)
    try:
        for device in ("cpu", cuda):
            y = torch.tensor(s.h + s.noise).to(device).requires_grad_()
            out = mt.estimate(y, s.array, pilots=s.k % 2 == 0).channel
            gradients += torch.autograd.grad(out.abs().square().sum(), y)
    finally:
        torch.use_deterministic_algorithms(False)
    assert nmse_db(*gradients) < -80

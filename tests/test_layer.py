"""The estimator inside PyTorch programs."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import nmse_db, noisy, randn, waves
from torch.utils.data import DataLoader
from torch.utils.flop_counter import FlopCounterMode

import mtcpd_torch as mt
from mtcpd_torch.paper import rank

each_method = pytest.mark.parametrize("method", ["auto", "steering", "mtcpd", "cpd"])
H = torch.stack([waves((2, 4, 48), 2, seed=seed) for seed in range(3)])
Y = noisy(H, 5)
LAYER = mt.ChannelEstimator(array=(2, 4))


@each_method
def test_the_gradient_is_that_of_the_linear_map_from_input_to_output(method):
    h = torch.stack([H[0], H[1] * randn(8, 1, 1), randn(8, 2, 48, seed=3)])  # each filter's case
    y, probe = noisy(h.cdouble(), 10).requires_grad_(), randn(*h.shape, seed=4).cdouble()
    layer = mt.ChannelEstimator((2, 4), method, noise_var=0.1)
    out = layer(y)
    torch.testing.assert_close(out.detach(), layer(y.detach()))
    (gradient,) = torch.autograd.grad(out, y, probe)
    for g, x, p, o in zip(gradient, y, probe, out, strict=True):  # <J^H p, y> = <p, J y>
        torch.testing.assert_close((g.conj() * x).sum(), (p.conj() * o).sum())


def test_finite_differences_with_the_factors_held_fixed():
    """Deflation by hand, with the terms found once, has the gradient that the layer reports."""
    y = Y[0, :, :1].cdouble().requires_grad_()
    d = mt.decompose(y.reshape(2, 4, 48), max_rank=3)
    atoms = torch.einsum("rx,ry,rk->rxyk", *d.factors).reshape(3, *y.shape)

    def by_hand(x):
        residual = x
        for atom in atoms:
            residual = residual - atom * (atom.conj() * residual).sum()
        return x - residual

    step, probe = (randn(*y.shape, seed=seed).cdouble() for seed in (5, 6))
    (gradient,) = torch.autograd.grad(mt.ChannelEstimator((2, 4), "mtcpd", 3)(y), y, probe)
    difference = (by_hand(y + 1e-4 * step) - by_hand(y - 1e-4 * step)) / 2e-4
    torch.testing.assert_close((gradient.conj() * step).sum(), (probe.conj() * difference).sum())


def test_finite_differences_along_the_gains_of_auto():
    h = waves((2, 4, 48), paths=1).cdouble()
    y, probe = noisy(h, 40).requires_grad_(), h * (1 + 2j) + randn(*h.shape, seed=2)
    (gradient,) = torch.autograd.grad(LAYER(y), y, probe)
    for step in (h, 1j * h):
        difference = (LAYER(y + 1e-6 * step) - LAYER(y - 1e-6 * step)) / 2e-6
        expected = (probe.conj() * difference).sum().real.item()
        assert (gradient.conj() * step).sum().real == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
@each_method
def test_modes(mode, method):
    layer = mt.ChannelEstimator((2, 4), method)
    with mode():
        out = layer(Y.clone().requires_grad_())
    torch.testing.assert_close(out.detach(), layer(Y))


def denoised_batch(samples):
    return LAYER(torch.stack(samples))


@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_in_loader_workers_and_threads():
    expected = LAYER(Y)
    loader = DataLoader(list(Y), num_workers=2, collate_fn=denoised_batch, timeout=120)
    torch.testing.assert_close(torch.cat(list(loader)), expected)
    with ThreadPoolExecutor(3) as pool:
        torch.testing.assert_close(list(pool.map(LAYER, [Y] * 6)), [expected] * 6)


def test_copies_keep_their_options():
    layer = mt.ChannelEstimator((2, 4), "steering", 2, pilots=torch.arange(48) > 3)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert twin(Y).equal(layer(Y))
        assert repr(twin) == "ChannelEstimator(array=(2, 4), method='steering', rank=2)"


@each_method
def test_input_and_global_state_stay_as_they_were(method):
    rank.noise_capture.cache_clear()
    y, state, threads = Y.clone(), torch.get_rng_state(), torch.get_num_threads()
    mt.estimate(y, (2, 4), method, "noise")
    assert y.equal(Y)
    assert torch.get_rng_state().equal(state)
    assert torch.get_num_threads() == threads


@each_method
def test_views_and_numpy_arrays(method):
    layer = mt.ChannelEstimator((2, 4), method)
    frozen = Y.numpy().copy()
    frozen.flags.writeable = False
    forms = [
        Y.conj().resolve_conj().conj(),
        Y.permute(3, 1, 0, 2).contiguous().permute(2, 1, 3, 0),
        Y.repeat_interleave(2, -1)[..., ::2],
        Y.numpy()[..., ::-1].copy()[..., ::-1],
        Y.numpy().astype(">c8"),
        frozen,
    ]
    for form in forms:
        assert type(layer(form)) is type(form)
        assert torch.as_tensor(layer(form)).equal(layer(Y))
    assert isinstance(mt.estimate(frozen, (2, 4), method).rank, np.ndarray)


@each_method
def test_an_empty_batch(method):
    e = mt.estimate(Y[None, :0], (2, 4), method)
    assert (e.channel.shape, e.rank.shape, e.noise_var.shape) == (
        (1, 0, 8, 2, 48),
        (1, 0, 2),
        (1, 0),
    )


@each_method
@pytest.mark.parametrize("factor", [1e-15, 1e15, 1e-30, np.exp(1j).item()])
def test_scale_and_phase_do_not_matter(method, factor):
    layer = mt.ChannelEstimator((2, 4), method, "noise")  # terms that fit noise are chaotic
    assert nmse_db(layer(Y * factor) / factor, H) == pytest.approx(nmse_db(layer(Y), H), abs=0.02)


@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_complex32_is_refused():
    with pytest.raises(TypeError, match=r"\.to\(torch.complex64\)"):
        LAYER(Y.chalf())


NOT_EMULATED = pytest.mark.skipif(
    torch.cuda.is_available() and not torch.backends.cuda.is_built(),
    reason="on an emulated CUDA device, the transform fails before it reaches the layer",
)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("torch.vmap", lambda f, y: torch.vmap(f)(y)),
        pytest.param(
            "torch.func.grad",
            lambda f, y: torch.func.grad(lambda x: f(x).abs().sum())(y),
            marks=NOT_EMULATED,
        ),
        ("torch.jit.trace", lambda f, y: torch.jit.trace(f, (y,))),
    ],
)
def test_transforms_that_cannot_follow_the_data_are_refused_by_name(name, transform):
    with pytest.raises(Exception, match=f"does not support .*{name}"):
        transform(mt.ChannelEstimator((2, 2)), torch.ones(3, 4, 1, 16, dtype=torch.complex64))


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_counting_operations_changes_nothing(backend):
    y = torch.stack([noisy(waves((4, 2, 32)), 0, seed) for seed in range(3)])
    with FlopCounterMode(display=False):
        counted = mt.estimate(y, (4, 2), backend=backend, times=range(3)).channel
    assert nmse_db(counted, mt.estimate(y, (4, 2), backend=backend, times=range(3)).channel) < -80

"""The estimator in compiled and exported graphs."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import noisy, randn, waves

import mtcpd_torch as mt
from mtcpd_torch.calling.operator import GIVEN, as_text
from mtcpd_torch.options import Options

Y = noisy(torch.stack([waves((2, 4, 48), 2, seed=seed) for seed in range(3)]), 5)
CIRCLE = mt.AntennaArray(
    [[np.cos(a) / 20, np.sin(a) / 20, 0] for a in np.arange(8) * np.pi / 4],
    3.5e9,
    gains=np.exp(0.1j * np.arange(8)),
)
CALLS = {
    "plain": ({"array": (2, 4)}, {}, Y),
    "paper": ({"array": (2, 4), "method": "mtcpd", "rank": 3}, {"noise_var": 0.3}, Y[0]),
    "comb": ({"array": (2, 4)}, {"pilots": np.arange(48) % 2 == 0}, Y.cdouble()),
    "moving": ({"array": (8,)}, {"times": [0, 0.1, 0.2], "at": (0.2, 0.25)}, Y[:1] + 0.1 * Y),
    "dual": ({"array": (4,), "polarization": "interleaved"}, {"delay_range": (-0.1, 0.8)}, Y),
    "chains": ({"array": (2, 8)}, {"combiner": randn(8, 16)}, Y),
    "circle": ({"array": CIRCLE}, {}, Y),
}
each_call = pytest.mark.parametrize(("options", "given", "y"), CALLS.values(), ids=CALLS)
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)  # or Dynamo starts up the GPU
    torch.compiler.reset()


def compiled(function, **settings):
    return torch.compile(function, backend="aot_eager", **{"fullgraph": True} | settings)


@each_call
def test_a_whole_graph_gives_the_eager_result_and_gradient(options, given, y):
    layer, y = mt.ChannelEstimator(**options, **given), y.clone().requires_grad_()

    def model(y):
        return layer(2 * y) + 1

    out, expected = compiled(model)(y), model(y)
    probe = randn(*out.shape, seed=3).to(out.dtype)
    torch.testing.assert_close(out, expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(*(torch.autograd.grad(x, y, probe) for x in (out, expected)))


@each_call
@pytest.mark.parametrize("whole", [False, True])
def test_the_operator_keeps_pytorchs_rules(options, given, y, whole):
    tensors = [torch.as_tensor(given[name]) if name in given else None for name in GIVEN]
    text = as_text(*vars(Options(**options)).values())
    arguments = (y.clone().requires_grad_(), text, tensors, whole)
    checks = torch.library.opcheck(torch.ops.mtcpd.estimate.default, arguments)
    assert set(checks.values()) == {"SUCCESS"}


@each_call
def test_every_field_of_an_estimate_in_a_graph(options, given, y):
    def work(y):
        return mt.estimate(y, **options, **given)

    whole = not isinstance(options["array"], mt.AntennaArray)
    with torch._dynamo.config.patch(capture_dynamic_output_shape_ops=torch.__version__ < "2.10"):
        ours, expected = compiled(work, fullgraph=whole)(y), work(y)
    torch.testing.assert_close(ours.noise_cov, expected.noise_cov)
    for name in (field.name for field in dataclasses.fields(ours) if field.name != "_excess"):
        a, b = (getattr(e, name) for e in (ours, expected))
        torch.testing.assert_close(*((vars(a), vars(b)) if isinstance(b, mt.Paths) else (a, b)))


def test_layers_with_other_options_do_not_share_a_graph():
    run = compiled(lambda layer, y: layer(y))
    for rank in (1, 2):
        layer = mt.ChannelEstimator((2, 4), "steering", rank)
        torch.testing.assert_close(run(layer, Y), layer(Y))


def test_dates_leave_the_graph():
    layer = mt.ChannelEstimator((2, 4), times=np.arange(3).astype("datetime64[ms]"))
    torch.testing.assert_close(compiled(layer, fullgraph=False)(Y), layer(Y))


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_follows_new_data_of_any_batch_size(strict):
    layer, sizes = mt.ChannelEstimator((2, 4), noise_var=0.3), [{0: torch.export.Dim("batch")}]
    program = torch.export.export(layer, (0 * Y[:2],), dynamic_shapes=sizes, strict=strict)
    torch.testing.assert_close(program.module()(Y), layer(Y))


def test_a_saved_program_runs_in_another_process(tmp_path):
    layer = mt.ChannelEstimator(CIRCLE)
    torch.export.save(torch.export.export(layer, (Y,)), tmp_path / "layer.pt2")
    torch.save((Y, layer(Y)), tmp_path / "data.pt")
    script = (
        "import torch; from mtcpd_torch import ChannelEstimator; y, h = torch.load('data.pt'); "
        "torch.testing.assert_close(torch.export.load('layer.pt2').module()(y), h)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)

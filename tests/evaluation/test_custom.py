"""A user's own estimators, by `_target_` and as live objects."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import hydra
import numpy as np
import pytest
import torch
from helpers import ROOT, db, waves
from runs import SMALL, nmse, records, table

import mtcpd_torch as mt

MODELS = """
import torch
from own_helper import FACTOR

class Scale(torch.nn.Module):
    def __init__(self, checkpoint="fixed.pt", extra=1.0):
        super().__init__()
        self.drop, self.extra = torch.nn.Dropout(0.9), extra
        self.gain = torch.nn.Parameter(torch.load(checkpoint))

    def forward(self, y):
        return y * self.drop(self.gain) * self.extra * FACTOR

def load(checkpoint):
    return Scale(checkpoint)

def scaled(y, by=1.0):
    return y.mul_(by)

def raises(y):
    raise RuntimeError("two\\nlines")

def short(y):
    return y[..., 1:]

def real(y):
    return y.real

def huge(y):
    return y * 1e30

def wanders(y):
    import os
    os.makedirs("elsewhere", exist_ok=True)
    os.chdir("elsewhere")
    return y

def nothing(y):
    pass

def nan_later(y, noise_var):
    return y * (torch.nan if noise_var[0] < 1e-3 else 1)
"""
MINE = ["+custom.mine._target_=own_models.Scale", "+custom.mine.checkpoint=best (1).pt"]


@pytest.fixture(autouse=True)
def own_code(run, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("own_models.py").write_text(MODELS)
    Path("own_helper.py").write_text("FACTOR = 1\n")
    Path("own_other.py").write_text("def same(y):\n    return y\n")
    for name in ("best (1).pt", "fixed.pt"):
        torch.save(torch.tensor(0.5), name)
    yield
    for name in ("own_models", "own_helper", "own_other"):
        sys.modules.pop(name, None)


def test_classes_factories_and_functions_see_the_same_input_as_ours(run):
    run(
        *MINE,
        "+custom.made={_target_:own_models.load,checkpoint:fixed.pt}",
        "+custom.in-place={_target_:own_models.scaled,by:0.5}",
        "custom.same._target_=own_other.same",
        "+custom.layer={_target_:mtcpd_torch.ChannelEstimator,noise_var:null}",
        "+custom.paper={_target_:mtcpd_torch.estimate,method:cpd,rank:2}",
        "estimators=[none,auto,cpd-2]",
        "device=cpu",  # a GPU rounds by its batches
    )
    found = nmse()
    assert found["mine"] == pytest.approx(db((1 + 10**-0.5) / 4), abs=0.1)
    assert found["mine"] == found["made"] == found["in-place"]
    assert (found["same"], found["layer"]) == (found["none"], found["auto"])
    assert found["paper"] == pytest.approx(found["cpd-2"], abs=0.01)


@pytest.mark.parametrize("change", ["argument", "checkpoint", "source", "import", "fixed file"])
def test_a_change_outdates_that_estimator_alone(run, change):
    mine = MINE[:1] if change == "fixed file" else MINE
    settings = [*mine, "+custom.same._target_=own_other.same", "estimators=[none,same,mine]"]
    run(*settings)
    before, old = records(), nmse()["mine"]
    run(*settings)
    assert records() == before
    if change == "argument":
        settings.append("+custom.mine.extra=2")
    elif change == "source":
        Path("own_models.py").write_text(MODELS.replace("* FACTOR", "* 2"))
    elif change == "import":
        Path("own_helper.py").write_text("FACTOR = 2\n")
    else:
        torch.save(torch.tensor(1.0), "fixed.pt" if change == "fixed file" else "best (1).pt")
    run(*settings)
    assert {path.parent.name for path in before if records()[path] != before[path]} == {"mine"}
    assert nmse()["mine"] == nmse()["none"] != old
    assert len(list(Path("out/outdated/mine-revision-1").glob("*/*.npz"))) == 6


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("own_models.raises", "RuntimeError: two lines (own_models.py, line"),
        ("own_models.short", "the shape [2, 8, 2, 31]"),
        ("own_models.real", "float32"),
        ("own_models.huge", "overflow"),
        ("own_models.nothing", "NoneType"),
        ("own_models.Missing", "has no attribute 'Missing'"),
        ("own_missing.Scale", "No module named 'own_missing'"),
        ("own_helper.FACTOR", "no function"),
    ],
)
def test_a_broken_estimator_is_named_and_leaves_the_folder_as_it_was(run, refusal, target, words):
    run(*MINE, "estimators=[none,mine]")
    before = records()
    line = refusal(f"+custom.mine._target_={target}", "estimators=[none,mine]")
    assert "estimator 'mine'" in line
    assert words in line
    assert records() == before


def test_a_change_of_folder_does_not_move_the_results(run, tmp_path):
    run("+custom.mine._target_=own_models.wanders", "estimators=[none,mine]")
    assert nmse(tmp_path / "out")["mine"] == nmse(tmp_path / "out")["none"]
    assert not list((tmp_path / "elsewhere").iterdir())


def test_a_late_failure_keeps_what_was_stored(run, refusal):
    run("estimators=[none]")
    before = records()
    failing = ("+custom.a._target_=own_models.nan_later", "estimators=a", "snr_db=0,9")
    assert "NaN" in refusal(*failing, "device=cpu")
    assert before.items() < records().items()


def test_report_only_imports_nothing(run):
    run(*MINE, "estimators=mine")
    stored = table()
    del sys.modules["own_models"]
    Path("own_models.py").write_text("raise SystemExit")
    run("--config-dir", "out", "report_only=true", base=[])
    assert table() == stored


@pytest.mark.parametrize("name", ["auto", "Auto", "cpd-9", "a@b", "../up"])
def test_a_name_that_would_clash_is_refused(name):
    with pytest.raises(ValueError, match="name"):
        mt.evaluate(SMALL, custom={name: torch.clone})


def test_a_live_module_is_run_anew_and_left_as_it_was():
    seen = []

    class Mine(torch.nn.Module):
        gain = 1.0

        def forward(self, y, noise_var, pilots, times):
            seen.append((self.training, torch.is_grad_enabled(), noise_var, pilots, times))
            return SimpleNamespace(channel=self.gain * y)

    model, settings = Mine(), [*SMALL, "impairment=pilots", "snr_db=0", "estimators=none"]
    none, mine = mt.evaluate(settings, custom={"my net": model})
    assert (mine["estimator"], mine["nmse_db"]) == ("my net", none["nmse_db"])
    training, tracked, noise_var, pilots, times = seen[-2]
    assert (training, tracked, times, model.training) == (False, False, None, True)
    assert (noise_var.tolist(), pilots.tolist()) == ([1 / 512] * 4, [True, False] * 16)
    model.gain = 0
    assert mt.evaluate(settings, {"my net": model})[1]["nmse_db"] == pytest.approx(0, abs=1e-5)


def test_evaluate_works_inside_a_hydra_program_and_links_are_the_truth(tmp_path):
    truth, errors = mt.links(SMALL), []

    def note(y):
        errors.append(float((y.cpu() - truth[-len(y) :]).abs().max()))
        return y

    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        mt.evaluate([*SMALL, "snr_db=200", "estimators=none"], {"note": note})
        assert hydra.compose(overrides=["+own=1"]).own == 1
    assert truth.shape == (10, 8, 2, 32)
    assert errors[-1] < 1e-6


@pytest.mark.parametrize("impairment", ["none", "timing", "interference", "antennas"])
def test_sequences_from_a_file_with_impairments(impairment):
    turns = torch.exp(2j * torch.pi * 0.2 * torch.arange(7))[:, None, None, None]
    h = torch.stack([turns * waves((2, 4, 64), seed=seed)[..., :1] for seed in range(4)])
    h = h * torch.exp(-0.3j * torch.arange(64))
    np.save("h (1).npy", h.transpose(0, 1).numpy())
    seen = {}

    def turn(y, times, at):
        seen.update(shape=y.shape[1:], times=times.tolist(), at=at.tolist())
        return y[:, -1:] * turns[1].to(y)

    settings = ["experiment=mobility", "dataset=file", "dataset.path=h (1).npy", "snr_db=20"]
    settings += ["dataset.array=2x4", "dataset.axes=t n bs ue sc", f"impairment={impairment}"]
    own = {"turn": turn, "hold": torch.clone, "layer": mt.ChannelEstimator((2, 4))}
    found = {row["estimator"]: row["nmse_db"] for row in mt.evaluate(settings, own)}
    assert seen["shape"] == (6, *h.shape[2:])
    assert seen["times"] + seen["at"] == pytest.approx(2.5e-3 * np.arange(7))
    assert found["stale"] == pytest.approx(db(abs(1 - np.exp(0.4j * np.pi)) ** 2), abs=1e-3)
    assert max(found["predict"], found["layer"]) < found["turn"] - 3 < found["hold"] - 3
    inputs = {"none": -20, "interference": db(11) - 20}
    if impairment in inputs:
        assert found["turn"] == pytest.approx(inputs[impairment], abs=0.7)


def test_the_example_trains_and_evaluates():
    example = runpy.run_path(str(ROOT / "examples/own_network.py"))["main"]
    rows = example(["--steps=10", "dataset.realizations=8", "dataset.subcarriers=16", "snr_db=-5"])
    found = {row["estimator"]: row["nmse_db"] for row in rows}
    assert found["auto+network"] < found["network"] < 1

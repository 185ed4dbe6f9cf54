"""mtcpd-eval: its results, its refusals, and resuming."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, db, waves
from runs import LOOPBACK, SMALL, assert_same_results, nmse, records, table

import mtcpd_torch as mt
from mtcpd_torch.evaluation import batches, figures, report, shard, sources, store
from mtcpd_torch.evaluation.store import Store

LONG = [*SMALL, "dataset.realizations=16", "shard_size=2", "device=cpu"]
LONG += ["+custom.mine._target_=own_random.Dither"]
DITHER = """
import torch
class Dither(torch.nn.Linear):
    def __init__(self):
        super().__init__(1, 1)
    def forward(self, y):
        return y * self.weight + 0.01 * torch.randn_like(y)
"""
SCRIPT = [ROOT / "train_free_eval.py"]


def test_the_summary_is_what_the_library_gives(run, monkeypatch):
    monkeypatch.setattr(report, "draw", figures.draw)
    names = "[perfect,none,cpd-avg,mtcpd-pcm,mtcpd-noise,cpd-2,auto,steering,dft,lmmse,genie]"
    run(f"estimators={names}", "snr_db=0", r"label='=1+$\frac$'")
    rows = {row["estimator"]: row for row in table()}
    h = sources.plane_waves(0, (2, 4), (8, 2, 32), 3).read(0, 10).channel.cfloat()
    h /= h.flatten(1).norm(dim=1)[:, None, None, None]
    y = sources.add_noise(h, 0, 0, 0)[0]

    def errors(method, rank=None):
        return (
            (mt.estimate(y, (2, 4), method, rank, max_rank=6 if rank else None).channel - h)
            .flatten(1)
            .norm(dim=1)
        )

    best = min(range(1, 7), key=lambda rank: errors("cpd", rank).mean())
    assert float(rows["cpd-avg"]["rank"]) == best
    uses = {"cpd-avg": ("cpd", best), "cpd-2": ("cpd", 2), "auto": ("auto",)}
    for name, use in (uses | {f"mtcpd-{r}": ("mtcpd", r) for r in ("pcm", "noise")}).items():
        low, value, high = (float(rows[name][f"nmse_db{end}"]) for end in ("_low", "", "_high"))
        assert low < value < high
        assert value == pytest.approx(db(errors(*use).square().mean()), abs=0.01)
    assert float(rows["none"]["nmse_db"]) == pytest.approx(0, abs=0.2)
    assert float(rows["genie"]["nmse_db"]) < float(rows["lmmse"]["nmse_db"]) - 5
    assert rows["auto"]["label"] == r"'=1+$\frac$"
    assert len(list(Path("out").glob("*.png"))) == len(list(Path("out").glob("*.pdf"))) == 6
    config = yaml.safe_load(Path("out/config.yaml").read_text())
    assert (config["seed"], config["versions"]["torch"]) == (0, torch.__version__)


def test_results_do_not_depend_on_shards_or_on_the_rest_of_the_sweep(run):
    run("snr_db=[5]", "estimators=[auto,cpd-avg,lmmse]")
    run("shard_size=3", "output_dir=other", "estimators=[auto,cpd-avg,lmmse]")
    run("shard_size=3", "output_dir=other", "estimators=[auto,cpd-avg,lmmse]", "snr_db=[5]")
    assert_same_results("out", "other")


def test_only_new_or_damaged_work_is_computed(run, monkeypatch):
    run("estimators=[cpd-avg,mtcpd-avg,auto]", "device=cpu")  # a GPU rounds by its batches
    summary, before = table(), records()
    monkeypatch.setattr(batches, "decompose", None)
    damaged = sorted(path for path in before if path.parent.name == "auto")[:3]
    damaged[0].write_bytes(damaged[0].read_bytes()[:-40])
    data = bytearray(damaged[1].read_bytes())
    data[400] ^= 1
    damaged[1].write_bytes(data)
    shutil.copy(
        damaged[2].with_name(damaged[0].name).parent.parent / "cpd-terms" / damaged[2].name,
        damaged[2],
    )
    before = records()
    run("estimators=[cpd-avg,mtcpd-avg,auto,mtcpd-pcm]", "device=cpu")
    changed = {path for path, stamp in records().items() if stamp != before.get(path)}
    assert {path for path in changed if path.parent.name != "mtcpd-pcm"} == set(damaged)
    assert [row for row in table() if row["estimator"] != "mtcpd-pcm"] == summary


def test_a_stored_run_of_format_version_1_still_opens(run):
    shutil.unpack_archive(ROOT / "tests/stored/format-1.zip", "out")
    stored = table()
    Path("out/summary.csv").unlink()
    run("report_only=true", base=[])
    assert [row | {"revision": "1"} for row in stored] == table()
    manifest = json.loads(Path("out/manifest.json").read_text())
    assert manifest["format_version"] == 1
    run("dataset.realizations=4", "snr_db=5", "estimators=[cpd-avg,cpd-3,mtcpd-3]")
    run(
        "dataset.realizations=4", "snr_db=5", "estimators=[cpd-avg,cpd-3,mtcpd-3]", "output_dir=new"
    )
    assert_same_results("out", "new")


@pytest.mark.parametrize("release", ["0.2", "0.3"])
def test_the_runs_of_later_releases_open_and_resume(command, release):
    shutil.unpack_archive(ROOT / f"tests/stored/evaluation-{release}.zip", "out")
    stored = table()
    command("report_only=true", base=[])
    assert table() == stored
    assert "impairment.period=" in Path("out/report.html").read_text()
    command("--config-dir", "out", "dataset.realizations=8", base=[])
    assert [row["realizations"] for row in table()] == ["8", "8"]
    assert len(list(Path("out").glob("outdated/auto-*/*/*.npz"))) == 1


def test_conflicts_are_refused_by_name(run, refusal):
    run("estimators=[none]")
    assert "the limit is" in refusal("dataset.realizations=1000000000000")
    assert "seed was 0 and is now 1" in refusal("seed=1")
    assert "dataset.paths was 3 and is now 4" in refusal("dataset.paths=4")
    with Store(Path("out")).lock():
        assert "another job" in refusal()
    manifest = Path("out/manifest.json")
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 2'))
    assert "upgrade" in refusal()
    manifest.write_text("{")
    assert "damaged" in refusal()


def test_a_file_is_a_data_set_until_it_changes(run, refusal):
    h = torch.stack([waves((3, 8, 40), seed=seed) for seed in range(3)]).numpy()
    np.save("h.npy", 1e-20 * h)
    base = [
        "dataset=file",
        "dataset.path=h.npy",
        "dataset.array=[3,8]",
        "snr_db=0",
        "estimators=auto",
    ]
    assert "dataset.axes=" in refusal(base=base)
    base.append("dataset.axes='n bs ue sc'")
    run(base=base)
    assert (table()[0]["realizations"], table()[0]["se2_median"]) == ("3", "")
    assert float(table()[0]["nmse_db"]) < -15
    assert "path data" in refusal("estimators=[genie]", base=base)
    np.save("h.npy", h[::-1])
    assert "input file has changed" in refusal(base=base)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["snr=3"], "snr"),
        (["+snr=3"], "snr"),
        (["dataset.colour=3"], "colour"),
        (["seed=abc"], "abc"),
        (["seed=-1"], "seed"),
        (["snr_db=[low]"], "snr_db"),
        (["snr_db=[1,"], "\"dataset.path='h (1).npy'\""),
        (["snr_db=0:20:5"], "first:step:last"),
        (["+custom.mine.size=3"], "+custom.mine._target_="),
        (["experiment=mobility", "dataset=synthetic"], "uma, or file"),
        (["experiment=mobility", "dataset=file", "dataset.path=h.npy"], "need a time axis"),
        (["estimators=[mtcpd-best]"], "pcm-stop"),
        (["dataset=umb"], "synthetic"),
        (["dataset=paths"], "dataset.path"),
        (["dataset=paths", "dataset.path=no.mat"], "does not exist"),
        (["dataset.realizations=0"], "positive"),
        (["dataset.realizations=65"], "only 64"),
        (["dataset.array=[4,4]"], "64 base-station antennas"),
        (["tensorization=mixed", "dataset.subcarriers=100"], "product is 100"),
        (["backend=fast"], "numba"),
        (["device=cuda:99"], "device=cpu"),
        (["report_only=true"], "missing"),
    ],
)
def test_a_bad_config_gets_one_line(refusal, overrides, words):
    assert words in refusal(*overrides, base=[])
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("encoding", "head", "newline"),
    [
        ("utf-8-sig", "", "\n"),
        ("utf-16", "", "\r\n"),
        ("utf-16-le", "", "\n"),
        ("utf-8", "---\n", "\n"),
    ],
)
def test_a_users_yaml_is_read_however_it_was_saved(run, encoding, head, newline):
    Path("mine/experiment").mkdir(parents=True)
    text = "# @package _global_\nexperiment: own\ndrawn_realizations: 2\n"
    text += "estimators: [none]\nsnr_db: [7]\n"
    Path("mine/experiment/own.yaml").write_text(head + text, encoding, newline=newline)
    Path("mine/my.yaml").write_text(f"{head}experiment: own\nlabel: é\n", encoding, newline=newline)
    run("--config-dir", "mine", "--config-name", "my", base=SMALL[:-1])
    assert [(row["estimator"], row["snr_db"], row["label"]) for row in table()] == [
        ("none", "7", "é")
    ]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"label: \xe9", "not UTF-8"),
        (b"a: [", "YAML"),
        (b"snr: 3", "snr"),
        (b"3", "keys"),
        (b"seed:", "config.yaml: the key seed is empty"),
        (b"seed: x", "config.yaml, key seed"),
    ],
)
def test_a_config_file_that_cannot_be_read(refusal, data, words):
    Path("config.yaml").write_bytes(data)
    assert words in refusal("--config-dir", ".")


@pytest.mark.parametrize("released", [False, True])
def test_a_saved_config_reruns_its_run(run, released):
    if released:
        shutil.unpack_archive(ROOT / "tests/stored/format-1.zip", "out")
        shutil.copy(ROOT / "tests/stored/config-0.1.yaml", "out/config.yaml")
    else:
        run("impairment=pilots", "rank_rule=noise", "estimators=[mtcpd,none]")
    run("--config-dir", "out", base=[])
    run("output_dir=again", "--config-dir", "out", base=[])
    assert_same_results("out", "again")


def test_lists_without_brackets_and_the_version(run, capsys):
    run("snr_db=0,10", "dataset.array=4x2", "estimators=none,dft")
    assert len(table()) == 4
    assert yaml.safe_load(Path("out/config.yaml").read_text())["dataset"]["array"] == [4, 2]
    run("--version")
    assert capsys.readouterr().out.endswith(f"{mt.__version__}\n")


@pytest.mark.parametrize("text", ["-10:5:0", "0:-5:-10", "range(-10,1,5)", "range(-10, 5, 5)"])
def test_a_range_of_snrs_and_an_empty_label(run, text):
    Path("config.yaml").write_text(f"label:\nsnr_db: {text}\n")
    run("estimators=none", "output_dir=other", "--config-dir", ".", base=SMALL[:-1])
    run(f"snr_db={text}", "estimators=none")
    assert table() == table("other")
    assert [(row["snr_db"], row["label"]) for row in table()] == [
        ("-10", ""),
        ("-5", ""),
        ("0", ""),
    ]


def test_outdated_records_are_kept_aside_and_computed_anew(run, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(store.REVISIONS, "auto", 1)
        run("estimators=[none,auto]")
    before = records()
    run("report_only=true", base=[])
    assert [row["revision"] for row in table()] == ["1"] * 4
    run("estimators=[none,auto]", "dataset.realizations=12")
    assert "auto has changed" in capsys.readouterr().err
    assert [row["revision"] for row in table()] == ["1", str(store.REVISIONS["auto"])] * 2
    assert {path.parent.name for path in before if records().get(path) == before[path]} == {"none"}
    assert len(list(Path("out/outdated/auto-revision-1").glob("*/*.npz"))) == 6


@pytest.mark.parametrize(
    ("impairment", "input_db"),
    [
        ("timing", None),
        ("pilots", None),
        ("interference", db(11) - 5),
        ("antennas", db(1063 / 64) - 5),
    ],
)
def test_impairments(run, refusal, impairment, input_db):
    chosen = [f"impairment={impairment}", "estimators=[none,auto,mtcpd-2]", "snr_db=5"]
    base = [
        "dataset.subcarriers=64",
        "dataset.bandwidth=4e6",
        "dataset.realizations=4",
        "max_rank=2",
    ]
    run(*chosen, base=base)
    given, auto, paper = (float(row["nmse_db"]) for row in table())
    assert auto < min(given, paper) - 5
    if input_db is not None:
        assert given == pytest.approx(input_db, abs=0.5)
    assert "impairment." in refusal(*chosen[1:], base=base)


def test_blocked_users_are_skipped_and_counted(run, capsys):
    h = torch.stack([waves((2, 4, 24), seed=seed) for seed in range(6)]).numpy()
    np.save("some.npy", h[[1, 2, 4]])
    h[[0, 3, 5]] = 0
    np.save("all.npy", h)
    base = [
        "dataset=file",
        "dataset.array=2x4",
        "dataset.axes='n bs ue sc'",
        "estimators=auto",
        "shard_size=2",
    ]
    run("dataset.path=all.npy", base=base)
    assert "skipping 3 blocked" in capsys.readouterr().err
    run("dataset.path=some.npy", "output_dir=other", base=base)
    assert table() == table("other")


def test_mobility_predicts_and_resumes(run, monkeypatch):
    pytest.importorskip("sionna")
    monkeypatch.setattr(report, "draw", figures.draw)
    base = [
        "experiment=mobility",
        "dataset.array=4x2",
        "dataset.subcarriers=48",
        "dataset.bandwidth=3e6",
    ]
    base += ["dataset.realizations=3", "mobility.soundings=6", "snr_db=10"]
    run("mobility.speeds_kmh=[30]", base=base)
    nmse, before = {row["estimator"]: float(row["nmse_db"]) for row in table()}, records()
    assert nmse["predict"] < min(nmse["single"], nmse["joint"]) - 6
    assert nmse["wiener"] < nmse["single"]
    monkeypatch.setattr(report, "draw", lambda *_: None)
    run("mobility.speeds_kmh=0,30", "estimators=[stale,predict]", base=base)
    assert before.items() < records().items()
    assert float(table()[0]["error_median"]) < 1e-5


def test_running_out_of_memory_gets_one_line(refusal, monkeypatch):
    monkeypatch.setattr(shard, "draw_noise", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert "out of memory" in refusal()


def test_multirun_gives_each_job_a_folder(run):
    run("estimators=[mtcpd]", "rank_rule=noise,pcm-stop", "snr_db=0", "--multirun")
    for rule in ("noise", "pcm-stop"):
        assert table(f"out/rank_rule={rule}")[0]["estimator"] == f"mtcpd-{rule}"


@pytest.mark.parametrize(
    ("trouble", "words"),
    [(signal.SIGINT, "stopped"), (signal.SIGTERM, "stopped"), (None, "No space left")],
)
def test_an_interrupted_run_says_so_and_resumes(run, refusal, monkeypatch, trouble, words):
    save = np.savez

    def failing(file, **arrays):
        if len(records()) == 5:
            file.write(b"half")
            if trouble is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            signal.raise_signal(trouble)
        save(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", failing)
        line = refusal("estimators=[none,cpd-avg]")
    assert words in line
    assert "the same command resumes" in line
    kept = records()
    run("estimators=[none,cpd-avg]")
    run("estimators=[none,cpd-avg]", "output_dir=whole")
    assert kept.items() < records().items()
    assert table() == table("whole")


TORCHRUN = [
    *("-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"),
    *("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"),
]


def test_a_killed_run_resumes_under_torchrun_with_the_same_results(run):
    # Kernels just compiled and kernels loaded from the cache may round differently, so this process
    # only fills the cache.
    Path("own_random.py").write_text(DITHER)
    run("output_dir=first", "dataset.realizations=2", base=LONG)
    script = [sys.executable, *SCRIPT, *LONG]
    subprocess.check_call([*script, "output_dir=whole"])
    child = subprocess.Popen([*script, "output_dir=out"])
    while len(records()) < 20 and child.poll() is None:
        time.sleep(0.01)
    child.kill()
    assert child.wait() != 0
    assert not Path("out/summary.csv").exists()
    shutil.copytree("out", "alone")
    subprocess.check_call([*script, "output_dir=alone"])
    assert table("alone") == table("whole")

    command = [sys.executable, *TORCHRUN, *SCRIPT, *LONG, "output_dir=out"]
    printed = subprocess.check_output(command, text=True, timeout=200, env=os.environ | LOOPBACK)
    assert printed.count("Results and plots") == 1
    assert_same_results("out", "whole")


SOUNDING = [
    *("experiment=sounding", "dataset.subcarriers=96", "dataset.bandwidth=2.88e6"),
    *("dataset.realizations=3", "shard_size=1", "sounding.users=[2,6]", "max_rank=6"),
]


def test_soundings_rank_the_receivers_and_resume_under_torchrun(run):
    run("output_dir=whole", base=SOUNDING)
    rates = {(r["estimator"], r["users"]): float(r["sum_rate"]) for r in table("whole")}
    assert rates["perfect", "6"] > rates["alone", "6"] > rates["lmmse", "6"] > rates["dft", "6"]
    assert rates["auto", "6"] > max(rates["mtcpd-pcm", "6"], rates["auto", "2"])
    assert rates["auto", "2"] == pytest.approx(rates["alone", "2"], rel=1e-3)
    assert len(table("whole", "users")) == 6 * 3 * (2 + 6)

    run("sounding.users=[6]", "estimators=[dft]", base=SOUNDING)
    kept = records()
    command = [sys.executable, *TORCHRUN, *SCRIPT, *SOUNDING, "output_dir=out"]
    subprocess.check_call(command, timeout=200, env=os.environ | LOOPBACK)
    assert kept.items() < records().items()
    assert_same_results("out", "whole")
    assert "regularised zero forcing" in Path("out/report.html").read_text()


def test_trackers_gain_from_earlier_periods(run):
    run("sounding.periods=5", "sounding.users=2", "estimators=[auto,track]", base=SOUNDING)
    assert nmse()["track"] < nmse()["auto"] - 1


@pytest.mark.parametrize(
    "override",
    [
        "sounding.users=9",
        "sounding.shifts=7",
        "sounding.comb=3",
        "impairment=pilots",
        "estimators=genie",
    ],
)
def test_a_sounding_that_cannot_be_is_named(refusal, override):
    assert override.partition("=")[0] in refusal(override, base=SOUNDING)


def test_batches_of_shards_and_snrs_store_the_same_records(run, monkeypatch):
    """As beside a GPU, with other threads to prepare and to store."""
    names, sizes = "estimators=[perfect,none,cpd-avg,mtcpd-pcm,auto,lmmse]", []
    run(names, "output_dir=other", "device=cpu")

    def decompose(slices, *settings):
        sizes.append(len(slices))
        return mt.decompose(slices, *settings)

    monkeypatch.setattr(batches, "_trials_per_batch", lambda _: 4)
    monkeypatch.setattr(batches, "decompose", decompose)
    run(names, "device=cpu")
    assert max(sizes) == 16
    assert_same_results("out", "other")
    lost = next(path for path in records() if path.parent.name == "auto")
    lost.unlink()
    before = records()
    run(names, "device=cpu")
    assert {path for path, stamp in records().items() if stamp != before.get(path)} == {lost}


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("array", ["[1]", "[2]", "[4,2]"])
def test_cpd_with_more_terms_than_antennas_returns_the_input(run, array, backend):
    settings = (f"dataset.array={array}", "dataset.subcarriers=52", f"backend={backend}")
    run(*settings, "max_rank=40", "snr_db=10", "estimators=[none,cpd-40,cpd-pcm]", "device=cpu")
    noisy, whole, _ = (float(row["nmse_db"]) for row in table())
    assert whole == pytest.approx(noisy, abs=0.01)


@pytest.mark.parametrize(
    "array", ["circle", "subarrays", "near_field", "wideband", "hybrid", "file"]
)
def test_auto_is_told_the_array(run, refusal, array):
    np.savetxt("p.txt", np.random.default_rng(0).uniform(0, 0.3, (32, 2)))
    chosen = [f"array={array}", "dataset.array=8x4", "snr_db=10", "dataset.realizations=4"]
    chosen += ["array.path=p.txt", "array.carrier_frequency=3e9"] * (array == "file")
    chosen += ["array.distances=0.2,0.4"] * (array == "near_field")
    layer = "+custom.layer={_target_:mtcpd_torch.ChannelEstimator,noise_var:null}"
    run(*chosen, layer, "estimators=[auto,layer,mtcpd-3]")
    auto, custom, paper = (float(row["nmse_db"]) for row in table())
    assert auto == custom < min(paper - 4, -24)
    assert "array." in refusal(*chosen[1:4])

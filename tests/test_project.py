"""The docs' examples, the wheel, and the direction of imports."""

import ast
import re
import shlex
import subprocess
import sys
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder
from helpers import ROOT

from mtcpd_torch.cli import denoise

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    ["calling.names", "files.text", "files.atomic"],
    ["numerics", "result", "calling.inputs", "calling.clock"],
    ["paper.tensorization", "arrays", "srs"],
    ["kernels"],
    ["auto.recipe"],
    ["decomposition", "auto.model"],
    ["paper.rank", "auto.observe"],
    ["options", "auto.search"],
    ["auto.prior"],
    ["auto.measurement", "auto.rendered"],
    ["paper.slicewise", "auto.filters"],
    ["auto.error"],
    ["auto.causes"],
    ["auto.mixing"],
    ["auto.explanations"],
    ["auto.fit", "auto.searches"],
    ["auto.contender"],
    ["auto.nuisance"],
    ["auto.checks"],
    ["auto.estimate"],
    ["calling"],
    ["estimator"],
    ["streams", "tracking"],
    ["tracker"],
    ["receiver"],
    ["calibration", "files", "integrations", "observation"],
    ["evaluation"],
    ["cli"],
]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "python" in dict(blocks(p))], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Python blocks and mtcpd-denoise lines, in order. A comment after `print` is its output."""
    if page.stem == "sionna":
        pytest.importorskip("sionna")
    monkeypatch.chdir(tmp_path)
    printed, promised = [], []
    scope = {"print": lambda *values: printed.append(" ".join(map(str, values)))}
    for language, code in blocks(page):
        if language == "python":
            exec(code, scope)
            promised += re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
        for arguments in re.findall(r"^mtcpd-denoise (.*)", code, re.MULTILINE):
            denoise.main(shlex.split(arguments))
    assert printed == promised


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_wheel_runs_from_an_empty_folder(tmp_path):
    wheel = next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    (tmp_path / "empty").mkdir()
    script = (
        f"import sys; sys.path.insert(0, {str(tmp_path / 'site')!r}); "
        "from mtcpd_torch.cli import configs, evaluate; print(configs.CONF); evaluate.main()"
    )
    command = [sys.executable, "-c", script, "dataset.realizations=2", "estimators=[none]"]
    printed = subprocess.check_output(command, cwd=tmp_path / "empty", text=True)
    assert printed.startswith(str(tmp_path / "site"))
    command[-1:] = ["experiment=sounding", "sounding.users=2", "estimators=[dft]"]
    subprocess.check_call(command, cwd=tmp_path / "empty")
    assert len(list(tmp_path.glob("empty/outputs/*-sample-*/summary.csv"))) == 2


def test_importing_loads_nothing_heavy():
    script = "import sys; from mtcpd_torch import estimate; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {"hydra", "numba", "triton", "matplotlib", "sionna", "scipy", "h5py"}


def test_imports_point_one_way():
    heights = {room: level for level, rooms in enumerate(LAYERS) for room in rooms}

    def room_of(module):
        return next(room for room in heights if f"{module}.".startswith(f"mtcpd_torch.{room}."))

    for path in (ROOT / "mtcpd_torch").rglob("[a-z]*.py"):
        own = room_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mtcpd_torch"):
                names = {alias.name for alias in node.names} - {"__version__"}
                for other in {room_of(f"{node.module}.{name}") for name in names} - {own}:
                    assert heights[other] < heights[own], (path, other)


@pytest.mark.parametrize("command", ["denoise", "evaluate"])
def test_help_version_and_mistakes_need_no_torch(command):
    script = f"""
import contextlib, sys
from mtcpd_torch.cli import {command}
for flag in ("--help", "--version", "--mistyped", "mistyped=1"):
    sys.argv[1:] = [flag]
    with contextlib.suppress(SystemExit):
        {command}.main()
print("torch" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("False\n")


def test_no_two_classes_share_a_name():
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / "mtcpd_torch").rglob("*.py")]
    names = [name for source in sources for name in re.findall(r"^class (\w+)", source, re.M)]
    assert not {name for name in names if names.count(name) > 1}


def test_proposers_only_name_rows_and_leave_it_to_the_top_loop_to_join_them():
    paths = [
        p for name in ("nuisance", "checks") for p in ROOT.glob(f"mtcpd_torch/auto/{name}/*.py")
    ]
    joining = [p.name for p in paths if re.search(r"in_order\(|\.put\(", p.read_text("utf-8"))]
    assert paths
    assert not joining

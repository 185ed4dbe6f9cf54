import sys

import pytest
from runs import SMALL

from mtcpd_torch.cli.evaluate import main
from mtcpd_torch.evaluation import page, report


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def command(*overrides, base=SMALL):
        monkeypatch.setattr(sys, "argv", ["mtcpd-eval", *base, "output_dir=out", *overrides])
        main()

    return command


@pytest.fixture
def run(command, monkeypatch):
    """The same without the slow plots."""
    monkeypatch.setattr(report, "draw", lambda *_: None)
    monkeypatch.setattr(page, "write", lambda *_: None)
    return command


@pytest.fixture
def refusal(run, capsys):
    def refusal(*overrides, **more):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            run(*overrides, **more)
        lines = [line for line in capsys.readouterr().err.splitlines() if line and "%|" not in line]
        assert stop.value.code != 0
        assert len(lines) == 1
        return lines[0]

    return refusal

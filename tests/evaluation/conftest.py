import sys

import pytest
from runs import SMALL


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    from mtcpd_torch.cli.evaluate import main  # so that this file loads without Hydra

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def command(*overrides, base=SMALL):
        monkeypatch.setattr(sys, "argv", ["mtcpd-eval", *base, "output_dir=out", *overrides])
        main()

    return command


@pytest.fixture
def run(command, monkeypatch):
    """The same without the slow plots."""
    monkeypatch.setattr("mtcpd_torch.evaluation.report.draw", lambda *_: None)
    monkeypatch.setattr("mtcpd_torch.evaluation.page.write", lambda *_: None)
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

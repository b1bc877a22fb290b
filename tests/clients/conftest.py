import sys

import pytest

from streamfe_clients.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `extract` in this process and in an empty folder, and gives its status and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamfe", "extract", "-p", "kaldi-mfcc", *arguments])
        with pytest.raises(SystemExit) as exit:
            main()
        return exit.value.code, capsys.readouterr().err

    return run

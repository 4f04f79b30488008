import os
import signal

import pytest

from qmag_nav.cli import main
from qmag_nav.storage import atomic_path


def test_termination_leaves_no_scratch_file(cli, tmp_path, monkeypatch):
    def command(*_, **__):
        with atomic_path(tmp_path / "track.csv") as scratch:
            scratch.write_text("half")
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(main, "app", command)
    with pytest.raises(SystemExit, match="143"):
        cli()
    assert not list(tmp_path.iterdir())
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_lack_of_memory_gets_one_line(cli, monkeypatch):
    monkeypatch.setattr(main, "app", lambda *_, **__: bytearray(2**60))
    outcome = cli()
    assert outcome.code == 1 and "--box" in outcome.err and outcome.err.count("\n") == 1

"""Long runs show their progress on standard error. No test here depends on how long one takes."""

import contextlib
import io
import sys
import threading

import pytest

from shadowprice.cli import progress as showing
from shadowprice.cli.reading import read_logs
from shadowprice.cli.text import complain, say
from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.compare.progress import Progress
from shadowprice.formats.lists import read_config
from tests.cli.test_compare import jobs, write


class Watched(io.StringIO):
    """Standard error, which tells when some text has been written to it."""

    def __init__(self, awaited, terminal):
        super().__init__()
        self.awaited, self.terminal, self.seen = awaited, terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        count = super().write(text)
        if self.awaited in self.getvalue():
            self.seen.set()
        return count


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("compiling", [False, True])
def test_progress_goes_to_standard_error(terminal, compiling, monkeypatch, capsys):
    monkeypatch.setattr(showing, "FIRST_WAIT", 0.001)
    monkeypatch.setenv("TERM", "xterm")
    watched = Watched("25%", terminal)
    with contextlib.redirect_stderr(watched), showing.showing_progress(compiling) as progress:
        progress.begin("Running greedy", 400)
        progress.advance(100)
        watched.seen.wait()
    shown = watched.getvalue()
    assert "running greedy" in shown.lower()
    assert ("\x1b" in shown, shown.count("compiling")) == (terminal, compiling)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("name", ["log.jsonl", "*.jsonl"])
def test_each_stage_runs_up_to_its_total(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write([*jobs("x"), *jobs("y"), {"key": "x", "load": {"z": 1}}])
    config, progress = read_config("config.toml"), Progress()
    batches = list(read_logs([name], config, progress))
    assert progress.done == progress.total == (tmp_path / "log.jsonl").stat().st_size
    compare(Log(config, batches), ["greedy", "round-robin"], progress=progress)
    assert progress.done == progress.total == 7 * 3


def test_text_needs_no_encoding_and_no_standard_error(monkeypatch):
    with contextlib.redirect_stdout(io.StringIO()) as out, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        say("é\x1b")
        complain("lost")
    assert out.getvalue() == "é\\x1b\n"

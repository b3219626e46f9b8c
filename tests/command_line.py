import json
import logging
import signal
import sys
from dataclasses import dataclass

import pytest

from sdprecon.cli.main import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class Command:
    """The command line's entry point, in this process: a new one costs a second."""

    def __init__(self, capsys, monkeypatch):
        self._capsys, self._monkeypatch = capsys, monkeypatch

    def __call__(self, *arguments):
        threaded = arguments[0] in ("simulate", "prepare", "reconstruct", "project")
        threads = ["--threads", "1"] * (threaded and "--threads" not in arguments)
        self._monkeypatch.setattr(sys, "argv", ["sdprecon", *map(str, arguments), *threads])
        self._capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code, *self._capsys.readouterr())

    def ok(self, *arguments):
        outcome = self(*arguments)
        assert outcome.status == 0, outcome.err
        return outcome

    def json(self, *arguments):
        def refuse(word):
            raise AssertionError(f"{word} is not JSON")

        return json.loads(self.ok(*arguments, "--json").out, parse_constant=refuse)

    def refusal(self, *arguments):
        """The message of a command that must exit 2, with that one line and no result."""
        outcome = self(*arguments)
        lines = [line for line in outcome.err.splitlines() if not line.startswith("Warning: ")]
        assert (outcome.status, outcome.out, len(lines)) == (2, "", 1), outcome
        assert lines[0].startswith("Error: ")
        return lines[0]


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs in `tmp_path`, and afterwards undoes what `main` does to its process."""
    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("sdprecon")
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(logger, name, getattr(logger, name))
    level, handlers = logger.level, {n: signal.getsignal(n) for n in signal.valid_signals()}
    yield Command(capsys, monkeypatch)
    logger.setLevel(level)
    for number, handler in handlers.items():
        if signal.getsignal(number) != handler:
            signal.signal(number, handler)

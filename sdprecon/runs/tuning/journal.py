"""Keeps the trials of a search in a hidden file, so that a stopped one can go on.

The search is deterministic. Given the same outcomes it asks for the same trials, so it passes
through the stored ones at once and needs no other state.
"""

import json
import logging
from collections.abc import Callable
from pathlib import Path

from sdprecon.errors import InputError
from sdprecon.runs.fingerprint import digest, identity_of
from sdprecon.runs.problem.input_images import given_files
from sdprecon.runs.problem.problem import Problem
from sdprecon.solvers.trials import Trial
from sdprecon.solvers.tuning import Values
from sdprecon.system.atomic import replacing
from sdprecon.system.destination import not_ours

FORMAT_VERSION = 1
_MARK = b'{"sdprecon": "trials"'
_MOST_BYTES = 2**26
_log = logging.getLogger(__name__)


class Journal:
    """The trials of the search that will write `config`, by their parameters' values.

    `target` is the objective to reach, once that is known. Trials that were made for another
    problem or another `aim` are set aside.
    """

    def __init__(self, config: Path, problem: Problem, aim: float | str | None) -> None:
        self._path = config.with_name(f".{config.name}.trials.json")
        files = [*problem.dataset.files, *given_files(problem.config)]
        known = identity_of(problem.config, files, problem.dataset.measurement)
        settings, contents = sorted(known["settings"].items()), sorted(known["inputs"].values())
        self._identity = digest(
            settings, contents, known["data"], problem.stages[-1].iterations, aim
        )
        self.trials: dict[tuple[float, ...], Trial] = {}
        self.target: float | None = None
        if self._path.exists():
            self._read()

    def find(self, values: Values, run: Callable[[Values], Trial] | None = None) -> Trial:
        """Return the trial of these values. One that is new is made by `run`, and is stored."""
        key = tuple(values.values())
        if run and key not in self.trials:
            self.trials[key] = run(values)
            self._write()
        return self.trials[key]

    def remove(self) -> None:
        """Delete the file, once the search has ended."""
        self._path.unlink(missing_ok=True)

    def _write(self) -> None:
        record = {
            "sdprecon": "trials",
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "target": self.target,
            "trials": [{"values": key, **vars(trial)} for key, trial in self.trials.items()],
        }
        text = json.dumps(record)
        with replacing(self._path, unguarded=True) as stream:
            stream.write(f"{text}\n{digest(text)}\n".encode())

    def _read(self) -> None:
        with self._path.open("rb") as stream:
            content = stream.read(_MOST_BYTES)
        if not _MARK.startswith(content[: len(_MARK)]):
            raise InputError(not_ours(self._path))
        text, _, checksum = content.decode("ascii", "replace").partition("\n")
        if checksum.strip() != digest(text):
            _log.warning(f"{self._path}: is damaged, so the search starts again")
            return
        record = json.loads(text)
        if (version := record["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{self._path}: format version {version} is newer than this sdprecon reads"
            )
        if record["identity"] != self._identity:
            _log.info("The stored trials are of other data or settings; the search starts again")
            return
        self.target = record["target"]
        for each in record["trials"]:
            key, objectives = tuple(each.pop("values")), each.pop("objectives")
            self.trials[key] = Trial({int(k): value for k, value in objectives.items()}, **each)
        _log.info(f"Resuming the search after trial {len(self.trials)}")

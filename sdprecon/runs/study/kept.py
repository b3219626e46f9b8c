"""Keeps each finished frame in the run folder until all are done, so that a study can resume."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats.folders import kept_frames
from sdprecon.runs.problem.resolved_prior import ResolvedPrior
from sdprecon.runs.study.solving import Solved
from sdprecon.system.atomic import replacing
from sdprecon.system.destination import Output

FORMAT_VERSION = 1


def frame_file(number: int) -> str:
    """Give the name of the file of a frame, which is counted from 0."""
    return f"frames/frame{number + 1}.npz"


class KeptFrames:
    """The `frames` that a folder holds, by number, and the `identity` and `prior` of their study.

    A file that has been changed is not read; being in the way, it is refused later.
    """

    def __init__(self, output: Output, read: bool) -> None:
        self._output, self.frames = output, dict[int, Solved]()
        self._identities: dict[int, dict[str, Any]] = {}
        self.identity: dict[str, Any] | None = None
        self.prior: ResolvedPrior | None = None
        for path in kept_frames(output.folder) if read else ():
            if output.wrote(path.relative_to(output.folder).as_posix()):
                self._read(path)

    def _read(self, path: Path) -> None:
        with np.load(path) as stored:
            image, record = stored["image"], json.loads(stored["record"].tobytes())
        if (version := record["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} is newer than this sdprecon reads")
        self.identity, self.prior = record["identity"], ResolvedPrior(**record["prior"])
        self.frames[record["frame"]["number"]] = Solved(image=image, **record["frame"])
        self._identities[record["frame"]["number"]] = record["identity"]

    def discard(self, unless: Callable[[dict[str, Any]], bool]) -> None:
        """Forget the frames whose identity fails a test. Their files stay until replaced."""
        self.frames = {n: each for n, each in self.frames.items() if unless(self._identities[n])}

    def keep(self, frame: Solved, identity: dict[str, Any], prior: ResolvedPrior) -> None:
        """Write one frame, which appears whole or not at all."""
        record = {
            "format_version": FORMAT_VERSION,
            "identity": identity,
            "prior": {key: value for key, value in vars(prior).items() if key != "kappa"},
            "frame": {key: value for key, value in frame._asdict().items() if key != "image"},
        }
        text = np.frombuffer(json.dumps(record).encode(), np.uint8)
        with replacing(self._output.folder / frame_file(frame.number)) as stream:
            np.savez(stream, image=frame.image, record=text)
        self.frames[frame.number] = frame

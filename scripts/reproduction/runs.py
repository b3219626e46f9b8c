"""Reconstructions that are made once and found again."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sdprecon

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Runner:
    folder: Path
    threads: int | None = None

    def run(self, name: str, config: str, settings: Settings) -> sdprecon.Run:
        """Finishes the run called `name`. Other settings than its own are an InputError."""
        out = self.folder / name
        if not (out / "run.json").exists():
            logging.getLogger(__name__).info(f"Running {name}")
        return sdprecon.reconstruct(
            config=config, settings=settings, out=out, resume=True, threads=self.threads
        )

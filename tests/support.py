"""Small configs, and the command line as a user runs it."""

import os
import subprocess
import sys

import yaml

SMALL_2D = {
    "scanner": {"detectors": 96, "radius_mm": 250, "bins": 41},
    "image": {"shape": 40, "fov_mm": 300},
    "input": {"phantom": "uniform", "simulation": {"counts": 2e5}},
    "prior": {"beta": 0.5},
    "algorithm": {"name": "sdp-p2", "subsets": 6, "iterations": 5},
}
SMALL_3D = {
    **SMALL_2D,
    "scanner": {**SMALL_2D["scanner"], "rings": 6, "ring_pitch_mm": 16, "span": 2},
    "input": {"phantom": "nema", "simulation": {"counts": 1e6, "efficiency_spread": 0.1}},
}
SMALL_TOF = {
    **SMALL_3D,
    "scanner": {**SMALL_3D["scanner"], "tof": {"bins": 13, "bin_ps": 280, "fwhm_ps": 500}},
}
COMMAND = [sys.executable, "-m", "sdprecon"]


def write_config(folder, values, name="small.yaml"):
    path = folder / name
    path.write_text(yaml.safe_dump(values))
    return path


def cli(*arguments, cwd=None, env=None):
    """The finished process, with `returncode`, `stdout` and `stderr`."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        check=False,
    )

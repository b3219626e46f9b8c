"""Any value of any key ends in a result or in one message, never in a traceback."""

import random

import numpy as np
import pytest
from support import SMALL_2D, SMALL_TOF, write_config

from sdprecon.config.schema import Config

VALUES = (
    "0",
    "1",
    "-1",
    "2",
    "1e-30",
    "1e-6",
    "1e6",
    "1e30",
    "1e300",
    "x",
    "[]",
    "[1, 1e9]",
    "{}",
    "true",
)
SLOW = {"algorithm.iterations", "algorithm.tolerance", "output.folder", "sweep"}


def keys(section=Config, prefix=""):
    for name, field in section.model_fields.items():
        kinds = (field.annotation, *getattr(field.annotation, "__args__", ()))
        inner = [kind for kind in kinds if hasattr(kind, "model_fields")]
        if inner and not prefix.startswith("input.") and prefix + name in NESTED:
            yield from keys(inner[0], f"{prefix}{name}.")
        elif prefix + name not in SLOW:
            yield prefix + name


NESTED = [
    "scanner",
    "scanner.tof",
    "image",
    "input",
    "input.simulation",
    "model",
    "prior",
    "algorithm",
    "output",
]


def settings(count, seed):
    every = [f"{key}={value}" for key in keys() for value in VALUES]
    return random.Random(seed).sample(every, min(count, len(every)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("base", "count"), [(SMALL_2D, 120), (SMALL_TOF, 25)], ids=["2d", "tof"])
@pytest.mark.slow
def test_no_setting_ends_in_a_traceback(command, tmp_path, base, count):
    config = write_config(tmp_path, base | {"algorithm": {"iterations": 1}, "prior": {}})
    for n, setting in enumerate(settings(count, 0)):
        outcome = command("reconstruct", config, "--set", setting, "--out", n)
        assert outcome.status in (0, 1, 2), setting
        assert outcome.status == 0 or outcome.err.splitlines()[-1].startswith("Error: "), setting


@pytest.mark.parametrize("scale", [1e-43, 1e-30, 1e30])
def test_counts_out_of_float32s_reach_are_refused(command, tmp_path, scale):
    np.save("y.npy", np.full((48, 41), scale))
    config = write_config(tmp_path, {"scanner": SMALL_2D["scanner"], "input": {"counts": "y.npy"}})
    assert "dtype" in command.refusal("reconstruct", config)


def test_an_endless_number_of_iterations_is_refused(command):
    assert "algorithm.iterations" in command.refusal("reconstruct", "--iterations", "1e12")

"""Eight processes start together, on cold caches, from a read-only install and home folder."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import pytest
from cluster_support import assert_same_run, started
from support import COMMAND, SMALL_2D, write_config

import sdprecon
from sdprecon.system.caches import cache_folder

# Root ignores permissions unless it gives up this capability.
CONFINED = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
CONFINED = CONFINED if os.geteuid() == 0 else []


@pytest.mark.slow
def test_eight_processes_share_cold_caches_and_write_nowhere_else(tmp_path):
    fixed, scratch = tmp_path / "fixed", tmp_path / "scratch"
    shutil.copytree(Path(sdprecon.__file__).parent, fixed / "site" / "sdprecon")
    (fixed / "home").mkdir()
    scratch.mkdir()
    values = SMALL_2D | {"output": {"reference": "paper"}}
    config = write_config(fixed, values | {"algorithm": values["algorithm"] | {"name": "bsrem"}})
    env = dict.fromkeys(("SDPRECON_CACHE", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"), "")
    env |= {"HOME": fixed / "home", "TMPDIR": scratch, "PYTHONPATH": fixed / "site"}
    env = {name: str(value) for name, value in env.items()} | {"NUMBA_DEBUG_CACHE": "1"}

    with ExitStack() as stack:
        subprocess.run(["chmod", "-R", "a-w", fixed], check=True)
        stack.callback(subprocess.run, ["chmod", "-R", "u+w", fixed])
        probe = "import sdprecon; open(sdprecon.__file__, 'a')"
        with started("-c", probe, command=[*CONFINED, sys.executable], env=env, cwd=fixed) as tried:
            assert re.search(f"Permission denied: '{fixed}/site", tried.communicate()[1])
        processes = []
        for n in range(8):
            log = stack.enter_context((tmp_path / f"{n}.log").open("w"))
            launch = started(
                "reconstruct", config, "--threads", 1, "--out", tmp_path / f"run{n}",
                command=[*CONFINED, *COMMAND], env=env, cwd=fixed, stdout=log, stderr=log,
            )  # fmt: skip
            processes.append(stack.enter_context(launch))
        codes = [process.wait() for process in processes]

    said = "".join(path.read_text() for path in tmp_path.glob("*.log"))
    assert codes == [0] * 8, said
    assert not re.search("warning|matplotlib|fontconfig", said.replace(str(tmp_path), ""), re.I)
    saved = re.findall(r"data saved to '(.*)'", said)
    assert saved and len(saved) == len(set(saved))
    assert all(path.startswith(str(scratch)) for path in saved)
    assert said.count("Computing the paper's reference") == 1
    for n in range(1, 8):
        assert_same_run(tmp_path / f"run{n}", tmp_path / "run0")


def test_a_cache_that_cannot_be_made_gives_way_to_the_next(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("SDPRECON_CACHE", str(tmp_path / "asked"))
    assert cache_folder("x") == tmp_path / "asked" / "x"
    monkeypatch.setenv("SDPRECON_CACHE", str(tmp_path / "file"))
    assert cache_folder("x") == tmp_path / "home" / "sdprecon" / "x"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache_folder("x") == tmp_path / f"sdprecon-{os.getuid()}" / "x"
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "file"))
    assert cache_folder("x") is None


def test_a_damaged_reference_is_computed_again(tmp_path, monkeypatch):
    damage = b"PK\3\4 and no more"
    config = write_config(tmp_path, SMALL_2D | {"output": {"reference": "converged"}})
    import_module("sdprecon.api.commands")  # the kernels keep their usual cache
    monkeypatch.setenv("SDPRECON_CACHE", str(tmp_path / "cache"))
    sdprecon.reconstruct(config, out=tmp_path / "first")
    (cached,) = tmp_path.glob("cache/references/*.npz")
    cached.write_bytes(damage)
    sdprecon.reconstruct(config, out=tmp_path / "second")
    assert_same_run(tmp_path / "second", tmp_path / "first")
    assert cached.read_bytes() != damage

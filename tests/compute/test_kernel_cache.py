"""An edit to anything that is compiled into a kernel must not leave the old code in use."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sdprecon

KERNELS = """
from sdprecon.compute.jit import kernel
from sdprecon.geometry import widths

@kernel
def width():
    return widths.WIDTH
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with a kernel whose constant comes through two other modules."""
    copy = shutil.copytree(
        Path(sdprecon.__file__).parent,
        tmp_path / "sdprecon",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (copy / "width_kernels.py").write_text(KERNELS)
    (copy / "geometry/widths.py").write_text("from sdprecon.half import HALF\nWIDTH = 2 * HALF\n")
    (copy / "half.py").write_text("HALF = 3\n")
    return copy


def run_kernel(package):
    """The kernel's result in a new process, and the number of cache folders afterwards."""
    root = package.parent
    env = os.environ | {"PYTHONPATH": str(root), "SDPRECON_CACHE": str(root / "cache")}
    code = "from sdprecon.width_kernels import width; print(width())"
    printed = subprocess.check_output([sys.executable, "-B", "-c", code], env=env, cwd=root)
    return int(printed), len([*root.glob("cache/kernels/*")])


def test_a_constant_from_another_module_is_compiled_again(package):
    assert run_kernel(package) == (6, 1)
    (package / "half.py").write_text("HALF = 4\n")
    assert run_kernel(package) == (8, 2)


def test_a_new_release_has_a_new_cache_and_an_unrelated_edit_has_not(package):
    assert run_kernel(package) == (6, 1)
    with (package / "solvers/osem.py").open("a") as stream:
        stream.write("# edited\n")
    assert run_kernel(package) == (6, 1)
    (package / "version.py").write_text('__version__ = "99.0"\n')
    assert run_kernel(package) == (6, 2)

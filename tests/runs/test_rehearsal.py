"""A first run's second process compiles the very kernels that the solver will ask for."""

import subprocess

import numba
import pytest
from numba.core.registry import CPUDispatcher
from oracles import Case, iterated
from table_scans import write_scan

from sdprecon.compute import jit
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.model import likelihood_kernels, prior_kernels
from sdprecon.projection.cylinder import line_kernels, sparse_kernels, tof_kernels
from sdprecon.runs.problem.rehearsal import rehearse, rehearsing
from sdprecon.solvers.auto import Auto


@pytest.fixture
def calls(monkeypatch):
    """The names and argument types of the solver's kernels, as they are called."""
    seen = set()

    def recording(kernel):
        def call(*arguments):
            seen.add((kernel.__name__, *map(numba.typeof, arguments)))
            return kernel(*arguments)

        return call

    for module in (likelihood_kernels, prior_kernels, line_kernels, sparse_kernels, tof_kernels):
        for name, value in vars(module).items():
            if isinstance(value, CPUDispatcher) and value.targetoptions.get("nogil"):
                monkeypatch.setattr(module, name, recording(value))
    return seen


@pytest.mark.parametrize("counts", [300, 2e5])
@pytest.mark.parametrize("kind", ["3d", "tof"])
def test_the_tiny_problem_calls_the_kernels_with_the_real_types(kind, counts, request):
    case = Case(kind, counts=counts)
    calls = request.getfixturevalue("calls")
    iterated(Auto(case.objective()), case.flat(), 1)
    real = calls.copy()
    calls.clear()
    rehearse(case.layout, case.grid, sparse=counts < 1e3, with_prior=True)
    assert len(real) >= 4
    assert real <= calls


@pytest.mark.slow
def test_the_process_starts_only_on_a_miss_and_runs_to_its_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    request, started, start = load_request(None, write_scan(), []), [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[0]
    )
    with rehearsing(request, Source(request, 2), 2):
        assert not started
        jit._waiting.pop()()
        assert started[0].wait(120) == 0
    with rehearsing(request, Source(request, 1), 1):
        assert not jit._waiting

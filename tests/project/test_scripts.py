"""The benchmarks' runner, its record and its pages. CI runs the cases, with `--quick`."""

import ast
import importlib
import json
import math
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    names = "bench", "cases", "commands", "pages", "record"
    return SimpleNamespace(**{n: importlib.import_module(f"benchmarks.{n}") for n in names})


@pytest.fixture
def run(scripts, monkeypatch, tmp_path):
    """Runs the runner on cases of the test's own, with a record and a page in `tmp_path`."""
    runner = importlib.import_module("benchmark")
    monkeypatch.setattr(runner.logging, "disable", lambda level: None)
    monkeypatch.setattr(scripts.record, "PATH", tmp_path / "results.json")
    (tmp_path / "page.md").write_text("A\n<!-- a -->\n<!-- end -->\nB\n<!-- b -->\n<!-- end -->\n")

    def run(*flags, needs=(), **functions):
        cases = [scripts.bench.Case(name, rows, 1, needs=needs) for name, rows in functions.items()]
        monkeypatch.setattr(runner, "CASES", cases)
        monkeypatch.setattr(sys, "argv", ["benchmark.py", *flags])
        runner.main()

    return run


def giving(value):
    return lambda bench: iter([{"Row": "first", "Value": value}])


def raising(error):
    def rows(bench):
        raise error

    return rows


def test_the_pages_are_true_to_the_record(scripts):
    results, marks = scripts.record.read(), []
    for page in scripts.record.PATH.parent.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        assert text == scripts.pages.filled(text, results), "run scripts/benchmark.py --pages"
        marks += scripts.pages.MARKED.findall(text)
    assert sorted(marks) == sorted(case.name for case in scripts.cases.CASES)
    assert set(results) <= set(marks)


def test_a_stopped_run_keeps_its_finished_cases_and_the_next_adds_to_them(run, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run("--record", a=giving(np.float32(1.23456)), b=raising(KeyboardInterrupt))
    first, second = (tmp_path / "page.md").read_text().split("\nB\n")
    assert "| Row | Value |\n|---|---|\n| first | 1.23 |" in first
    assert "Not measured" in second

    run("b", "--record", a=giving(7), b=giving(2.5e-6))
    page = (tmp_path / "page.md").read_text()
    assert "| first | 1.23 |" in page
    assert "| first | 2.5e-6 |" in page
    stored = json.loads((tmp_path / "results.json").read_text())
    assert stored["format_version"] == 1
    assert stored["cases"]["a"].keys() == {"commit", "cpu", "date", "figures", "missed"}


@pytest.mark.parametrize(
    "bad", [giving(math.nan), giving(np.float32("inf")), raising(TypeError), lambda bench: iter([])]
)
def test_a_bad_case_fails_the_run_but_not_the_cases_after_it(run, bad, capsys):
    with pytest.raises(SystemExit, match=r"Failed: a$"):
        run("--quick", a=bad, b=giving(42))
    assert "| first | 42 |" in capsys.readouterr().out


def test_the_quick_size_is_never_recorded(run, tmp_path):
    run("--quick", a=giving(1))
    with pytest.raises(SystemExit):
        run("--quick", "--record", a=giving(1))
    assert not (tmp_path / "results.json").exists()


def test_a_missed_goal_is_shown_and_fails_the_full_size(run, tmp_path):
    def slow(bench):
        bench.goal(False, "twice as fast")
        yield {"Times as fast": 1.5}

    run("--quick", a=slow)
    with pytest.raises(SystemExit, match=r"Failed: a$"):
        run("--record", a=slow, b=giving(1))
    assert (tmp_path / "page.md").read_text().count("**Missed:** twice as fast.") == 1


def test_a_case_is_not_measured_without_its_rival(run, tmp_path):
    with pytest.raises(SystemExit, match="Failed: a"):
        run("a", "--record", needs=("--stir",), a=giving(1))
    assert not (tmp_path / "results.json").exists()


def test_a_commands_peak_of_memory_is_its_own(scripts, tmp_path):
    held = np.ones(200_000_000, np.uint8)
    small, large = (
        scripts.commands.run([sys.executable, "-c", f"b'x' * {size}"], tmp_path, {}).gigabytes
        for size in (1, held.size // 2)
    )
    assert small < 0.05
    assert large - small == pytest.approx(0.1, rel=0.1)


def test_one_file_of_the_benchmarks_imports_internal_modules():
    def modules(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module

    files = (SCRIPTS / "benchmarks").rglob("*.py")
    importers = [f.name for f in files if any(m.startswith("sdprecon.") for m in modules(f))]
    assert importers == ["internals.py"]


@pytest.mark.parametrize("name", ["reproduce_paper", "tune_clinical"])
def test_the_other_scripts_start(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.chdir(SCRIPTS.parent)
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    try:
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    except SystemExit as stop:
        assert stop.code == 0
    assert "usage:" in capsys.readouterr().out

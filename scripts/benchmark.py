"""Run the benchmarks, and keep their record and the tables in docs/validation.

With no CASE, every case runs whose rivals and data are given. SDPRECON_TEST_DATA names the folder
of the data. The exit status is 1 if a case raises an error, gives a figure that is not finite, or
misses a goal.
"""

import argparse
import logging
import os
import sys
import tempfile
import time
import traceback
from dataclasses import replace
from pathlib import Path

from benchmarks import pages, record
from benchmarks.bench import Bench, Case
from benchmarks.cases import CASES


def absolute(text: str) -> Path:
    """Links are not followed, since an environment's interpreter is one."""
    return Path(text).absolute()


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE")
    add("--list", action="store_true", help="list the cases, with their costs and needs")
    add("--only", choices=("timed", "untimed"), help="timed cases need a quiet machine")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--quick", action="store_true", help="a tiny size, which shows only that the cases run")
    size("--record", action="store_true", help="update the record and the pages after each case")
    add("--pages", action="store_true", help="only write the pages' tables from the record")
    add("--work", type=absolute, metavar="DIR", help="where the files go; they take up to 10 GB")
    add("--earlier", type=absolute, metavar="PYTHON", help="that of an earlier release")
    add("--stir", type=absolute, metavar="BIN", help="the folder of STIR's programs")
    add("--parallelproj", type=absolute, metavar="LIB", help="libparallelproj 2's shared library")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - {case.name for case in CASES}:
        parser.error(f"no case is called {unknown.pop()}; --list has the names")
    for path in (arguments.earlier, arguments.stir, arguments.parallelproj):
        if path and not path.exists():
            parser.error(f"{path} does not exist")
    return arguments


def list_cases(cases: list[Case]) -> None:
    for case in cases:
        kind = "timed" if case.timed else "untimed"
        print(f"{case.name:<18}{kind:<9}{case.seconds:>4} s  {' '.join(case.needs)}".rstrip())
    print(f"About {sum(case.seconds for case in cases) / 60:.0f} minutes on two cores")


def run_case(case: Case, bench: Bench, recorded: bool) -> bool:
    """Print the case's table, and tell whether all went well."""
    began = time.perf_counter()
    try:
        with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
            result = record.measure(case, replace(bench, folder=Path(folder), missed=[]))
    except Exception:
        traceback.print_exc()
        return False
    print(f"{pages.table(result)}\nIt took {time.perf_counter() - began:.0f} s.", flush=True)
    if recorded:
        record.update(case.name, result)
        pages.write(record.read())
    return not result["missed"]


def main() -> None:
    arguments = parse_arguments()
    cases = [case for case in CASES if case.name in arguments.cases or not arguments.cases]
    if arguments.only:
        cases = [case for case in cases if case.timed == (arguments.only == "timed")]
    if arguments.list:
        list_cases(cases)
        return
    if arguments.pages:
        pages.write(record.read())
        return
    logging.disable(logging.WARNING)
    if arguments.work:
        arguments.work.mkdir(parents=True, exist_ok=True)
    data, failed = os.environ.get("SDPRECON_TEST_DATA"), []
    with tempfile.TemporaryDirectory(dir=arguments.work) as scratch:
        bench = Bench(
            quick=arguments.quick,
            folder=Path(scratch),
            shared=Path(scratch),
            kept=arguments.work or Path(scratch),
            data=absolute(data) if data else None,
            earlier=arguments.earlier,
            stir=arguments.stir,
            parallelproj=arguments.parallelproj,
        )
        for case in cases:
            print(f"\n== {case.name}", flush=True)
            if lacking := bench.lacks(case):
                print(f"Not run: it needs {' and '.join(lacking)}.")
                if arguments.cases:
                    failed.append(case.name)
            elif not run_case(case, bench, arguments.record):
                failed.append(case.name)
    if failed:
        sys.exit(f"Failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()

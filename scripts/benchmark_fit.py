"""Count the false alarms and the misses of the test of fit, over counts, beta and iterations.

    python scripts/benchmark_fit.py [--counts 1e4 1e5 ...]

The scans and their mistakes are those of tests/fit_cases.py, in 2D, 3D and TOF. A right scan is
judged at 0, 1, 10 and 100 times its derived beta, and a wrong one at 1 and 10 times; each after 1,
3 and 10 iterations of auto.
"""

import argparse
import logging
import runpy
from pathlib import Path

CASES = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "fit_cases.py"))
ITERATIONS = 1, 3, 10


def verdicts(scan, factors):
    derived = scan.problem().objective.beta
    return [fit for factor in factors for fit in scan.fits(ITERATIONS, factor * derived)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--counts", type=float, nargs="+", default=[1e4, 1e5, 1e6, 1e7])
    levels, kinds = parser.parse_args().counts, CASES["SCANNERS"]
    logging.disable(logging.WARNING)
    print("| Counts |", " | ".join(f"{counts:.0e}" for counts in levels), "|")
    for factor in (0, 1, 10, 100):
        cells = []
        for counts in levels:
            fits = [
                f for kind in kinds for f in verdicts(CASES["scan"](kind, counts, factor), [factor])
            ]
            cells.append(f"{sum(not fit['ok'] for fit in fits)} of {len(fits)}")
        print(f"| False alarms at {factor} x beta |", " | ".join(cells), "|", flush=True)
    for mistake in CASES["MISTAKES"]:
        cells = []
        for counts in levels:
            scans = filter(None, (CASES["with_mistake"](mistake, kind, counts) for kind in kinds))
            fits = [fit for scan in scans for fit in verdicts(scan, (1, 10))]
            failed = [[cause["cause"] for cause in fit["causes"]] for fit in fits if not fit["ok"]]
            unnamed = sum(mistake not in causes for causes in failed)
            cells.append(
                f"{len(fits) - len(failed)} of {len(fits)}" + f" ({unnamed})" * bool(unnamed)
            )
        print(f"| Misses of {mistake} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

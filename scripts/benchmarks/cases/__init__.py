"""The list of cases. Each has one table in docs/validation, which is marked with its name."""

from benchmarks.bench import DATA, EARLIER, Case
from benchmarks.cases import earlier

CASES = [
    Case("earlier", earlier.compare, 270, timed=True, needs=(EARLIER, DATA)),
]

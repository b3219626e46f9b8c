"""A batch of noise realisations of `brain_high` on two workers, against the same on one."""

import sdprecon
from benchmarks import commands
from benchmarks.bench import THREADS, Bench, Rows

_GOAL = 0.6


def workers(bench: Bench) -> Rows:
    """Both are whole commands, with one thread for each job."""
    count, settings = bench.size((40, {}), (1, {"image.shape": 16}))
    flags = "--config", "brain_high.yaml", *commands.sets(settings | {"output.reference": "none"})

    def batch(out: str, jobs: int, workers: int) -> float:
        words = "--sweep", f"input.simulation.seed=0..{jobs - 1}", "--workers", str(workers)
        return commands.ours(bench, "batch", *flags, *words, "--out", out).seconds

    def bits(out: str) -> list[bytes]:
        runs = (sdprecon.open_run(bench.folder / out / f"seed{seed}") for seed in range(count))
        return [run.image().data.tobytes() for run in runs]

    if not bench.quick:
        batch("warm", 1, 1)
    one, two = batch("one", count, 1), batch("two", count, THREADS)
    same = bits("one") == bits("two")
    bench.check(same, "both batches give the same bits")
    bench.goal(two / one <= _GOAL, f"two workers take at most {_GOAL} of the time of one")
    yield {
        "Realisations": count,
        "One worker, s": one,
        "Two workers, s": two,
        "Ratio": two / one,
        "The same image bits": same,
    }

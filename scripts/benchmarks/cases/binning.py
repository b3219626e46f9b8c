"""Bins a made-up list of an mMR, beside STIR's `lm_to_projdata`."""

import sys

import numpy as np

from benchmarks import commands, stir
from benchmarks.bench import THREADS, Bench, Row, Rows
from benchmarks.siemens_list import write_list

_BIN = (
    "import numpy, sdprecon; "
    f"numpy.save('ours.npy', sdprecon.open_dataset('scan.yaml', threads={THREADS}).counts)"
)


def beside_stir(bench: Bench) -> Rows:
    """Every time is that of a whole process, with the list in the page cache."""
    events, binning = bench.size((10**8, {}), (10**5, {"max_ring_difference": 5}))
    scanner = {"preset": "mmr"} | binning

    def ours(**terms: float) -> commands.Cost:
        given = terms | {"events": "list.l.hdr"}
        commands.describe(bench.folder / "scan.yaml", scanner=scanner, input=given)
        return commands.run([sys.executable, "-c", _BIN], bench.folder, commands.CHECKOUT)

    def row(task: str, events: int, cost: commands.Cost) -> Row:
        return {"Task": task, "Events": events, "Seconds": cost.seconds, "Peak GB": cost.gigabytes}

    write_list(bench.folder, events)
    if not bench.quick:
        ours()
    first = ours(randoms=0)
    prompts = row("sdprecon, prompts", events, first)
    if bench.stir:
        stir.write_mmr_template(bench.folder, scanner)
        theirs = stir.run(bench, "lm_to_projdata", "binning.par")
        counts = stir.read_sinogram(next(bench.folder.glob("stir*.hs")), scanner)
        equal = np.array_equal(counts, np.load(bench.folder / "ours.npy"))
        bench.check(equal, "the sinogram equals STIR's")
        prompts |= {"Times as fast": theirs.seconds / first.seconds, "Equals STIR's": equal}
        yield row("STIR's `lm_to_projdata`, prompts", events, theirs)
    yield prompts
    task = "sdprecon, prompts and randoms from delayeds"
    yield row(task, events, ours())
    if not bench.quick:
        write_list(bench.folder, 2 * events)
        yield row(task, 2 * events, ours())

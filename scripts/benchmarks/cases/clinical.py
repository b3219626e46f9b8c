"""The whole `reconstruct` command on the full D710, alone and beside STIR."""

import shutil
from pathlib import Path

import numpy as np

import sdprecon
from benchmarks import commands, stir
from benchmarks.bench import THREADS, Bench, Row, Rows
from benchmarks.figures import difference
from benchmarks.internals import cache_folder, read_image
from benchmarks.scans import TINY, clinical_config, clinical_scan, labelled

_BETA = "--beta", "4"
_OSEM = "--algorithm", "osem", "--subsets", "24"


class _Runner:
    """Runs the command with the usual compiled kernels, and a cache of digests of its own."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._cache = bench, bench.folder / "cache"
        self._cache.mkdir()
        (self._cache / "kernels").symlink_to(cache_folder("kernels"))

    def run(self, *words: str | Path, cache: Path | None = None) -> commands.Cost:
        words = "reconstruct", *words, *commands.into("run")
        return commands.ours(self._bench, *words, cache=cache or self._cache)

    def warm(self, *words: str | Path) -> None:
        """Only real data calls for every kernel."""
        if not self._bench.quick:
            self.run(*words, "--iterations", "2")

    def on_new_data(self, *words: str | Path) -> commands.Cost:
        """A run that has to hash its files."""
        shutil.rmtree(self._cache / "digests", ignore_errors=True)
        return self.run(*words)

    def last(self) -> sdprecon.Run:
        return sdprecon.open_run(self._bench.folder / "run")

    def row(self, name: str, cost: commands.Cost) -> Row:
        final = self.last().record["final"]
        return {
            "Command": name,
            "Seconds": cost.seconds,
            "Of which solving": final["seconds"],
            "Data passes": final["data_passes"],
            "Peak GB": cost.gigabytes,
        }


def whole_command(bench: Bench) -> Rows:
    """`auto` on data that it sees for the first time and again, and the paper's protocols."""
    runner = _Runner(bench)
    scans = [("acr", False), ("acr", True), ("torso", False), ("torso", True)]
    for phantom, tof in bench.size(scans, scans[1:2]):
        data, config = clinical_scan(bench, phantom, tof), clinical_config(tof)
        runner.warm(data, *_BETA)
        first = runner.on_new_data(data, *_BETA)
        again = first if bench.quick else runner.run(data, *_BETA)
        row = runner.row(labelled(f"`auto` on `{phantom}`", tof), again)
        yield row | {"Seconds on new data": first.seconds}
        if phantom == "acr":
            autos = runner.last().image().data
            words = (
                data,
                "--config",
                config,
                *commands.sets(bench.size({}, {"image": TINY["image"]})),
            )
            runner.warm(*words)
            row = runner.row(f"The paper's protocol, `{config}`", runner.run(*words))
            yield row | {
                "From `auto`'s image, %": 100 * difference(runner.last().image().data, autos)
            }
    if not bench.quick:
        cost = runner.run(clinical_scan(bench, "acr"), *_BETA, cache=bench.folder / "empty")
        yield runner.row("`auto` on `acr`, compiling the kernels", cost)


def _write_interfile(bench: Bench) -> Path:
    data = sdprecon.open_dataset(clinical_scan(bench, "acr"), threads=THREADS)
    stir.write_sinograms(
        bench.folder,
        data.scanner,
        prompts=data.counts,
        additive=data.background / data.factors,
        correction=1 / data.factors,
    )
    # STIR's projector needs a voxel's centre on the scanner's axis.
    x_mm, y_mm, _ = data.image["voxel_mm"]
    grid = sdprecon.Projector(data.scanner, data.image | {"centre_mm": [-x_mm / 2, -y_mm / 2, 0]})
    ones = sdprecon.Image(np.ones(grid.image_shape, np.float32), grid.affine)
    stir.write_image(bench.folder / "ones.hv", ones)
    terms = {"additive": "additive.hs", "normalisation_correction": "correction.hs"}
    return commands.describe(bench.folder / "data.yaml", input=terms | {"counts": "prompts.hs"})


def beside_stir(bench: Bench) -> Rows:
    """Two iterations of OSEM with 24 subsets, from the same Interfile data onto the same grid."""
    runner, words = _Runner(bench), (_write_interfile(bench), *_OSEM, "--set", "image.like=ones.hv")
    runner.warm(*words)
    costs = {"sdprecon, on new data": runner.on_new_data(*words, "--iterations", "2")}
    if not bench.stir:
        yield {"Program": "sdprecon", "Seconds": costs.popitem()[1].seconds}
        return
    theirs = stir.run(bench, "OSMAPOSL", "osem.par")
    costs["sdprecon, again"] = runner.run(*words, "--iterations", "2")
    image = runner.last().image()
    other = read_image(bench.folder / "stir_48.hv").resampled(image.data.shape, image.affine)
    yield {"Program": "STIR's `OSMAPOSL`", "Seconds": theirs.seconds, "Peak GB": theirs.gigabytes}
    total = image.data.sum(dtype=float) / other.data.sum(dtype=float)
    for name, cost in costs.items():
        yield {
            "Program": name,
            "Seconds": cost.seconds,
            "Peak GB": cost.gigabytes,
            "Times as fast": theirs.seconds / cost.seconds,
            "The image's total, off STIR's, %": 100 * (total - 1),
        }

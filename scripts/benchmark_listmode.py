"""Times the binning of a made-up mMR list beside STIR's lm_to_projdata, and measures its memory.

    python scripts/benchmark_listmode.py --stir PREFIX [--events 200e6] [--folder DIR]

PREFIX is where STIR is installed. Every time is that of a whole process, start-up included, with
the list in the page cache. The folder needs 8 bytes for each event, and 1 GB more.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sdprecon.config.scanner import ScannerSection
from sdprecon.formats.interfile.header import header_text
from sdprecon.formats.interfile.layout import layout_lines, read_sinogram_header
from sdprecon.formats.interfile.sinogram import open_sinogram
from sdprecon.geometry.detectors import detector_pairs
from sdprecon.geometry.grid import Placement

LAYOUT = ScannerSection(preset="mmr").layout()
PLANES, PER_MS, MS_AT_ONCE, DELAYED_SHARE = 4084, 400, 5000, 0.15
HEADER = """!INTERFILE:=
!originating system:=2008
%SMS-MI header name space:=PETLINK bin address
%SMS-MI version number:=3.4
!data offset in bytes:=0
name of data file:=list.l
!type of data:=PET
%patient orientation:=HFS
PET data type:=Emission
data format:=CoincidenceList
number of energy windows:=1
number of rings:=64
%number of TOF time bins:=1
%TOF mashing factor:=1
image duration (sec):={seconds}
%total listmode word counts:={words}
%LM event and tag words format (bits):=32
%axial compression:=1
%maximum ring difference:=60
%number of projections:=344
%number of views:=252
%number of segments:=121
%segment table:={{{table}}}
"""
PARAMETERS = """lm_to_projdata Parameters:=
input file := list.l.hdr
output filename prefix := stir
template_projdata := template.hs
store prompts := 1
store delayeds := 0
End :=
"""
BIN = "import numpy, sdprecon; numpy.save('ours.npy', sdprecon.open_dataset('{}').counts)"


def extend_list(folder: Path, first_ms: int, milliseconds: int) -> None:
    """Append events that are spread over all views and planes, as a body's are, and avoid gaps."""
    random, signed = np.random.default_rng(first_ms), np.arange(LAYOUT.bins) - LAYOUT.bins // 2
    weights = (detector_pairs(LAYOUT) % 9 > 0).all(axis=0) * np.exp(-((signed / 80) ** 2))
    lines = random.choice(weights.size, 2**22, p=weights.ravel() / weights.sum()).astype("<u4")
    end_ms = first_ms + milliseconds
    with (folder / "list.l").open("ab") as stream:
        for start in range(first_ms, end_ms, MS_AT_ONCE):
            times = np.arange(start, min(start + MS_AT_ONCE, end_ms), dtype="<u4")
            shape = len(times), 1 + PER_MS
            words = lines[random.integers(len(lines), size=shape)]
            words += random.integers(PLANES, size=shape, dtype="<u4") * np.uint32(weights.size)
            words |= (random.random(shape, np.float32) > DELAYED_SHARE).astype("<u4") << 30
            words[:, 0] = times | np.uint32(1 << 31)
            words.tofile(stream)
    table = ",".join(str(64 - (segment + 1) // 2) for segment in range(121))
    text = HEADER.format(seconds=end_ms / 1000, words=end_ms * (1 + PER_MS), table=table)
    (folder / "list.l.hdr").write_text(text)


def write_template(folder: Path) -> None:
    """STIR wants the template to name the list's scanner, and to leave its dimensions to STIR."""
    lines = layout_lines(LAYOUT, None)
    lines = lines[: lines.index("Scanner parameters :=")]
    text = header_text("template.s", Placement(), "Emission", lines)
    (folder / "template.hs").write_text(text.replace("userdefined", "Siemens mMR"))
    (folder / "template.s").touch()


def measure(label: str, command: list, folder: Path, env: dict | None = None) -> float:
    """Run a command, print what it cost, and give its wall time."""
    began = time.perf_counter()
    with subprocess.Popen(
        command, cwd=folder, env=os.environ | (env or {}), text=True,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
    ) as process:  # fmt: skip
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        sys.exit(output)
    peak_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    cpu = usage.ru_utime + usage.ru_stime
    print(f"{label:<44}{seconds:8.2f} s{cpu:8.2f} s of CPU{peak_gb:7.3f} GB", flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=float, default=200e6, help="prompts and delayeds")
    parser.add_argument("--stir", type=Path, help="the folder that holds bin/lm_to_projdata")
    parser.add_argument("--folder", type=Path, help="where to keep the temporary files")
    arguments = parser.parse_args()
    milliseconds = max(1, round(arguments.events / PER_MS))
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        (folder / "prompts.yaml").write_text("input: {events: list.l.hdr, randoms: 0}")
        prompts, whole = ([sys.executable, "-c", BIN.format(f)] for f in ("prompts.yaml", "list.l"))
        extend_list(folder, 0, 1)
        measure("sdprecon, compiling its kernels if need be", whole, folder)
        extend_list(folder, 1, milliseconds - 1)
        print(f"{milliseconds * PER_MS:,} events")
        times = {
            label: measure(label, command, folder)
            for label, command in (
                ("sdprecon, prompts", prompts),
                ("sdprecon, prompts and randoms from delayeds", whole),
            )
        }
        if arguments.stir:
            compare_with_stir(arguments.stir.absolute(), folder, times)
        extend_list(folder, milliseconds, milliseconds)
        print(f"{2 * milliseconds * PER_MS:,} events")
        measure("sdprecon, prompts and randoms from delayeds", whole, folder)


def compare_with_stir(prefix: Path, folder: Path, times: dict[str, float]) -> None:
    write_template(folder)
    (folder / "lm.par").write_text(PARAMETERS)
    config = next(prefix.glob("share/STIR-*/config"), None)
    env = {"STIR_CONFIG_DIR": str(config)} if config else {}
    seconds = measure("STIR, prompts", [prefix / "bin" / "lm_to_projdata", "lm.par"], folder, env)
    stored = read_sinogram_header(next(folder.glob("stir*.hs")))
    if not np.array_equal(
        open_sinogram(stored, LAYOUT, "STIR").block(), np.load(folder / "ours.npy")
    ):
        sys.exit("The two sinograms differ")
    print("The two sinograms are equal")
    for label, ours in times.items():
        print(f"{label}: {seconds / ours:.1f} times as fast as STIR")


if __name__ == "__main__":
    main()

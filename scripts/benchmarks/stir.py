"""Runs STIR's programs, and writes and reads their files."""

import shutil
from pathlib import Path

import numpy as np

import sdprecon
from benchmarks import commands, internals
from benchmarks.bench import THREADS, Bench, Settings

_PARAMETERS = Path(__file__).with_name("stir_parameters")
_PLACEMENT = internals.Placement()


def run(bench: Bench, program: str, parameters: str) -> commands.Cost:
    """Run a program in the case's folder, on a file of stir_parameters/."""
    shutil.copytree(_PARAMETERS, bench.folder, dirs_exist_ok=True)
    env = {"OMP_NUM_THREADS": str(THREADS)}
    for config in bench.stir.parent.glob("share/STIR-*/config"):
        env["STIR_CONFIG_DIR"] = str(config)
    return commands.run([bench.stir / program, parameters], bench.folder, env)


def write_sinograms(folder: Path, scanner: Settings, **sinograms: np.ndarray) -> None:
    """Write NAME.hs for each, with the scanner's energy window if it has one."""
    layout, end = internals.layout_of(scanner), "End scanner parameters :="
    for name, values in sinograms.items():
        header = folder / f"{name}.hs"
        internals.write_sinogram(header, layout, _PLACEMENT, [values])
        if energy := scanner.get("energy"):
            before, after = header.read_text().split(end)
            header.write_text(
                f"{before}Energy resolution := {energy['resolution']}\n"
                f"Reference energy (in keV) := 511\n{end}\nnumber of energy windows := 1\n"
                f"energy window lower level[1] := {energy['low_kev']}\n"
                f"energy window upper level[1] := {energy['high_kev']}{after}"
            )


def write_image(path: Path, image: sdprecon.Image) -> None:
    internals.write_image(path, image, _PLACEMENT)


def write_mmr_template(folder: Path, scanner: Settings) -> None:
    """STIR wants the template to name the list's scanner, and to leave its dimensions to STIR."""
    lines = internals.layout_lines(internals.layout_of(scanner), None)
    lines = lines[: lines.index("Scanner parameters :=")]
    text = internals.header_text("template.s", _PLACEMENT, "Emission", lines)
    (folder / "template.hs").write_text(text.replace("userdefined", "Siemens mMR"))
    (folder / "template.s").touch()


def read_sinogram(header: Path, scanner: Settings | None = None) -> np.ndarray:
    """The values in the scanner's layout, or else in the file's own."""
    stored = internals.read_sinogram_header(header)
    layout = internals.layout_of(scanner) if scanner else stored.layout
    return internals.open_sinogram(stored, layout, "STIR").block()

"""One source reads the same in Bq/ml, however it was scanned, stored, binned and cut up."""

import math
import os
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import decay_files
import decays
import numpy as np
import pytest
import yaml
from decay_files import MMR
from decays import Rings, Shape

import sdprecon

EXAMPLES = int(os.environ.get("SDPRECON_SCALE_EXAMPLES", "12"))
SMALL = Rings(efficiencies=np.random.default_rng(1).uniform(0.6, 1, 6 * 128))
START = datetime(2026, 3, 2, 10)
TRUES = int(
    os.environ.get("SDPRECON_SCALE_TRUES", "30000")
)  # in the frame that is reconstructed; its mean is then known to about 1 %


def drawn(seed):
    """A combination of all that must make no difference."""
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    write = decay_files.WRITERS[seed % len(decay_files.WRITERS)]
    is_mmr, is_petsird = write is decay_files.siemens, write is decay_files.petsird
    table = not is_mmr and one_of(True, False, is_petsird)
    other_crystals = is_mmr or (table and is_petsird)  # which the folder does not serve
    efficiencies = ["geometric"] + ["folder"] * (not other_crystals) + ["none"] * (not table)
    periods = [[(0, 8)], [(0, 20)], [(0, 5), (9, 16)], [(0, 3), (4, 7), (12, 15)]]
    beds = one_of(1, 1, 2)
    return SimpleNamespace(
        seed=seed,
        write=write,
        table=table,
        efficiencies=one_of(*efficiencies),
        binning={} if table else {"span": one_of(1, 3, 5), "view_mashing": one_of(1, 2, 4)},
        tof_mashing=0 if is_mmr else one_of(0, 1, 3),
        voxel_mm=[one_of(8, 10, 13)] * 2 + [one_of(16, 20) if is_mmr else one_of(5, 10, 12)],
        spans=[one_of(*periods) for _ in range(beds)],
        frame=one_of(None, None, (0, 4), (2, 7), (1, 30)),
        half_life_s=one_of(12.0, 40.0, 6586.0),
        clock_s=one_of(0, 0, 7, 600),
        own_clocks=one_of(True, False),
        stated=one_of(True, False),
        water=one_of(True, False),
        randoms=one_of(0.02, 0.3),
        branching=one_of(1.0, 0.6),
        in_study=beds == 1 and one_of(True, False),
    )


def scanner_keys(case, rings):
    tof = {"fwhm_ps": rings.fwhm_ps}
    if not case.table:
        tof |= {"bins": 27, "bin_ps": 100, "mashing": case.tof_mashing}
    keys = {"tof": tof if case.tof_mashing else False}
    if case.write is decay_files.siemens:
        return case.binning | {"view_mashing": 3 * case.binning["view_mashing"]}
    if not case.table:
        return keys | rings.keys() | case.binning
    keys["field_radius_mm"] = rings.field
    if case.write is decay_files.petsird:
        return keys
    np.save("table.npy", np.hstack([rings.centres(), rings.centres() * [1, 1, 0]]))
    across_mm = 2 * math.pi * rings.radius / rings.detectors
    return keys | {"crystals": "table.npy", "crystal_mm": [across_mm, rings.pitch]}


def efficiency_keys(case, rings, folder):
    if case.efficiencies == "folder":
        return {"normalisation": str(folder)}
    if case.efficiencies == "geometric":
        return {"normalisation": "geometric"}
    # Two ideal detectors that face each other count this for a line integral of 1 mm x 1 Bq/ml.
    area = 2 * math.pi * rings.radius / rings.detectors * rings.pitch
    return {"calibration": 1000 * 2 * math.pi * (2 * rings.radius / area) ** 2}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The normalisation of `SMALL`, from a decaying source on a late clock, with a pause."""
    place, source = tmp_path_factory.mktemp("normalised"), Shape(95, 70, bq_ml=1000)
    prompts, _ = decays.scan([source], SMALL, [(0, 3), (5, 9)], half_life_s=10)
    np.save(place / "scan.npy", prompts.later(50).rows())
    events = {"file": "scan.npy", "columns": decay_files.COLUMNS}
    given = {"scanner": SMALL.keys(), "input": {"events": events, "half_life_s": 10}}
    (place / "scan.yaml").write_text(yaml.safe_dump(given))
    bq = 1000 * source.ml / 0.5
    activity = {"radius_mm": 95, "length_mm": 70, "bq": bq, "branching": 0.5, "material": "air"}
    sdprecon.normalise(place / "scan.yaml", activity=activity, out=place / "folder", threads=1)
    return place / "folder"


def reading(case, folder):
    """The mean of each bed's part of the image, over the truth."""
    is_mmr = case.write is decay_files.siemens
    rings = MMR if is_mmr else SMALL
    if case.efficiencies != "folder" and not is_mmr:
        rings = replace(rings, efficiencies=None)
    length = rings.rings * rings.pitch
    step, source = 0.8 * length, Shape(48 if is_mmr else 70, 1.2 * length, (6, -4, 0))
    frame = case.frame or (0, math.inf)
    # Each bed begins 21 s after the last. A bed's frame follows its own clock.
    scanned = [[(a + 21 * n, b + 21 * n) for a, b in spans] for n, spans in enumerate(case.spans)]
    seen = {"half_life_s": case.half_life_s, "water": source if case.water else None}
    times_s = np.arange(frame[0], min(frame[1], 20), 0.1) + 0.05 + 21 * (len(scanned) - 1)
    counted = sum((a < times_s) & (times_s < b) for a, b in scanned[-1])
    trial = decays.scan([replace(source, bq_ml=300)], rings, [(0, 1)], water=seen["water"])[0]
    bq_ml = 300 * TRUES / len(trial.time_s) / (0.1 * counted @ 0.5 ** (times_s / case.half_life_s))
    beds = []
    for n, spans in enumerate(scanned):
        events = decays.scan(
            [replace(source, bq_ml=bq_ml)], rings, spans, **seen, randoms=case.randoms, seed=n
        )
        shift_s = case.clock_s - 21 * n * case.own_clocks
        spans = [(a + shift_s, b + shift_s) for a, b in spans]
        given = case.write(f"bed{n}", rings, *(each.later(shift_s) for each in events), spans)
        given |= efficiency_keys(case, rings, folder) | {"origin_ras_mm": [0, 0, -step * n]}
        given |= {"half_life_s": case.half_life_s, "branching_fraction": case.branching}
        first_s = 0 if is_mmr else spans[0][0]
        if case.stated:
            given["acquisition_s"] = [[t - spans[0][0] + first_s for t in span] for span in spans]
        if case.frame:
            given["frame_s"] = [first_s + t for t in case.frame]
        if case.in_study:  # a short frame is added, or the scan is cut in two
            start, end = case.frame or (0, spans[-1][1] - spans[0][0])
            edges = [0, start, end] if start else [0, 2, end]
            listed = [[first_s + t for t in each] for each in pairwise(edges)]
            given["frame_s"] = listed if case.water else ", ".join(map(str, np.diff(edges)))
        if case.own_clocks:
            given["exam"] = {"start": str(START + timedelta(seconds=21 * n))}
        if case.water:
            given["attenuation_map"] = {"file": f"mu{n}.nii", "unit": "1/mm"}
            decays.write_image(f"mu{n}.nii", [source.moved(step * n)], [decays.WATER_PER_MM], 6)
        beds.append({"scanner": scanner_keys(case, rings), "input": given})
    image = {"voxel_mm": case.voxel_mm, "fov_mm": [2 * source.radius + 50] * 2 + [1.1 * length]}
    algorithm = {"name": "osem", "subsets": 4, "iterations": 3}
    for n, bed in enumerate(beds):
        Path(f"bed{n}.yaml").write_text(yaml.safe_dump(bed | {"image": image}))
    names = [f"bed{n}.yaml" for n in range(len(beds))]
    Path("scan.yaml").write_text(yaml.safe_dump({"beds": names, "algorithm": algorithm}))
    run = sdprecon.reconstruct("scan.yaml", out="run", threads=1)
    found = run.image()
    if case.in_study:
        shares = [frame["share"] for frame in run.record["frames"]]
        found = replace(found, data=np.average(found.data, 3, shares))
    assert found.unit == "Bq/ml"
    points = decays.scanner_points(found.data.shape, found.affine)
    # The slices' totals are blind to how a grid draws the source's edge.
    around = replace(source, radius=source.radius + 14, length=0.6 * length)
    share = math.prod(case.voxel_mm[:2]) / (math.pi * source.radius**2)
    masks = [around.moved(step * n).holds(points) for n in range(len(beds))]
    means = [found.data[mask].sum() * share / mask.any(axis=(0, 1)).sum() for mask in masks]
    return np.array(means) * case.branching / bq_ml


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n > 5)) for n in range(EXAMPLES)]
)
def test_one_source_reads_the_same_in_any_combination(seed, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = drawn(seed)
    found = reading(case, folder)
    print(found, case)
    assert found == pytest.approx(1, abs=0.04), case

"""Which pairs of a table are in coincidence, crystals in layers, and the support between panels."""

import numpy as np
import pytest
from scan_reading import read_dataset
from table_scans import (
    ACROSS,
    ALONG,
    POLYGON,
    SIDES,
    TOF,
    regions,
    scan,
    table,
    values_of,
    write_scan,
)

import sdprecon
from sdprecon.config.scanner import ScannerSection
from sdprecon.errors import InputError
from sdprecon.geometry.crystals import crystals_from
from sdprecon.geometry.grid import Grid
from sdprecon.model.support import cylinder_support

PER_SIDE = ACROSS * ALONG


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sides_apart(rows):
    difference = (rows[:, 0] // PER_SIDE - rows[:, 1] // PER_SIDE) % SIDES
    return np.minimum(difference, SIDES - difference)


def warm_and_fit(name):
    run = sdprecon.reconstruct(name, out="run", force=True, threads=1)
    return values_of(run)[regions()[0]].mean() / scan()[1], run.record["fit"]


@pytest.mark.parametrize("stated", [True, False])
def test_a_least_difference_of_sectors_is_stated_or_found_from_the_delayeds(stated):
    randoms = np.random.default_rng(0).integers(SIDES * PER_SIDE, size=(2, 20_000, 2))
    rows = np.vstack([scan()[0][:, :2].astype(int), randoms[0]])
    np.save("delayeds.npy", randoms[1][sides_apart(randoms[1]) >= 3])
    keys = {"scanner": POLYGON | {"min_sector_difference": 3}} if stated else {}
    name = write_scan(rows=rows[sides_apart(rows) >= 3], delayeds="delayeds.npy", **keys)
    warm, fit = warm_and_fit(name)
    assert (warm, fit["ok"]) == (pytest.approx(1, abs=0.04), True)


def test_heads_that_stop_at_several_angles_pair_only_within_a_stop():
    """Each two opposite sides of the octagon stand for one stop of two panels."""
    order = np.argsort(np.arange(SIDES * PER_SIDE) // PER_SIDE % 4, kind="stable")
    np.save("table.npy", table()[order])
    rows = np.argsort(order)[scan()[0][sides_apart(scan()[0]) == 4, :2].astype(int)]
    scanner = {"crystals": "table.npy", "crystal_mm": POLYGON["crystal_mm"]}
    warm, fit = warm_and_fit(write_scan(scanner=scanner | {"stops": 4}, rows=rows))
    assert (warm, fit["ok"]) == (pytest.approx(1, abs=0.08), True)
    keys = [
        cause["key"] for cause in warm_and_fit(write_scan("s.yaml", scanner, rows))[1]["causes"]
    ]
    assert "scanner.min_sector_difference" in keys
    assert not {"input.axes", "scanner.segment_order"} & set(keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"stops": 7}, "stops needs a table"), ({"min_sector_difference": 5}, "no two of 8 sectors")],
)
def test_impossible_limits_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        sdprecon.open_dataset(write_scan(scanner=POLYGON | keys))


@pytest.mark.parametrize("apart_mm", [5, 8, 25])
def test_layers_are_not_taken_for_neighbours(apart_mm):
    front = table()
    found = crystals_from(np.vstack([front[:, :3], front[:, :3] + apart_mm * front[:, 3:]]))
    assert found.size_mm == pytest.approx(POLYGON["crystal_mm"], abs=0.01)
    cosines = np.einsum("ni,ni->n", found.normals, np.tile(front[:, 3:], (2, 1)))
    assert np.median(cosines) > 0.999
    assert cosines.min() > 0.85


def test_the_support_stays_between_two_panels():
    panels = {"polygon": {"sides": 2, "radius_mm": 30, "crystals": [40, 24]}, "crystal_mm": [4, 4]}
    grid = Grid((27, 27, 5), (3.0, 3.0, 3.0))
    support = cylinder_support(ScannerSection(**panels).layout(), grid)
    assert np.abs(grid.axis_mm(0)[support.any(axis=(1, 2))]).max() == 27
    assert support[13].all()


def test_the_tof_bins_of_oblique_lines_hold_their_share_of_the_randoms():
    """A bin of the cylinder is measured across, so it spans more time on an oblique line."""
    long = {"polygon": {"sides": 8, "radius_mm": 60, "crystals": [4, 14]}, "crystal_mm": [11, 12]}
    random = np.random.default_rng(0)
    prompts, delayeds = random.integers(8 * 4 * 14, size=(2, 300_000, 2))
    np.save("delayeds.npy", delayeds)
    rows = np.column_stack([prompts, random.uniform(-3000, 3000, len(prompts))])
    keys = {"delayeds": "delayeds.npy", "attenuation_map": None}
    data = read_dataset(write_scan(scanner=long | TOF, rows=rows, **keys)).measurement
    assert data.background.sum() == pytest.approx(data.counts.sum(), rel=0.03)

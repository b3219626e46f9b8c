"""`simulate --raw`, against the sinograms that the same seed gives without it."""

import numpy as np
import pytest
from scan_reading import read_dataset
from support import SMALL_2D, SMALL_3D, SMALL_TOF, write_config

import sdprecon

NO_SCATTER = {"input.simulation.scatter_fraction": 0, "input.simulation.counts": 2e5}
MASHED = {"scanner.view_mashing": 2, "scanner.span": 5, "input.simulation.activity_bq_ml": 900}
EVEN_TOF = {"scanner.tof": {"bins": 24, "bin_ps": 150, "fwhm_ps": 500, "mashing": 2}}


@pytest.mark.parametrize(
    ("scan", "settings"), [(SMALL_2D, {}), (SMALL_3D, MASHED), (SMALL_TOF, EVEN_TOF)]
)
def test_the_events_and_terms_give_the_simulated_sinograms_back(tmp_path, scan, settings):
    options = {"config": write_config(tmp_path, scan), "settings": NO_SCATTER | settings}
    raw, binned = (
        read_dataset(sdprecon.simulate(out=tmp_path / str(raw), raw=raw, **options))
        for raw in (True, False)
    )
    ours, theirs = raw.measurement, binned.measurement
    np.testing.assert_array_equal(ours.counts, theirs.counts)
    np.testing.assert_allclose(ours.factors, theirs.factors, rtol=1e-4)
    assert ours.background.sum() == pytest.approx(theirs.background.sum(), rel=0.02)
    assert raw.unit == binned.unit
    np.testing.assert_array_equal(raw.truth.data, binned.truth.data)
    if theirs.tof:
        np.testing.assert_array_equal(ours.tof.bins.tof_bin, theirs.tof.bins.tof_bin)
        np.testing.assert_array_equal(ours.tof.counts, theirs.tof.counts)


def test_each_bed_is_written_and_force_replaces_them(tmp_path):
    options = {"config": write_config(tmp_path, SMALL_3D), "out": tmp_path / "scan"}
    settings = NO_SCATTER | {"input.simulation.beds": 2}
    sdprecon.simulate(settings=settings, raw=True, **options)
    assert sorted(p.parent.name for p in tmp_path.glob("scan/*/events.npy")) == ["bed1", "bed2"]
    sdprecon.simulate(settings=NO_SCATTER, force=True, **options)
    assert not list(tmp_path.glob("scan/**/events.npy"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "scatter_model: with --raw the scatter will be estimated"),
        (NO_SCATTER | {"input.simulation.noise": False}, "noise: --raw writes events"),
        (NO_SCATTER | {"scanner.bin_size_mm": 7}, "scanner: --raw needs rings of detectors"),
    ],
)
def test_what_no_list_could_hold_is_refused(tmp_path, settings, message):
    config, out = write_config(tmp_path, SMALL_2D), tmp_path / "scan"
    with pytest.raises(sdprecon.InputError, match=message):
        sdprecon.simulate(config=config, settings=settings, out=out, raw=True)
    assert not out.exists()


def test_clearing_a_term_of_a_dataset_takes_it_out(tmp_path):
    config = write_config(tmp_path, SMALL_2D)
    folder = sdprecon.simulate(config=config, out=tmp_path / "scan")
    whole = sdprecon.reconstruct(folder, out=tmp_path / "whole")
    run = sdprecon.reconstruct(folder, settings={"input.background": None}, out=tmp_path / "run")
    assert run.image().data.sum() > 1.2 * whole.image().data.sum()

"""A short list of a large scanner holds only its factors as a sinogram, and gives the same scan."""

import numpy as np
import pytest
import yaml
from geometries import RINGS, distance, layout_of
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.corrections.randoms import randoms_from_singles
from sdprecon.corrections.randoms.separable import SeparableFans
from sdprecon.datasets.description import load_request
from sdprecon.datasets.events import sinks
from sdprecon.datasets.events.chunks import EventChunk
from sdprecon.datasets.sources import Source
from sdprecon.model.lazy import LazySinogram, SparseSinogram, total


@pytest.mark.parametrize("tof", [False, {"bins": 5, "bin_ps": 300, "fwhm_ps": 400}])
@pytest.mark.parametrize("events", [0, 40, 4000])
def test_a_histogram_is_the_same_as_a_list_and_once_it_outgrows_that(tof, events, monkeypatch):
    layout, random = layout_of(RINGS, tof=tof), np.random.default_rng(0)
    chunks = [
        EventChunk(
            random.integers(6 * 64, size=(2, 10), dtype=np.int32),
            tof_bin=random.integers(5, size=10, dtype=np.int32),
            count=random.integers(3, size=10, dtype=np.int32) if n % 2 else None,
        )
        for n in range(events // 10)
    ]
    found = []
    for large in (0, np.inf):
        monkeypatch.setattr(sinks, "_LARGE", large)
        histogram = sinks.Histogram(layout)
        for number, chunk in enumerate(chunks):
            histogram.add(number, chunk)
        found.append(histogram.finish(2))
    listed, whole = found
    assert isinstance(listed.counts, SparseSinogram) == (events < 4000)
    np.testing.assert_array_equal(listed.counts[:], whole.counts)
    assert whole.counts.sum() == histogram.total >= events / 4
    assert (listed.tof is None) == (not tof)


@given(st.sampled_from([1, 3]), st.sampled_from([1, 2]), st.booleans(), st.integers(0, 2**32))
def test_randoms_by_products_are_those_by_sinograms(span, mashing, holes, seed):
    layout, random = layout_of(RINGS, span=span, view_mashing=mashing), np.random.default_rng(seed)
    live = (random.random(layout.shape[:2]) < 0.9)[..., None] & (random.random(layout.planes) < 0.9)
    live &= ~(holes & (random.random(layout.shape) < 0.01))
    mean = np.linspace(0.1, 2, layout.views)[:, None, None] * np.linspace(1, 3, layout.planes)
    delayeds = random.poisson(mean, layout.shape).astype(np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SeparableFans, "like", lambda _: None)
        expected = randoms_from_singles(delayeds.copy(), live, layout, 1)
    lazy = randoms_from_singles(SparseSinogram.of(delayeds), live, layout, 1)
    assert isinstance(lazy, LazySinogram) == (mashing == 1 and not holes)
    assert distance(lazy[:], expected) < 1e-5
    assert distance(randoms_from_singles(delayeds.copy(), live, layout, 2), expected) < 1e-5
    if isinstance(lazy, LazySinogram):
        lines = np.sort(random.integers(lazy.size, size=50))
        assert distance(lazy.at(lines), expected.ravel()[lines]) < 1e-5
        assert total(lazy) == pytest.approx((delayeds * live).sum(), rel=1e-5)


@pytest.mark.slow
def test_the_measured_mmr_list_reads_the_same_either_way(shared_data, tmp_path, monkeypatch):
    given = {
        "events": str(shared_data / "mmr-listmode/PET_ACQ_small.l.hdr.STIR"),
        "normalisation": str(shared_data / "mmr-norm/norm.n.hdr"),
        "attenuation_map": {"file": str(shared_data / "mmr-drawn-map/mu_cylinder.nii.gz")},
        "scatter": "estimate",
    }
    path, found = tmp_path / "scan.yaml", []
    path.write_text(yaml.safe_dump({"scanner": {"max_ring_difference": 5}, "input": given}))
    for large in (0, np.inf):
        monkeypatch.setattr(sinks, "_LARGE", large)
        found.append(Source(load_request(None, path, []), 2).load().measurement)
    lazy, whole = found
    assert isinstance(lazy.counts, LazySinogram) and isinstance(lazy.background, LazySinogram)
    np.testing.assert_array_equal(lazy.counts[:], whole.counts)
    np.testing.assert_array_equal(lazy.factors, whole.factors)
    assert distance(lazy.background[:], whole.background) < 1e-4

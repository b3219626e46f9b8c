import numpy as np
import pytest
import uproot
from gate_files import (
    ACTOR,
    GATE_9,
    as_pairs,
    as_singles,
    photon_pairs,
    read,
    ring_centres,
    ring_table,
    write_root,
)

from sdprecon.datasets.events import singles as sorter
from sdprecon.datasets.readers import gate_singles
from sdprecon.errors import InputError

WINDOW = {"coincidence_window_ns": 4}


def pairs_by_brute_force(times_ns, delay_ns):
    """Of singles in time order, those within 4 ns after the delay."""
    later = times_ns - times_ns[:, None]
    return np.array(np.nonzero(np.triu((later >= delay_ns) & (later <= delay_ns + 4), 1)))


@pytest.mark.parametrize("order", ["time", "threads", "shuffled"])
def test_every_pair_is_found_once_in_any_order_and_across_pieces(monkeypatch, order):
    monkeypatch.setattr(sorter, "CHUNK", 17)
    held, random = [], np.random.default_rng(0)
    monkeypatch.setattr(sorter, "require_memory", lambda size, _: held.append(size))
    times = np.sort(random.integers(6000, size=1500)) + 1e12  # whole ns, so many lie on an edge
    rows = np.stack([times, np.arange(1500), 0 * times, 0 * times, np.arange(1500) % 2])
    places = {"time": times, "threads": np.arange(1500) % 3, "shuffled": random.random(1500)}[order]
    pieces = np.array_split(rows[:, np.argsort(places, kind="stable")], 31, axis=1)
    batches = sorter.in_time_order([piece[0].min() for piece in pieces], pieces.__getitem__)
    chunks = list(sorter.coincidences(batches, 1e9, 4, [False, True]))
    assert all((chunk.ends[0, 0] % 2 == file).all() for file, chunk in chunks)
    for delayed in (False, True):
        found = np.hstack([chunk.ends[:, 0] for _, chunk in chunks if chunk.delayed == delayed])
        expected = pairs_by_brute_force(times, 500 * delayed)
        assert expected.shape[1] > 1500
        assert sorted(map(sorted, found.T.tolist())) == expected.T.tolist()
    most = max(held) / sorter._BYTES_PER_SINGLE
    assert most <= {"time": 2, "threads": 6, "shuffled": 31}[order] * 49


@pytest.mark.parametrize("table", [False, True], ids=["rings", "table"])
def test_singles_give_what_the_scanners_own_sorter_would(tmp_path, monkeypatch, table):
    """Random singles, in a scanner that accepts only some of their pairs."""
    monkeypatch.setattr(gate_singles, "CHUNK", 700)
    random = np.random.default_rng(0)
    crystals, times = random.integers(8 * 192, size=2600), np.sort(random.uniform(0, 2500, 2600))
    places = ring_centres()[crystals]
    scanner = WINDOW | {"sectors": 12, "min_sector_difference": 4}
    if table:
        scanner |= ring_table(tmp_path) | {"max_axial_difference_mm": 100, "field_radius_mm": 110}
    else:
        scanner |= {"max_ring_difference": 5, "bins": 71, "view_mashing": 4}
    trees = {}
    for name, delay_ns in (("Coincidences", 0), ("delay", 500)):
        pairs = pairs_by_brute_force(times, delay_ns)
        ring, detector = np.divmod(crystals[pairs], 192)
        accepted = np.abs(ring[0] - ring[1]) <= 5
        accepted &= np.abs((detector[0] - detector[1]) % 192 - 96) <= 35  # 108 mm, and then 111
        accepted &= np.abs((detector[0] // 16 - detector[1] // 16) % 12 - 6) <= 2
        assert 1000 < accepted.sum() < 0.5 * len(accepted)
        pairs = pairs[:, accepted]
        trees[name] = as_pairs(GATE_9, places[pairs], times[pairs] / 1e9)
    # Before 2000 ns, every delayed window lies within the scan.
    keys = {"frame_s": [1e-7, 1.99e-6], "half_life_s": 6586}
    stored = read(write_root(tmp_path / "a.root", **trees), scanner, **keys)
    singles = {name: v[::-1] for name, v in as_singles(GATE_9, places, times / 1e9).items()}
    found = read(write_root(tmp_path / "a.root", tree=singles), scanner, **keys)
    for name in ("counts", "factors", "background"):
        np.testing.assert_array_equal(*(getattr(d.measurement, name) for d in (found, stored)))
    assert found.doubts == stored.doubts
    assert found.measurement.background.sum() == pytest.approx(found.measurement.counts.sum(), 0.1)


def point_singles(count=300):
    places, times = photon_pairs(count)
    return as_singles(ACTOR, np.vstack(places), times.ravel())


def test_singles_pair_up_across_files_of_either_version(tmp_path):
    places, times = photon_pairs(300)
    files = [
        write_root(tmp_path / f"{end}.root", Singles=as_singles(names, places[end], times[end]))
        for end, names in enumerate((GATE_9, ACTOR))
    ]
    stored = write_root(tmp_path / "a.root", Coincidences=as_pairs(GATE_9, places, times))
    found = read(files, WINDOW).measurement.counts
    assert found.sum() == 300
    np.testing.assert_array_equal(found, read(stored).measurement.counts)


def test_true_pairs_that_the_scanner_does_not_accept_are_doubted(tmp_path):
    path = write_root(tmp_path / "a.root", Hits=point_singles(9), Photopeak=point_singles())
    assert not [doubt for doubt in read(path, WINDOW).doubts if "left out" in doubt]
    narrow = read(path, WINDOW | {"bins": 21})
    lost = 300 - narrow.measurement.counts.sum()
    assert any(f"about {lost:.0f} coincidences that are not random" in d for d in narrow.doubts)


def test_a_stated_energy_window_applies_to_singles(tmp_path):
    mev = np.repeat(np.float32([0.3, 0.425, 0.511, 0.7, 0.511]), [40, 60, 190, 10, 300])
    path = write_root(tmp_path / "a.root", Singles=point_singles() | {"TotalEnergyDeposit": mev})
    assert read(path, WINDOW).measurement.counts.sum() == 300
    found = read(path, WINDOW | {"energy": {"low_kev": 425, "high_kev": 650, "resolution": 0.1}})
    assert found.measurement.counts.sum() == 250
    assert any("50 of 600 singles lie outside the 425 to 650 keV" in d for d in found.doubts)


@pytest.mark.parametrize(
    ("change", "scanner", "words"),
    [
        (np.copy, {}, "holds singles, and sorting them needs scanner.coincidence_window_ns"),
        (None, WINDOW, "has no GlobalTime, which sorting singles needs"),
        (np.float32, WINDOW, "GlobalTime is stored in steps of up to .* ns, which is too coarse"),
        (np.zeros_like, WINDOW, "599 singles lie within one scanner.coincidence_window_ns"),
        (lambda times: times * np.nan, WINDOW, "GlobalTime does not hold one finite number"),
    ],
)
def test_singles_that_cannot_be_sorted_are_refused(tmp_path, change, scanner, words):
    columns = point_singles()
    times = columns.pop("GlobalTime")
    columns |= {"GlobalTime": change(times)} if change else {}
    with pytest.raises(InputError, match=rf"events: .*a\.root: .*{words}"):
        read(write_root(tmp_path / "a.root", Singles=columns), scanner)


@pytest.mark.slow
def test_gates_own_coincidences_and_delayeds_are_found(shared_data):
    path = shared_data / "gate10" / "with_singles.root"
    # GATE's sorter took the lines of at least 130 mm across, which all those of this field are.
    scanner = {"crystals": shared_data / "gate10" / "crystals.npy", "crystal_mm": [4, 4]}
    scanner |= {"tof": {"fwhm_ps": 300}, "coincidence_window_ns": 3}
    ours, gates = (
        read({"file": path, "variable": tree}, scanner).measurement.events
        for tree in ("Singles", "Coincidences")
    )
    with uproot.open(path) as file:
        assert gates.counts.sum() > 0.9 * file["Coincidences"].num_entries
    assert ours.counts.sum() == pytest.approx(gates.counts.sum(), rel=1e-3)
    listed = [set(zip(e.first, e.second, e.tof_offset_mm, strict=True)) for e in (ours, gates)]
    assert len(listed[0] ^ listed[1]) < 1e-3 * len(listed[1])
    assert ours.background.sum() == pytest.approx(gates.background.sum(), rel=0.01)

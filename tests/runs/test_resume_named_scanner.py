from dataclasses import replace
from pathlib import Path

import numpy as np

import sdprecon
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Scanner
from sdprecon.runs import bed


def test_a_run_keeps_the_geometry_that_it_began_with(command, monkeypatch):
    layout = Layout(Scanner(32, 100), 16, 9)
    counts = np.random.default_rng(0).poisson(9, layout.shape)
    write_sinogram(Path("stated.hs"), layout, Placement(), [counts])
    text = Path("stated.hs").read_text().replace("userdefined", "Siemens mMR")
    Path("named.hs").write_text(text.replace("interaction (cm) := 0", "interaction (cm) := -1"))

    def image(data, out, iterations, *flags):
        settings = "--algorithm", "osem", "--iterations", iterations
        command.ok("reconstruct", data, *settings, "--out", out, *flags)
        return sdprecon.open_run(out).image().data

    # Release 0.1.0 took the depth as 0, and its checkpoints name no rules.
    rules, read = bed.reading_rules, bed.read_checkpoint

    def without_rules(path):
        saved = read(path)
        return replace(
            saved, identity={k: saved.identity[k] for k in ("settings", "inputs", "data")}
        )

    with monkeypatch.context() as patch:
        patch.setattr(bed, "reading_rules", lambda _: rules(bed.FIRST_RULES))
        image("named.hs", "old", 1)
    with monkeypatch.context() as patch:
        patch.setattr(bed, "read_checkpoint", without_rules)
        image("named.hs", "old", 2, "--resume")
    expected = image("stated.hs", "stated", 3)
    np.testing.assert_array_equal(image("named.hs", "old", 3, "--resume"), expected)
    assert not np.array_equal(image("named.hs", "new", 3), expected)

"""The reproduction's arithmetic, against values worked out by hand."""

import ast
import csv
import math
import sys
from pathlib import Path

import numpy as np
import pytest

import sdprecon

SCRIPTS = Path(__file__).parents[2] / "scripts"
sys.path.insert(0, str(SCRIPTS))

from reproduction import claims, figures, panels, race, table  # noqa: E402

QUARTER = claims.Statement("An experiment", "25 % less", 0.25)


def log(values, step=1.0, name="objective"):
    """Ten seconds of set-up, then `step` seconds an iteration."""
    rows = list(range(len(values)))
    return {"iteration": rows, "seconds": [10 + step * k for k in rows], name: values}


# The targets are 2 and 12, met after 2 and 3 of 4 iterations that each cost 1.2 times as much.
BASELINE = [log([9, 6, 4, 3, 2]), log([19, 16, 14, 13, 12])]
FASTER = [log([9, 4, 2, 1, 0], 1.2), log([19, 15, 13, 11, 10], 1.2)]


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([5, 3, 2, 1], 2),
        ([5, 1, 3, 1], 3),  # a dip that does not last
        ([1, 1], 0),
        ([5, 1, 3], math.inf),
        ([5, 1, math.nan], math.inf),
    ],
)
def test_a_target_is_reached_once_the_log_stays_at_or_below_it(values, expected):
    assert race.iterations_to(values, 2) == expected


def test_the_time_of_an_iteration_ignores_the_first_and_any_stall():
    assert race.iteration_seconds({"seconds": [30, 31, 33, 83, 86]}) == 2


def test_iterations_are_counted_to_each_seeds_own_target():
    claim = claims.by_iterations(QUARTER, "", race.Race(FASTER, BASELINE))
    assert claim.gains == pytest.approx([0.5, 0.25])
    assert claim.measured == "2.5 of 4 iterations (worst 3): 38 % less, factor 1.60"


def test_time_charges_for_dearer_iterations():
    claim = claims.by_time(QUARTER, "", race.Race(FASTER, BASELINE))
    assert claim.gains == pytest.approx([1 - 2.4 / 4, 1 - 3.6 / 4])
    assert claim.measured == "an iteration costs 1.20 x: 25 % less, factor 1.33"
    assert claim.verdict == "holds"


def test_a_loss_in_time_is_called_one():
    claim = claims.by_time(QUARTER, "", race.Race([log([9, 4, 3, 2, 1], 2)], BASELINE[:1]))
    assert claim.measured == "an iteration costs 2.00 x: 50 % more, factor 0.67"
    assert claim.verdict == "does not hold"


def test_a_seed_that_misses_the_target_is_not_averaged_away():
    slower = [FASTER[0], log([19, 17, 15, 14, 13])]
    claim = claims.by_iterations(QUARTER, "", race.Race(slower, BASELINE))
    assert (claim.measured, claim.verdict) == ("not reached on 1 of 2 seeds", "does not hold")


def test_nrmsd_is_compared_with_one_iteration_to_spare():
    ours, theirs = ([log(v, name="nrmsd")] for v in ([1, 0.4, 0.01, 0.005], [1, 0.3, 0.1, 0.04]))
    claim = claims.by_nrmsd(QUARTER, "", race.Race(ours, theirs, "nrmsd"))
    assert claim.gains == pytest.approx([0.75])
    assert claim.measured == "ends at 0.50 % against 4.00 %; 2 of 3 iterations; ahead in 67 %"


def test_a_near_tie_in_nrmsd_is_not_faster():
    ours, theirs = ([log(v, name="nrmsd")] for v in ([1, 0.2, 0.099], [1, 0.15, 0.1]))
    claim = claims.by_nrmsd(claims.Statement("", ""), "", race.Race(ours, theirs, "nrmsd"))
    assert claim.verdict == "does not hold"


def test_one_iteration_with_a_wider_smooth_angle_refutes_the_claim():
    angles = {"angle_smooth": [math.nan, 40, 100], "angle_variable": [math.nan, 80, 80]}
    claim = claims.by_angles(claims.Statement("", ""), "", [angles])
    assert claim.gains == pytest.approx([-0.25])
    assert claim.measured == "70.0 against 80.0 degrees; smaller in 1 of 2 iterations"


def test_approach_is_the_fall_after_the_early_iteration():
    logs = [{"nrmsd": [1, 0.04, 0.02, 0.001]}, {"nrmsd": [1, 0.01, 0.01, 0.008]}]
    claim = claims.by_approach(QUARTER, "", logs, early=1)
    assert claim.gains == pytest.approx([0.975, 0.2])
    assert claim.measured == "largest NRMSD 4.00 % after 1 iterations, 0.80 % after 3"


@pytest.mark.parametrize(
    ("gains", "verdict"),
    [
        ([0.1, 0.4], "holds"),
        ([0.1, 0.39], "holds in part"),
        ([0.0, 0.9], "holds in part"),
        ([-0.2, 0.2], "does not hold"),
    ],
)
def test_the_verdicts_rule(gains, verdict):
    assert claims.Claim(QUARTER, "", "", np.array(gains)).verdict == verdict


def test_the_table_is_written_in_both_forms(tmp_path):
    claim = claims.Claim(QUARTER, "P2, low", "a little", np.array([0.1, 0.2]))
    text = table.write_table([claim], tmp_path)
    assert "| An experiment | P2, low | 25 % less | a little | holds in part |" in text
    assert (tmp_path / "claims.md").read_text(encoding="utf-8") == text
    [row] = read_csv(tmp_path / "claims.csv")
    assert list(row.values())[-4:] == ["holds in part", "0.2500", "0.1500", "0.1000"]


def test_a_figures_csv_holds_its_curves(tmp_path):
    panel = panels.objective_panel("case", {"BSREM": BASELINE, "SDP-P2": FASTER}, timed=True)
    figure = figures.Figure("curves", "Title", "objective_above_target", [panel], timed=True)
    figures.write_figure(figure, tmp_path)
    points = [
        (float(row["seconds"]), float(row["objective_above_target"]))
        for row in read_csv(tmp_path / "curves.csv")
        if (row["curve"], row["seed"]) == ("SDP-P2", "1")
    ]
    assert points == [(0, 7), (1.2, 3), (2.4, 1), (3.6, -1), (4.8, -2)]
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_only_the_public_api_is_used():
    used = set()
    for path in (SCRIPTS / "reproduce_paper.py", *SCRIPTS.glob("reproduction/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                used |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                used.add(f"{node.value.id}.{node.attr}")
    ours = {name.removeprefix("sdprecon.") for name in used if name.startswith("sdprecon.")}
    assert "reconstruct" in ours
    assert ours <= set(sdprecon.__all__)

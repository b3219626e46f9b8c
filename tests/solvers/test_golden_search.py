"""The search, on functions whose minima are known."""

import math

import pytest

from sdprecon.solvers.tuning import search


def bowl(**centre):
    return lambda values: sum(math.log(values[name] / at) ** 2 for name, at in centre.items())


def result(score, start, **options):
    *earlier, last = search(score, start, **options)
    assert last.settled and not any(best.settled for best in earlier)
    return last


@pytest.mark.parametrize("centre", [2e-4, 0.03, 0.9, 1.3, 57, 4e3])
@pytest.mark.parametrize("tolerance", [0.05, 0.02])
def test_a_minimum_is_found_within_the_tolerance_however_far_away(centre, tolerance):
    found = result(bowl(a=centre), {"a": 1}, tolerance=tolerance)
    assert found.values["a"] == pytest.approx(centre, rel=tolerance)
    assert found.trials < 30


def test_rounds_go_on_until_coupled_parameters_have_settled():
    def valley(values):
        x, y = math.log(values["a"] / 20), math.log(values["rho"] / 0.1)
        return x * x + x * y + y * y

    found = result(valley, {"a": 1, "rho": 5})
    assert found.values == pytest.approx({"a": 20, "rho": 0.1}, rel=0.1)
    assert found.round > 2


def test_no_trial_is_made_twice():
    trials, score = [], bowl(a=0.2, rho=3)
    found = result(lambda values: trials.append(values) or score(values), {"a": 1, "rho": 1})
    assert len({tuple(values.items()) for values in trials}) == len(trials) == found.trials


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("start", [0.1, 300])
def test_divergence_loses_also_at_the_start(bad, start):
    found = result(lambda v: -v["lambda0"] if v["lambda0"] < 2 else bad, {"lambda0": start})
    assert 2 / 1.06 < found.values["lambda0"] < 2


def test_where_everything_diverges_the_start_stays():
    found = result(lambda values: math.nan, {"a": 0.5, "rho": 2})
    assert (found.values, found.score) == ({"a": 0.5, "rho": 2}, math.inf)


def test_nu1_never_exceeds_nu2():
    def score(values):
        assert values["nu1"] <= values["nu2"]
        return bowl(nu1=5, nu2=0.2)(values)

    found = result(score, {"nu1": 0.5, "nu2": 1.2345})
    assert found.values["nu1"] == found.values["nu2"]


@pytest.mark.parametrize("start", [1 / 35, 0, 1e-7])
def test_a_start_that_nothing_beats_is_kept_exactly(start):
    found = result(lambda v: -1 if v["a"] == start else bowl(a=3)(v), {"a": start})
    assert (found.values, found.score) == ({"a": start}, -1)


def test_a_parameter_without_effect_stays():
    found = result(bowl(a=4), {"a": 1, "rho": 1.2345})
    assert found.values["rho"] == 1.2345


def test_a_start_at_zero_can_be_left():
    found = result(lambda values: abs(round(values["a"], 3) - 0.3), {"a": 0})
    assert found.values["a"] == pytest.approx(0.3, rel=0.05)


def test_an_endless_slope_ends_at_the_limit():
    assert result(lambda values: values["a"], {"a": 1}).values == {"a": 1e-4}


def test_giving_up_on_losing_trials_changes_nothing():
    score, seen = bowl(a=0.07, rho=6), [math.inf]

    def impatient(values):
        seen.append(score(values))
        return seen[-1] if seen[-1] < min(seen[:-1]) else math.inf

    start = {"a": 1, "rho": 1}
    assert result(impatient, start) == result(score, start)

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.errors import InputError
from sdprecon.evaluation.convergence import first_reaching, petric_pass
from sdprecon.evaluation.metrics import nrmsd, petric_metrics, petric_passed, roi_table

NAN = math.nan


def masks(size, **members):
    return {name: np.isin(np.arange(size), chosen) for name, chosen in members.items()}


def test_nrmsd_worked_on_paper():
    image, reference = np.array([3, 5, 2], np.uint8), np.array([3, 4, 12], np.uint8)
    assert nrmsd(image, reference) == pytest.approx(math.sqrt(101) / 13)
    assert nrmsd(image, reference, np.array([1, 1, 0])) == pytest.approx(0.2)
    assert math.isnan(nrmsd(image, 0 * reference))


@given(st.integers(1, 40_000), st.sampled_from([1e-25, 1, 1e25]))
def test_nrmsd_agrees_with_the_norm_at_any_length_order_and_scale(rows, scale):
    image, reference = (np.random.default_rng(rows).random((2, rows, 3)) * scale).astype("f4")
    expected = np.linalg.norm(image - reference.astype(float)) / np.linalg.norm(
        reference.astype(float)
    )
    assert nrmsd(np.asfortranarray(image), reference) == pytest.approx(expected, rel=1e-12)


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(InputError, match=r"reference has shape \(3, 1\)"):
        nrmsd(np.ones((3, 3)), np.ones((3, 1)))
    with pytest.raises(InputError, match="ROI 'hot'"):
        roi_table(np.ones((3, 3)), {"hot": np.ones(3, bool)})


def test_roi_table_worked_on_paper():
    image, truth = np.array([1.0, 3, 5, 7, 0.5, 2]), np.array([2.0, 2, 8, 8, 0, 2])
    rois = masks(6, background=[0, 1], hot=[2, 3], cold=[4], warm=[5], empty=[])
    root2 = pytest.approx(math.sqrt(2))
    assert roi_table(image, rois, truth, truth) == [
        ("background", 2, 2, root2, None, None, 0.5),
        ("hot", 2, 6, root2, 2, pytest.approx(2 / 3), pytest.approx(math.sqrt(10 / 128))),
        ("cold", 1, 0.5, None, -0.75, 0.75, None),
        ("warm", 1, 2, None, 0, None, 0),
        ("empty", 0, None, None, None, None, None),
    ]
    assert roi_table(image, {"hot": rois["hot"]}) == [("hot", 2, 6, root2, None, None, None)]


def test_petric_metrics_worked_on_paper():
    reference = np.array([2.0, 2, 10, 10])
    image = reference + np.array([0.3, -0.3, -0.5, 0.1])
    rois = masks(4, hot=[2, 3], whole_object=range(4), background=[0, 1])
    assert petric_metrics(image, reference, rois) == pytest.approx(
        {"RMSE_whole_object": math.sqrt(0.11) / 2, "RMSE_background": 0.15, "AEM_VOI_hot": 0.1}
    )
    with pytest.raises(InputError, match="'whole_object'"):
        petric_metrics(image, reference, masks(4, background=[0]))
    with pytest.raises(InputError, match="positive reference background"):
        petric_metrics(image, 0 * reference, rois)


def test_each_petric_threshold_counts():
    limits = {"RMSE_whole_object": 0.01, "RMSE_background": 0.01, "AEM_VOI_hot": 0.005}
    assert petric_passed(limits | {"seconds": 99})
    assert not petric_passed({})
    for name, limit in limits.items():
        assert not petric_passed(limits | {name: limit * 1.001})
        assert not petric_passed(limits | {name: NAN})


def test_first_reaching_takes_the_first_row_at_or_below_the_target():
    log = {"iteration": [0, 1, 2, 3], "data_passes": [0, 2, 4, 6], "seconds": [0, 0.1, 0.2, 0.3]}
    log["nrmsd"] = [NAN, 0.5, 0.2, 0.3]
    assert first_reaching(log, "nrmsd", 0.3) == first_reaching(log, "nrmsd", 0.2) == (2, 4, 0.2)
    assert first_reaching(log, "nrmsd", 0.1) is None
    assert first_reaching(log, "objective", 1) is None


@pytest.mark.parametrize(
    ("errors", "first"),
    [
        ([1] + [0] * 10, 1),
        ([1] + [0] * 9, None),
        ([0] * 9 + [1] + [0] * 11, 10),
        ([0, NAN] * 10, 0),
        ([0, NAN] * 9, None),
    ],
)
def test_petric_needs_ten_evaluations_running(errors, first):
    log = {name: list(range(len(errors))) for name in ("iteration", "data_passes", "seconds")}
    log["RMSE_whole_object"] = log["RMSE_background"] = [0 * error for error in errors]
    log["AEM_VOI_hot"] = errors
    assert petric_pass(log) == (None if first is None else (first,) * 3)

import math

import numpy as np
import pytest

from sdprecon.errors import InputError
from sdprecon.evaluation.ensemble import summarise_ensemble

TRUTH = np.array([2.0, 2, 10, 0])
ROIS = {
    name: np.array(mask, bool)
    for name, mask in {
        "background": [1, 1, 0, 0],
        "hot": [0, 0, 1, 0],
        "cold": [0, 0, 0, 1],
    }.items()
}
IMAGES = [np.array([1.0, 3, 7, 0]), np.array([3.0, 1, 9, 1])]
ROOT2 = math.sqrt(2)


def test_two_realisations_worked_on_paper():
    ensemble = summarise_ensemble(iter(IMAGES), TRUTH, ROIS)
    assert ensemble.realisations == 2
    assert ensemble.background_noise == pytest.approx(ROOT2 / 2)
    assert ensemble.rois == [
        pytest.approx(("background", 0, 0, ROOT2 / 2, None, None)),
        pytest.approx(("hot", -0.2, math.sqrt(4 - 2 / 2) / 10, ROOT2 / 10, 3, 0.75)),
        pytest.approx(("cold", 0.25, 0, ROOT2 / 4, -0.75, 0.75)),
    ]
    level = 14 / 3
    assert ensemble.overall[1:4] == pytest.approx((-1 / 7, math.sqrt(1 / 3) / level, ROOT2 / level))


def test_a_known_bias_and_a_tiny_noise_are_recovered():
    rng, truth = np.random.default_rng(1), np.full((20, 20, 5), 1e6)
    images = (1.03 * truth + rng.normal(0, 1e-3, truth.shape) for _ in range(30))
    overall = summarise_ensemble(images, truth, {}).overall
    assert overall.bias == pytest.approx(0.03)
    assert overall.noise == pytest.approx(1e-9, rel=0.02, abs=0)


def test_noise_is_not_mistaken_for_bias():
    rng, truth = np.random.default_rng(2), np.ones(200_000)
    images = (1.1 * truth + rng.normal(0, 0.4, truth.shape) for _ in range(4))
    assert summarise_ensemble(images, truth, {}).overall.rms_bias == pytest.approx(0.1, rel=0.03)


def test_what_is_undefined_is_none():
    assert summarise_ensemble(IMAGES[:1], TRUTH, ROIS).rois[1].noise is None
    without_truth = summarise_ensemble(IMAGES, None, ROIS).rois[1]
    assert without_truth == pytest.approx(("hot", None, None, ROOT2 / 8, 3, None))


def test_no_images_and_mixed_shapes_are_refused():
    with pytest.raises(InputError, match="at least one"):
        summarise_ensemble([], TRUTH, ROIS)
    with pytest.raises(InputError, match="shape"):
        summarise_ensemble([np.ones(4), np.ones(1)], None, {})

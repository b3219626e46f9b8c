"""A head with a pool of blood, through which a bolus passes. Its events come from `decays`."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import decay_files
import decays
import numpy as np
import yaml
from decays import Shape

HALF_LIFE_S = 1222.0
FRAMES = "12x5, 6x10, 6x30"
EDGES_S = np.cumsum([0] + [5] * 12 + [10] * 6 + [30] * 6)
FRAMES_S = list(pairwise(EDGES_S.tolist()))


def blood(times_s):
    """It arrives at 8 s, and peaks 8 s later at thirty times its late level."""
    late = np.maximum(times_s - 8, 0)
    return 30 * (late / 8) ** 2 * np.exp(2 - late / 4) + 1 - np.exp(-late / 10)


def tissue(times_s):
    late = np.maximum(times_s - 10, 0)
    return 0.6 * (1 - np.exp(-late / 15)) + 0.4 * (1 - np.exp(-late / 200))


def shapes(level=1.0):
    """The head, and the pool of 26 mm in it. The pool's activity adds to the head's."""
    head = Shape(75, 110, bq_ml=lambda t: level * tissue(t))
    return head, Shape(13, None, (30, -20, 5), lambda t: 3 * level * blood(t))


def write_study(
    rings, events, scanner=None, image=None, randoms=0.15, write=decay_files.array, today=True
):
    """Write scan.yaml, with about so many prompts, in the working folder. Give its two shapes.

    Without `today` it has only the keys that release 0.2.0 knows.
    """
    options = {"half_life_s": HALF_LIFE_S, "water": shapes()[0]}
    trial, _ = decays.scan(shapes(1.0), rings, [(0, 300)], **options)
    made = shapes(events * (1 - randoms) / len(trial.time_s))
    found = decays.scan(made, rings, [(0, 300)], **options, randoms=randoms, seed=1)
    given = write("study", rings, *found, [(0, 300)]) | {
        "attenuation_map": decays.write_image("mu.nii", made[:1], [10 * decays.WATER_PER_MM]),
        "normalisation": "geometric",
        "half_life_s": HALF_LIFE_S,
    }
    given |= {"branching_fraction": 1, "acquisition_s": [0, 300]} if today else {"calibration": 1}
    tof = {"fwhm_ps": rings.fwhm_ps, "bins": 25, "bin_ps": rings.window_ps / 12.5}
    values = {"scanner": scanner or rings.keys() | {"tof": tof}, "image": image, "input": given}
    Path("scan.yaml").write_text(yaml.safe_dump({k: v for k, v in values.items() if v}))
    return made


def readings(image, made, frames_s):
    """Each frame's total in the head, and its mean in the pool, over their truths."""
    points, (head, pool) = decays.scanner_points(image.data.shape, image.affine), made
    voxel_ml = abs(np.linalg.det(image.affine)) / 1000
    around = replace(head, radius=head.radius + 10, length=head.length + 20)
    totals, pools = image.data[around.holds(points)].sum(axis=0), image.data[pool.holds(points)]
    in_head, in_pool = (
        np.array([decays.mean_bq_ml(each, [frame], HALF_LIFE_S) for frame in frames_s])
        for each in made
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return (
            totals * voxel_ml / (in_head * head.ml + in_pool * pool.ml),
            pools.mean(axis=0) / (in_head + in_pool),
        )

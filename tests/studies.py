"""A dynamic run folder of known frames, made without any reconstruction."""

from datetime import datetime
from pathlib import Path

import nibabel
import numpy as np
import yaml

from sdprecon.datasets.description import load_request
from sdprecon.formats.exam import Exam
from sdprecon.geometry.image import Image, mean_image
from sdprecon.runs.folder import Results
from sdprecon.runs.own_files import RUN
from sdprecon.runs.study_folder import write_study
from sdprecon.system.destination import Output

FRAMES_S = [(0, 5), (5, 10), (10, 20), (20, 60), (60, 300), (300, 900)]
LEFT, RIGHT = [0, 900, 500, 200, 100, 50], [0, 10, 60, 150, 300, 400]
AFFINE = np.array([[-4.0, 0, 0, 30], [0, -4, 0, 26], [0, 0, -5, 10], [0, 0, 0, 1]])
SHAPE = 16, 14, 5
EXAM = {"start": datetime(2026, 3, 2, 10), "injection": datetime(2026, 3, 2, 9, 59, 50)}
EXAM |= {"dose_mbq": 300, "weight_kg": 70, "half_life_s": 1221.8}


def halves():
    """The labels 3 in the patient's left, and 7 in the right."""
    labels = np.zeros(SHAPE, np.int16)
    labels[8:14, 3:11], labels[2:8, 3:11] = 3, 7
    return labels


def frame(n):
    values = np.select([halves() == 3, halves() == 7], [LEFT[n], RIGHT[n]])
    return Image(values.astype("f4"), AFFINE, "Bq/ml")


def write_known_study(folder="run", exam=EXAM, images=None, frames_s=FRAMES_S, **keys):
    """Its ROIs are the mask `left`, and the image of labels `side`, which is on a finer grid."""
    finer = AFFINE @ [[0.5, 0, 0, -0.25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    nibabel.save(nibabel.Nifti1Image(halves().repeat(2, axis=0), finer), "side.nii")
    np.save("events.npy", np.zeros((1, 4)))
    scan = {"input": {"events": "events.npy"}, "rois": {"side": "side.nii"}, **keys}
    Path("scan.yaml").write_text(yaml.safe_dump(scan))
    images = images or [frame(n) for n in range(len(frames_s))]
    row = {"iteration": 0, "data_passes": 1, "seconds": 1, "objective": 1, "nrmsd": None}
    record = {
        "exam": Exam(corrections=("attenuation", "decay"), **exam).record(),
        "frames": [{"times_s": times, "beta": 2.0, "scatter_fraction": 0.3} for times in frames_s],
        "placement": {"position": "HFS", "origin_ras_mm": [0, 0, 0]},
        "stages": [{"name": "auto", "tolerance": 0.003, "subsets": 4}],
        "prior": {"beta": 2.0, "gamma": 2.0},
        "final": row,
        "versions": {"sdprecon": "0.3.0"},
        "config": {"input": {}, "image": {}},
        "inputs": {},
    }
    rois = {"left": Image(halves() == 3, AFFINE), "side": Image(halves() > 0, AFFINE)}
    results = Results(
        mean_image(images, np.ptp(frames_s, axis=1)), [row], record, "study", {}, rois
    )
    with Output(Path(folder), RUN) as output:
        return write_study(output, load_request(data="scan.yaml"), results, images)

"""This module joins the images of several bed positions into one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdprecon.corrections.scale import Scale, common_unit
from sdprecon.errors import InputError
from sdprecon.formats.images import read_image
from sdprecon.geometry.image import Image
from sdprecon.runs.bed_times import joint_exam, joint_placement
from sdprecon.runs.folder import Results, Run, joint_log
from sdprecon.runs.verdict import joint_fit


class _Canvas:
    """The first bed's grid, extended to hold them all."""

    def __init__(self, weights: Sequence[Image], origins: Sequence[object]) -> None:
        first = weights[0]
        ends = [
            np.linalg.solve(first.affine, image.affine @ [*corner, 1])[:3]
            for image in weights
            for corner in ((0, 0, 0), np.array(image.data.shape) - 1)
        ]
        low, high = np.rint(np.min(ends, axis=0)), np.rint(np.max(ends, axis=0))
        self._boxes = [
            tuple(slice(int(a), int(b) + 1) for a, b in np.sort(np.rint(pair - low), axis=0).T)
            for pair in np.reshape(ends, (-1, 2, 3))
        ]
        # With `image.like` they all have one grid, and differ only in where the scanner was.
        if len({str(place) for place in zip(self._boxes, origins, strict=True)}) < len(weights):
            raise InputError("two bed positions lie in the same place: give each its origin_ras_mm")
        self._shape, self._affine = tuple((high - low + 1).astype(int)), first.affine.copy()
        self._affine[:, 3] = first.affine @ [*low, 1]
        self._weights = [
            self._placed(image, box) for image, box in zip(weights, self._boxes, strict=True)
        ]

    def _placed(self, image: Image, box: tuple[slice, ...]) -> np.ndarray:
        affine = self._affine.copy()
        affine[:, 3] = self._affine @ [*(part.start for part in box), 1]
        return image.resampled(tuple(part.stop - part.start for part in box), affine).data

    def blend(self, images: Sequence[Image | None]) -> Image:
        summed, weights = np.zeros(self._shape, np.float32), np.zeros(self._shape, np.float32)
        for image, box, weight in zip(images, self._boxes, self._weights, strict=True):
            if image is not None:
                summed[box] += weight * self._placed(image, box)
                weights[box] += weight
        unit = next(image.unit for image in images if image is not None)
        return Image(np.divide(summed, weights, out=summed, where=weights > 0), self._affine, unit)


def stitch(runs: Sequence[Run], name: str) -> Results:
    """Return the results of the bed positions' runs as those of one run, titled with `name`.

    The grid is the first bed's, extended to hold them all. Each voxel is the beds' mean weighted by
    their sensitivities, sum(sensitivity * image) / sum(sensitivity). The reference, the truth and
    the ROIs are joined in the same way. Beds that began at different times are first corrected
    for the decay since the earliest, and totals are brought to one duration.

    In the joint log the objectives and the seconds add up, the data passes are the beds' mean, and
    the NRMSD is the root mean square of theirs, not that of the stitched image.
    """
    common_unit([Scale(run.record["unit"]) for run in runs], [run.folder for run in runs])
    sensitivities = [read_image(run.folder / "sensitivity.nii.gz") for run in runs]
    heights_mm = [float(image.centre_ras_mm[2]) for image in sensitivities]
    origins = [(run.record.get("placement") or {}).get("origin_ras_mm") for run in runs]
    if len(set(heights_mm)) == 1:
        heights_mm = [origin[2] if origin else heights_mm[0] for origin in origins]
    exam, factors, unsure = joint_exam([run.record for run in runs], heights_mm)
    # An image that is scaled up rests on so many fewer counts.
    scaled = zip(sensitivities, factors, strict=True)
    canvas = _Canvas([replace(image, data=image.data / by) for image, by in scaled], origins)

    def blended_as(kind: str) -> Image:
        images = [getattr(run, kind)() for run in runs]
        scaled = zip(images, factors, strict=True)
        return canvas.blend([replace(image, data=image.data * by) for image, by in scaled])

    companions = {
        kind: blended_as(kind)
        for kind in ("reference", "truth")
        if all(kind in run.record["images"] for run in runs)
    }
    rois = {}
    for roi in dict.fromkeys(roi for run in runs for roi in run.record["rois"]):
        files = [run.record["rois"].get(roi) for run in runs]
        masks = [
            read_image(run.folder / file) if file else None
            for run, file in zip(runs, files, strict=True)
        ]
        blended = canvas.blend(masks)
        rois[roi] = Image(blended.data > 0.5, blended.affine)

    rows, middle = joint_log([_rows_of(run.log()) for run in runs]), runs[len(runs) // 2].record
    shared = ("stages", "prior", "unit", "seeds", "threads", "versions")
    reasons = {run.record["stopped"] for run in runs}
    doubts = [run.record.get("distance_doubt") for run in runs]
    fit, picture = joint_fit(runs)
    record = {
        "stopped": "iterations" if "iterations" in reasons else "tolerance",
        "distance_doubt": next(filter(None, doubts), None),
        "final": rows[-1],
        "reference": {"kind": middle["reference"]["kind"]},
        "beds": [run.folder.name for run in runs],
        **{key: middle[key] for key in shared},
        "placement": joint_placement([run.record for run in runs]),
        "exam": exam.record(),
        "fit": fit,
        "doubts": [*dict.fromkeys(d for run in runs for d in run.record["doubts"]), *unsure],
        "inputs": {path: sha for run in runs for path, sha in run.record["inputs"].items()},
    }
    algorithm, beta = middle["stages"][-1]["name"], middle["prior"]["beta"]
    title = f"{name}: {len(runs)} bed positions, {algorithm}, beta {beta:g}"
    return Results(
        blended_as("image"),
        rows,
        record,
        title,
        companions,
        rois,
        lambda: picture,
    )


def _rows_of(log: dict[str, list[float]]) -> list[dict[str, float]]:
    return [dict(zip(log, row, strict=True)) for row in zip(*log.values(), strict=True)]

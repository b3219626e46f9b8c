"""This module opens what `evaluate` is given: runs and images, a reference, and ROIs."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.attenuation_map import AttenuationMap
from sdprecon.datasets.description import beds_of
from sdprecon.datasets.sources import read_layout
from sdprecon.datasets.terms.attenuation_map import map_position
from sdprecon.errors import InputError
from sdprecon.formats.folders import DATASET, RECORD
from sdprecon.formats.images import image_format, read_image, read_image_grid
from sdprecon.geometry.grid import Placement, triple
from sdprecon.geometry.image import Image
from sdprecon.geometry.regridding import on_grid
from sdprecon.runs.folder import Run, open_run
from sdprecon.system.digests import file_digest
from sdprecon.system.paths import find_path, resolve_path

_MOST_LABELS = 200
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Subject:
    """An image to measure, under the name that the user gave it, with its run if it has one."""

    name: str
    image: Image
    run: Run | None = None

    def aligned(self, other: Image, what: str) -> np.ndarray:
        """Return another image's values at this one's voxels, matched by their affines.

        Resampling gives a warning, which calls the other image `what`. So does a difference in
        their units, which are not converted.
        """
        if len({self.image.unit, other.unit} - {""}) > 1:
            _log.warning(f"{self.name} is in {self.image.unit}, and {what} in {other.unit}")
        return on_grid(other, self.image.data.shape, self.image.affine, f"{self.name}: {what}")

    def masks(self, rois: dict[str, Image]) -> dict[str, np.ndarray]:
        """Return the ROIs as boolean masks on this image's grid.

        An ROI that holds none of its voxels is left out, with a warning.
        """
        masks = {name: self.aligned(roi, f"the ROI {name}") > 0.5 for name, roi in rois.items()}
        for name in [name for name, mask in masks.items() if not mask.any()]:
            _log.warning(f"{self.name}: the ROI {name} holds none of its voxels, and is left out")
            del masks[name]
        return masks


def find_run(name: Path | str) -> Run | None:
    """Return the run in the folder `name`, or None if `name` is an image or not a folder.

    A folder that holds neither a finished run nor an image raises `InputError`.
    """
    path = resolve_path(name)
    if not path.is_dir() or (not (path / RECORD).exists() and image_format(path)):
        return None
    return open_run(path)


def open_subject(name: Path | str, placement: Placement | None) -> Subject:
    """Open a run folder or an image. `placement` says where an Interfile image's scanner lay."""
    run = find_run(name)
    return Subject(str(name), read_image(run.folder if run else name, placement), run)


def open_reference(name: Path | str, placement: Placement | None) -> Subject:
    """Open a run folder or an image as the reference, and refuse one that is zero everywhere.

    The words "paper" and "converged" are refused too, since only `reconstruct` computes those.
    """
    if name in ("paper", "converged") and not find_path(name, Path()):
        raise InputError(
            f"--reference {name}: `reconstruct` computes that; here, name an image or a run"
        )
    reference = open_subject(name, placement)
    if not reference.image.data.any():
        raise InputError(f"{name}: the reference is zero everywhere")
    return reference


def unchanged(run: Run, file: Path) -> bool:
    """Tell whether a file exists, and has the content of one that the run read."""
    with suppress(InputError, OSError):
        return file.is_file() and file_digest(file) in run.record["inputs"].values()
    return False


def unchanged_data(run: Run) -> Path | None:
    """Return the path of the data of a run of one bed position, if it is still described as it was.

    The result is None if the run's config named no dataset by its path, and for a PETRIC folder.
    """
    config = run.record["config"]
    named = config.get("beds") or [config["input"].get("data")]
    with suppress(InputError):
        for bed in (bed for each in named if isinstance(each, str) for bed in beds_of(Path(each))):
            if isinstance(bed, Path) and unchanged(run, bed / DATASET if bed.is_dir() else bed):
                return bed
    return None


def recorded_input(config: dict[str, Any], used: Iterable[str] = ()) -> dict[str, Any]:
    """Return the `input` of a recorded config, or of the dataset that is written out in it.

    Of several bed positions, it is that of the first whose files are all among those `used`.
    """
    named = config.get("beds") or [config["input"].get("data")]
    inputs = [recorded_input(each, used) for each in named if isinstance(each, dict)]
    own = (each for each in inputs if set(map(str, _named_files(each))) <= set(used))
    return next(own, inputs[0] if inputs else config["input"])


def _named_files(section: dict[str, Any]) -> list[object]:
    source = section.get("events") or section.get("counts") or []
    return [each.get("file") for each in (source if isinstance(source, list) else [source])]


def placement_of(run: Run) -> Placement | None:
    """Return where the run's scanner lay in the patient's frame, for reading Interfile images.

    A stitched run gives None, since each of its bed positions has its own placement.
    """
    if "grid" not in run.record:
        return None
    image, config = read_image_grid(run.folder), run.record["config"]
    given = recorded_input(config, run.record["inputs"])
    position = given.get("position", "HFS")
    if config["image"].get("like", ".hv").lower().endswith(".hv"):
        # The image's axes are the scanner's, so the data need not be at hand.
        options = Placement("HFS"), Placement("HFP"), Placement("FFS"), Placement("FFP")
        position = max(
            options, key=lambda option: option.signs @ np.diag(image.affine)[:3]
        ).position
    elif data := given.get("data"):
        with suppress(InputError):
            position = read_layout(Path(data))[1].position
    elif mu := given.get("attenuation_map"):
        with suppress(InputError):
            position = map_position(AttenuationMap(file=Path(mu["file"]))) or position
    centre = Placement(position).signs * run.record["grid"]["centre_mm"]
    return Placement(position, triple(image.centre_ras_mm - centre))


def open_rois(given: Iterable[Path | str], placement: Placement | None) -> dict[str, Image]:
    """Read the ROIs that the user named, and return them as boolean images by name.

    Each item is NAME=FILE, or a file whose name, less any "roi_" or "voi_" in front, names the ROI.
    An image with 2 to 200 different positive values, all whole numbers, gives an ROI NAME_N for
    each label N. Any other image gives one ROI, where it exceeds half its maximum.
    """
    rois: dict[str, Image] = {}
    for name, path in map(named_roi, given):
        for key, mask in masks_in(name, path, read_image(path, placement)).items():
            if key in rois:
                raise InputError(f"{path}: a second ROI named {key}; give it as NAME={path.name}")
            rois[key] = mask
    return rois


def named_roi(item: Path | str) -> tuple[str, Path]:
    """Return the name and the file that one item of `open_rois` gives."""
    name, named, file = str(item).partition("=")
    if not (named and name) or find_path(item, Path()):
        name, file = "", str(item)
    path = resolve_path(file)
    return name or _roi_name(path), path


def _roi_name(path: Path) -> str:
    stem = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    return stem[4:] if stem.lower().startswith(("voi_", "roi_")) and stem[4:] else stem


def masks_in(name: str, path: Path, image: Image) -> dict[str, Image]:
    """Whole numbers are labels, each an ROI; any other image is cut at half its maximum."""
    levels = np.unique(image.data[image.data > 0])
    if not levels.size:
        raise InputError(f"{path}: the mask has no positive voxel")
    if 1 < levels.size <= _MOST_LABELS and (levels == np.rint(levels)).all():
        return {f"{name}_{n:.0f}": Image(image.data == n, image.affine) for n in levels}
    if levels.size > 1:
        _log.warning(f"{path}: not a binary mask; the ROI is where it exceeds half its maximum")
    return {name: Image(image.data > levels[-1] / 2, image.affine)}
